use std::fmt::{self, Debug};
use std::panic::Location;

use super::{AskError, Reply};
use crate::channel::{self, Receiver, SendError, SendFuture, Sender, TrySendError};
use crate::fiber::{Effect, Fiber, IntoEffect, discard, fork};
use crate::select::select;
use crate::support::either::Either;
use crate::sync::{Latch, LatchWait};

/// The address of a fiber that reads an inbox of `M`s. Dropping the last clone closes the inbox.
///
/// When the fiber ends, for any reason, the inbox is closed and emptied, and every pending
/// [`ask`](Self::ask) fails.
///
/// ```
/// use fibrant::Runtime;
/// use fibrant::supervisor::{Actor, Reply};
///
/// enum Counter {
///     Add(u32),
///     Get(Reply<u32>),
/// }
///
/// let total = Runtime::new()?.block_on(async {
///     let (counter, _fiber) = Actor::fork(16, |inbox| async move {
///         let mut total = 0;
///         while let Some(message) = inbox.recv().await {
///             match message {
///                 Counter::Add(n) => total += n,
///                 Counter::Get(reply) => _ = reply.send(total),
///             }
///         }
///         Ok::<_, String>(())
///     });
///     counter.tell(Counter::Add(7)).await?;
///     counter.ask(Counter::Get).await
/// });
/// assert_eq!(total.ok(), Some(7));
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Actor<M> {
    inbox: Sender<M>,
    ended: Latch,
}

/// Goes with the actor's effect, so that it is dropped even if that never runs.
struct Presence<M> {
    inbox: Receiver<M>,
    ended: Latch,
}

impl<M> Drop for Presence<M> {
    fn drop(&mut self) {
        // The body may have left clones of the inbox elsewhere.
        self.inbox.close();
        let mut unread = Vec::new();
        self.inbox.try_recv_many(&mut unread, usize::MAX);
        self.ended.count_down();
    }
}

impl<M: Send + 'static> Actor<M> {
    /// Starts `body` as a child of the running fiber, with an inbox that holds `capacity` messages.
    ///
    /// # Panics
    /// Outside a fiber. There, give the effect from [`new`](Self::new) to a runtime.
    #[track_caller]
    pub fn fork<A, E, I>(
        capacity: usize,
        body: impl FnOnce(Receiver<M>) -> I + Send + 'static,
    ) -> (Self, Fiber<A, E>)
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
        I: IntoEffect<A, E>,
    {
        let (actor, effect) = Self::new(capacity, body);
        (actor, fork(effect))
    }

    /// Makes the address, and the effect that is the actor. Messages wait until that runs, and dropping
    /// it ends the actor.
    ///
    /// ```
    /// use fibrant::supervisor::{Actor, Reply};
    /// use fibrant::spawn;
    ///
    /// # futures::executor::block_on(async {
    /// let (doubler, effect) = Actor::<(u32, Reply<u32>)>::new(8, |inbox| async move {
    ///     while let Some((n, reply)) = inbox.recv().await {
    ///         _ = reply.send(n * 2);
    ///     }
    ///     Ok::<_, String>(())
    /// });
    /// spawn(effect);
    /// assert_eq!(doubler.ask(|reply| (21, reply)).await.ok(), Some(42));
    /// # });
    /// ```
    #[track_caller]
    pub fn new<A, E, I>(
        capacity: usize,
        body: impl FnOnce(Receiver<M>) -> I + Send + 'static,
    ) -> (Self, Effect<A, E>)
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
        I: IntoEffect<A, E>,
    {
        let ((sender, inbox), ended) = (channel::bounded(capacity), Latch::new(1));
        let presence = Presence { inbox: inbox.clone(), ended: ended.clone() };
        let effect = Effect::scoped(|_| body(inbox))
            .then(Location::caller(), |exit, run| Effect::done(discard(presence, exit, run.site)));
        (Self { inbox: sender, ended }, effect)
    }

    /// [`tell`](Self::tell) as an effect.
    ///
    /// # Cancel safety
    /// As for [`tell`](Self::tell).
    #[track_caller]
    pub fn tell_effect(&self, message: M) -> Effect<(), SendError<M>> {
        self.inbox.send_effect(message)
    }

    /// [`ask`](Self::ask) as an effect.
    ///
    /// # Cancel safety
    /// As for [`ask`](Self::ask).
    #[track_caller]
    pub fn ask_effect<R: Send + 'static>(
        &self,
        message: impl FnOnce(Reply<R>) -> M + Send + 'static,
    ) -> Effect<R, AskError<M>> {
        let actor = self.clone();
        Effect::new(async move { actor.ask(message).await })
    }
}

