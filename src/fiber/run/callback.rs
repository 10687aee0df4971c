//! Waiting for a callback.
//!
//! The callback's clones, a `Right` and interruption all go through one [`CallbackState`], and the first to
//! find it open wins. Each wait has its own state, so a stale callback cannot reach a later one.

use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::Arc;
use std::task::{Poll, Waker, ready};

use super::{Effect, Repr, Run, discard};
use crate::cause::{Cause, Defect, Exit};
use crate::support::shim::Mutex;
use crate::support::shim::atomic::{AtomicUsize, Ordering};
use crate::support::unwind;
use crate::turn::{self, Wait, WaitKind};

/// What the function given to [`Effect::async_interrupt`] says of the work it started.
pub enum Registration<A, E = Infallible> {
    /// The callback will be called. Run this finalizer if interruption gets there first.
    Left(Effect<()>),
    /// There is no need to wait: go on with this.
    Right(Effect<A, E>),
    /// The callback will be called, and there is nothing to cancel.
    None,
}

impl<A, E> Debug for Registration<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Left(_) => "Left(..)",
            Self::Right(_) => "Right(..)",
            Self::None => "None",
        })
    }
}

/// Resumes the fiber that waits in [`Effect::async_interrupt`], from any thread.
///
/// Among all its clones, and the fiber's interruption, exactly one call wins. A call that loses gets
/// its argument back. A call only wakes the fiber: it never runs it.
pub struct Callback<A, E = Infallible>(Arc<CallbackState<A, E>>);

impl<A, E> Callback<A, E> {
    /// Resumes with a value.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let first = Effect::<_>::async_callback(|callback| {
    ///     assert_eq!(callback.succeed("first"), Ok(()));
    ///     assert_eq!(callback.succeed("second"), Err("second"));
    /// });
    /// assert_eq!(first.await, Ok("first"));
    /// # });
    /// ```
    ///
    /// # Errors
    /// Gives `value` back if the wait has already been decided.
    pub fn succeed(&self, value: A) -> Result<(), A> {
        self.0.win(value, |value| Effect::done(Ok(value)))
    }

    /// Resumes with an error.
    ///
    /// # Errors
    /// Gives `error` back if the wait has already been decided.
    pub fn fail(&self, error: E) -> Result<(), E> {
        self.0.win(error, |error| Effect::done(Err(Cause::fail(error))))
    }

    /// Resumes with a value or an error.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let port = Effect::async_callback(|callback| {
    ///     std::thread::spawn(move || callback.complete("8080".parse::<u16>()));
    /// });
    /// assert_eq!(port.await, Ok(8080));
    /// # });
    /// ```
    ///
    /// # Errors
    /// Gives `result` back if the wait has already been decided.
    pub fn complete(&self, result: Result<A, E>) -> Result<(), Result<A, E>> {
        self.0.win(result, |result| Effect::done(result.map_err(Cause::fail)))
    }

    /// Resumes with an effect, which the fiber then runs.
    ///
    /// # Errors
    /// Gives `next` back if the wait has already been decided.
    pub fn resume(&self, next: Effect<A, E>) -> Result<(), Effect<A, E>> {
        self.0.win(next, |next| next)
    }

    /// Whether the wait has been decided, so that any call would lose.
    pub fn is_settled(&self) -> bool {
        !matches!(*self.0.state.lock(), State::Open(_))
    }
}

impl<A, E> Clone for Callback<A, E> {
    fn clone(&self) -> Self {
        self.0.callbacks.fetch_add(1, Ordering::Relaxed);
        Self(Arc::clone(&self.0))
    }
}

impl<A, E> Drop for Callback<A, E> {
    fn drop(&mut self) {
        // If the wait is still open, the last clone wakes the fiber, which
        // then tells dumps that nobody is left to call.
        if self.0.callbacks.fetch_sub(1, Ordering::AcqRel) == 1 {
            let waker = match &mut *self.0.state.lock() {
                State::Open(waker) => waker.take(),
                _ => None,
            };
            if let Some(waker) = waker {
                unwind::wake(waker);
            }
        }
    }
}

impl<A, E> Debug for Callback<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Callback").field("settled", &self.is_settled()).finish()
    }
}

struct CallbackState<A, E> {
    state: Mutex<State<A, E>>,
    callbacks: AtomicUsize,
}

enum State<A, E> {
    Open(Option<Waker>),
    Won(Effect<A, E>),
    Closed,
}

impl<A, E> CallbackState<A, E> {
    fn win<T>(&self, argument: T, into_effect: impl FnOnce(T) -> Effect<A, E>) -> Result<(), T> {
        let mut state = self.state.lock();
        let State::Open(waker) = &mut *state else { return Err(argument) };
        let waker = waker.take();
        *state = State::Won(into_effect(argument));
        drop(state);
        if let Some(waker) = waker {
            unwind::wake(waker);
        }
        Ok(())
    }

    /// Claims for the fiber's side. If a callback got there first, gives what it said.
    fn close(&self) -> Option<Effect<A, E>> {
        let previous = std::mem::replace(&mut *self.state.lock(), State::Closed);
        match previous {
            State::Won(next) => Some(next),
            _ => None,
        }
    }

