//! The ways to memoize a task.

use std::fmt::Debug;
use std::panic::Location;
use std::sync::Arc;

use super::load::Cache;
use super::task::Inner;
use super::{Memo, Task};

/// # Memoizing
impl<A: Send + 'static, E: Debug + Send + 'static> Task<A, E> {
    /// A task that runs this one once, and gives every caller a clone of its value or its failure.
    ///
    /// The first caller starts the load, in a fiber of its own that has that caller's services and
    /// refs but is in none of its scopes. The load goes on for as long as any caller waits. The last
    /// to leave interrupts it and waits for its cleanup, as a timeout would. Unless it still gives a
    /// value, nothing is remembered then, and the next caller starts again.
    ///
    /// ```
    /// use std::sync::atomic::{AtomicU32, Ordering};
    /// use fibrant::{Effect, Runtime, Task};
    ///
    /// static LOADS: AtomicU32 = AtomicU32::new(0);
    /// let config = Task::new(|| Effect::<_>::sync(|| LOADS.fetch_add(1, Ordering::Relaxed))).memoize();
    /// assert_eq!(Runtime::new()?.block_on(config.run().zip_par(config)), Ok((0, 0)));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias("cached", "once"))]
    #[track_caller]
    pub fn memoize(&self) -> Self
    where
        A: Clone,
        E: Clone,
    {
        self.memo().task()
    }

    /// [`memoize`](Self::memoize), with a handle that can forget the result.
    #[doc(alias = "cachedInvalidate")]
    #[track_caller]
    #[must_use]
    pub fn memo(&self) -> Memo<A, E> {
        Memo(Arc::new(Cache::new(Inner::new(self), true, Location::caller())))
    }

    /// A [`memo`](Self::memo) that remembers only a value. A failure or a defect goes to the callers
    /// that waited for it, and the next caller loads again.
    ///
    /// ```
    /// use std::sync::atomic::{AtomicBool, Ordering};
    /// use fibrant::{Runtime, Task};
    ///
    /// static IS_UP: AtomicBool = AtomicBool::new(false);
    /// let connect = Task::new(|| async { IS_UP.swap(true, Ordering::Relaxed).then_some(7).ok_or("down") });
    /// let (connection, runtime) = (connect.memo_ok(), Runtime::new()?);
    /// assert!(runtime.block_on(connection.get()).is_err());
    /// assert_eq!(runtime.block_on(connection.get()), Ok(7));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias("OnceCell", "get_or_try_init"))]
    #[track_caller]
    #[must_use]
    pub fn memo_ok(&self) -> Memo<A, E> {
        Memo(Arc::new(Cache::new(Inner::new(self), false, Location::caller())))
    }
}
