use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::Arc;

use super::Task;
use super::load::Cache;
use crate::cause::Exit;
use crate::fiber::Effect;

/// A memoized task whose result can be looked at and forgotten. Clones share the result.
///
/// [`Task::memo`] and [`Task::memo_ok`] make one. It loads as [`Task::memoize`] describes.
///
/// ```
/// use std::sync::atomic::{AtomicU32, Ordering};
/// use fibrant::{Effect, Runtime, Task};
///
/// static ISSUED: AtomicU32 = AtomicU32::new(0);
/// let token = Task::new(|| Effect::<_>::sync(|| ISSUED.fetch_add(1, Ordering::Relaxed))).memo();
/// let runtime = Runtime::new()?;
/// assert_eq!(runtime.block_on(token.get().zip(token.get())), Ok((0, 0)));
/// token.forget();
/// assert_eq!(runtime.block_on(token.get()), Ok(1));
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Memo<A: 'static, E: 'static = Infallible>(pub(super) Arc<Cache<A, E>>);

impl<A: Clone + Send + 'static, E: Clone + Debug + Send + 'static> Memo<A, E> {
    /// Gives the result that is remembered, or else waits for a load.
    ///
    /// # Cancel safety
    ///
    /// The load goes on for the other callers. If there are none, it is interrupted.
    #[track_caller]
    pub fn get(&self) -> Effect<A, E> {
        Arc::clone(&self.0).get(Location::caller())
    }

    /// The result that is remembered, if there is one. It starts no load.
    pub fn try_get(&self) -> Option<Exit<A, E>> {
        self.0.loaded()?.try_get()
    }

    /// Has the next caller start a new load, and says whether there was a result or a load to forget.
    ///
    /// A load that is running goes on for the callers that it has, and its result is not remembered.
    ///
    /// ```
    /// use fibrant::{Task, sync::Ref};
    ///
    /// # futures::executor::block_on(async {
    /// let version = Ref::new(1);
    /// let source = version.clone();
    /// let config = Task::<u32>::new(move || source.get_effect()).memo();
    /// assert_eq!(config.get().await, Ok(1));
    /// version.set(2);
    /// assert_eq!(config.get().await, Ok(1));
    /// config.forget();
    /// assert_eq!(config.get().await, Ok(2));
    /// # });
    /// ```
    #[doc(alias = "invalidate")]
    pub fn forget(&self) -> bool {
        self.0.forget()
    }

    /// A task whose every run is a [`get`](Self::get).
    #[track_caller]
    pub fn task(&self) -> Task<A, E> {
        let (cache, site) = (Arc::clone(&self.0), Location::caller());
        Task::new(move || Arc::clone(&cache).get(site))
    }
}

impl<A, E> Clone for Memo<A, E> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<A, E> Debug for Memo<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Memo").field("loaded", &self.0.loaded().is_some()).finish()
    }
}
