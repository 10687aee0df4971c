//! A resource on loan.

use std::fmt::{self, Debug};
use std::ops::{Deref, DerefMut};
use std::task::Waker;

use super::held::{Fate, Held};
use crate::fiber::Witness;

/// A resource on loan from a [`Pool`](crate::Pool). Dropping it gives the resource back.
///
/// # When it is not lent again as it is
///
/// A connection whose query was cut off must not go to the next caller. So the resource is
/// [reset](crate::PoolBuilder::reset), or else closed, if:
///
/// - this is dropped by an interruption, a timeout, a lost race, a panic or the drop of an effect;
/// - this is dropped in a fiber that has been asked to stop since it took the resource;
/// - a fiber or task that has used the resource has had any work stopped in those ways since then.
///
/// The last covers a future that only borrows the resource. The pool cannot tell what the stopped work
/// had borrowed, so an unrelated timeout counts too, and so does the unused signal of an `until`.
///
/// ```
/// use std::time::Duration;
/// use fibrant::{Effect, Pool, future, sleep};
///
/// async fn query(connection: &mut Vec<&str>) {
///     connection.push("asked");
///     sleep(Duration::from_secs(3600)).await;
///     connection.pop();
/// }
///
/// # futures::executor::block_on(async {
/// let pool = Pool::new(1, || Effect::<_>::succeed(Vec::new()), |_| Effect::unit());
/// let mut connection = pool.get().await.unwrap();
/// assert_eq!(future::timeout(Duration::from_millis(1), query(&mut connection)).await, None);
/// drop(connection);
/// assert!(pool.get().await.unwrap().is_empty(), "this is a new one");
/// # });
/// ```
///
/// # What the pool cannot see
///
/// When other code drops a plain future, nothing tells this crate. That is so for the loser of a
/// `tokio::select!`, the body of `tokio::time::timeout`, an aborted tokio task, and an axum handler with
/// no `FiberLayer` around it. Put the work in an [`Effect`](crate::Effect), stop it with the functions of
/// [`future`](crate::future), or call [`discard`](Self::discard).
///
/// Outside fibers, a task is known by its tokio id, given the feature `tokio`, and by the waker with
/// which it took the resource. A task that has neither, because it was handed the resource, should use
/// it inside an effect. A handle that is cloned out of the resource and used elsewhere is not followed.
#[must_use = "dropping it gives the resource back"]
pub struct Pooled<R: Send + 'static> {
    held: Held<R>,
    witness: Witness,
}

impl<R: Send + 'static> Pooled<R> {
    /// Lends `held` to the task with this waker, unless the pool has been closed meanwhile.
    pub(super) fn lend(mut held: Held<R>, waker: &Waker) -> Option<Self> {
        let mut state = held.place().shared.state.lock();
        let is_open = !state.is_closed;
        state.in_use += usize::from(is_open);
        drop(state);
        is_open.then(|| Self { held, witness: Witness::new(waker) })
    }

    /// Has the resource closed, with no reset. Use it for one that is known to be broken.
    ///
    /// ```
    /// use fibrant::{Effect, Pool};
    ///
    /// # futures::executor::block_on(async {
    /// let pool = Pool::new(1, || Effect::<_>::succeed("sound"), |_| Effect::unit());
    /// let mut connection = pool.get().await.unwrap();
    /// *connection = "broken";
    /// connection.discard();
    /// assert_eq!(*pool.get().await.unwrap(), "sound");
    /// # });
    /// ```
    pub fn discard(mut self) {
        self.held.fate = Fate::Close;
    }
}

impl<R: Send + 'static> Deref for Pooled<R> {
    type Target = R;

    fn deref(&self) -> &R {
        self.witness.note_use();
        &self.held.resource().value
    }
}

impl<R: Send + 'static> DerefMut for Pooled<R> {
    fn deref_mut(&mut self) -> &mut R {
        self.witness.note_use();
        self.held.value_mut()
    }
}

impl<R: Send + 'static> Drop for Pooled<R> {
    fn drop(&mut self) {
        self.held.place().shared.state.lock().in_use -= 1;
        if matches!(self.held.fate, Fate::Keep) && self.witness.saw_cancellation() {
            self.held.fate = Fate::Reset;
        }
    }
}

impl<R: Debug + Send + 'static> Debug for Pooled<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pooled").field(&self.held.resource().value).finish()
    }
}