    fn take_or_register(&self, waker: &Waker) -> Option<Effect<A, E>> {
        let mut state = self.state.lock();
        if let State::Open(slot) = &mut *state {
            let _stale = unwind::replace_waker(slot, waker);
            drop(state);
            return None;
        }
        match std::mem::replace(&mut *state, State::Closed) {
            State::Won(next) => Some(next),
            _ => None,
        }
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Wraps a callback API.
    ///
    /// `register` starts the work and hands it the [`Callback`], which it may call at once or later,
    /// from any thread. What it returns says how to cancel: a [`Registration::Left`] finalizer runs,
    /// masked, if and only if interruption beats the callback.
    ///
    /// ```
    /// use std::sync::mpsc;
    /// use std::time::Duration;
    /// use fibrant::{Effect, Registration, Runtime};
    ///
    /// fn alarm(after: Duration) -> Effect<&'static str> {
    ///     Effect::async_interrupt(move |callback| {
    ///         let (cancel, cancelled) = mpsc::channel::<()>();
    ///         std::thread::spawn(move || {
    ///             if cancelled.recv_timeout(after) == Err(mpsc::RecvTimeoutError::Timeout) {
    ///                 let _ = callback.succeed("ring");
    ///             }
    ///         });
    ///         Registration::Left(Effect::sync(move || drop(cancel)))
    ///     })
    /// }
    ///
    /// let first = alarm(Duration::from_secs(3600)).race(alarm(Duration::from_millis(1)));
    /// assert_eq!(Runtime::new()?.block_on(first), Ok("ring"));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// If every clone of the callback is dropped uncalled, the fiber waits until it is interrupted. If
    /// `register` panics after the callback has won, the fiber goes on with the callback's result, and
    /// the panic goes to [`Builder::on_unobserved`](crate::Builder::on_unobserved).
    #[doc(alias = "asyncInterrupt")]
    #[track_caller]
    pub fn async_interrupt(
        register: impl FnOnce(Callback<A, E>) -> Registration<A, E> + Send + 'static,
    ) -> Self {
        let (mut register, mut pending) = (Some(register), None);
        Self::waiting(Location::caller(), move |run| {
            if pending.is_none() {
                if let Err(why) = ready!(run.admit()) {
                    return Poll::Ready(Self::interrupted(why));
                }
                let register = register.take().expect("it registers once");
                let (unregistered, callback) = PendingCallback::new();
                let registered = unwind::catch(|| register(callback))
                    .map_err(|payload| Defect::from_panic(payload, run.site).into_cause());
                if let Some(next) = pending.insert(unregistered).register(registered, run) {
                    return Poll::Ready(next);
                }
            }
            pending.as_mut().expect("it has registered").poll(run)
        })
    }
}

/// The fiber's side of one wait for a callback.
pub(crate) struct PendingCallback<A, E> {
    shared: Arc<CallbackState<A, E>>,
    canceller: Option<Effect<()>>,
}

impl<A: Send + 'static, E: Debug + Send + 'static> PendingCallback<A, E> {
    pub(crate) fn new() -> (Self, Callback<A, E>) {
        let state = Mutex::new(State::Open(None));
        let shared = Arc::new(CallbackState { state, callbacks: AtomicUsize::new(1) });
        (Self { shared: Arc::clone(&shared), canceller: None }, Callback(shared))
    }

    /// What to go on with after `registered`. It must not be dropped unstarted, as it may hold the finalizer.
    pub(crate) fn proceed(
        mut self,
        registered: Exit<Registration<A, E>, E>,
        run: &Run<'_, '_>,
    ) -> Effect<A, E> {
        let next = self.register(registered, run);
        next.unwrap_or_else(|| Effect::waiting(run.site, move |run| self.poll(run)))
    }

    /// Takes what the registration said. Gives what to go on with, if there is no need to wait.
    #[inline]
    fn register(
        &mut self,
        registered: Exit<Registration<A, E>, E>,
        run: &Run<'_, '_>,
    ) -> Option<Effect<A, E>> {
        let offer = match registered {
            Ok(Registration::None) => return None,
            Ok(Registration::Left(canceller)) => {
                self.canceller = Some(canceller);
                return None;
            }
            Ok(Registration::Right(next)) => next,
            Err(cause) => Effect::done(Err(cause)),
        };
        // The callback wins if it was called during the registration.
        let Some(winner) = self.shared.close() else { return Some(offer) };
        let lost = match offer.0 {
            Repr::Done(Err(cause)) => Err(cause),
            unused => discard(unused, Ok(()), run.site),
        };
        if let Err(cause) = lost {
            run.fiber.record.report(cause);
        }
        Some(winner)
    }

    fn poll(&mut self, run: &mut Run<'_, '_>) -> Poll<Effect<A, E>> {
        if let Some(next) = self.shared.take_or_register(run.cx.waker()) {
            return Poll::Ready(next);
        }
        let Some(why) = run.check() else {
            let is_held = self.shared.callbacks.load(Ordering::Acquire) > 0;
            let kind = if is_held { WaitKind::Callback } else { WaitKind::DroppedCallback };
            turn::note_wait(Wait::new(kind, run.site), run.cx.waker());
            return Poll::Pending;
        };
        // A callback that came since the look above has won, and its value must not be lost.
        if let Some(next) = self.shared.close() {
            return Poll::Ready(next);
        }
        Poll::Ready(match self.canceller.take() {
            Some(canceller) => run.finalize(Err(why.into_cause()), canceller, Cause::widen),
            None => Effect::interrupted(why),
        })
    }
}