impl<M> Actor<M> {
    /// Waits for room in the inbox, and leaves `message` there. A closed inbox hands it back.
    ///
    /// ```
    /// use fibrant::channel::SendError;
    /// use fibrant::supervisor::Actor;
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let (printer, effect) =
    ///     Actor::new(8, |inbox| Effect::infallible(async move { inbox.recv().await }));
    /// printer.tell("page 1").await.unwrap();
    /// assert_eq!(effect.await, Ok(Some("page 1")));
    /// assert_eq!(printer.tell("page 2").await, Err(SendError("page 2"))); // it has ended
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// As for [`Sender::send`]: the message has either been delivered or is dropped.
    #[doc(alias = "cast")]
    #[track_caller]
    pub fn tell(&self, message: M) -> SendFuture<'_, M> {
        self.inbox.send(message)
    }

    /// [`tell`](Self::tell), if that needs no waiting.
    pub fn try_tell(&self, message: M) -> Result<(), TrySendError<M>> {
        self.inbox.try_send(message)
    }

    /// Tells the actor the message that is built around a [`Reply`], and waits for the answer.
    ///
    /// It fails once the reply has been dropped or the actor has ended, wherever the reply is then.
    ///
    /// ```
    /// use fibrant::supervisor::{Actor, AskError, Reply};
    /// use fibrant::spawn;
    ///
    /// # futures::executor::block_on(async {
    /// let (clock, effect) = Actor::<Reply<u8>>::new(8, |inbox| async move {
    ///     _ = inbox.recv().await.unwrap().send(12);
    ///     drop(inbox.recv().await);
    ///     Ok::<_, String>(())
    /// });
    /// spawn(effect);
    /// assert!(matches!(clock.ask(|reply| reply).await, Ok(12)));
    /// assert!(matches!(clock.ask(|reply| reply).await, Err(AskError::Unanswered)));
    /// # });
    /// ```
    ///
    /// # Cancel safety
    /// This method is not cancel safe: if the future is dropped, the actor may still get the
    /// message and act on it, and the answer is lost.
    #[doc(alias = "call")]
    #[track_caller]
    pub fn ask<R>(
        &self,
        message: impl FnOnce(Reply<R>) -> M,
    ) -> impl Future<Output = Result<R, AskError<M>>> {
        let (reply, answer) = channel::bounded(1);
        let told = self.tell(message(Reply(reply)));
        let outcome = select((self.ended(), answer.clone())).biased();
        async move {
            told.await?;
            match outcome.await {
                Either::Right(answer) => answer,
                // An answer that was sent before the end still counts, and a later one is handed back.
                Either::Left(()) => {
                    answer.close();
                    answer.try_recv().ok()
                }
            }
            .ok_or(AskError::Unanswered)
        }
    }

    /// Refuses further messages, and says whether the inbox was open. The actor still gets those in it.
    pub fn close(&self) -> bool {
        self.inbox.close()
    }

    /// Whether the inbox is closed, as it is once the actor has ended.
    pub fn is_closed(&self) -> bool {
        self.inbox.is_closed()
    }

    /// Waits until the actor has ended, with its finalizers and children.
    ///
    /// # Cancel safety
    /// This method is cancel safe: dropping the future does not affect the actor.
    #[track_caller]
    pub fn ended(&self) -> LatchWait {
        self.ended.wait()
    }
}

impl<M> Clone for Actor<M> {
    fn clone(&self) -> Self {
        Self { inbox: self.inbox.clone(), ended: self.ended.clone() }
    }
}

impl<M> Debug for Actor<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Actor")
            .field("unread", &self.inbox.len())
            .field("closed", &self.is_closed())
            .field("ended", &self.ended.is_open())
            .finish()
    }
}
