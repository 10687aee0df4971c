//! Making effects from values, closures and futures.

use std::fmt::Debug;
use std::panic::Location;
use std::task::Poll;

use futures_util::FutureExt;

use crate::cause::{Cause, Exit};
use crate::fiber::{Effect, IntoEffect};
use crate::turn::{self, Wait, WaitKind};

/// # Constructors
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Runs an async block, or any future of a `Result`.
    ///
    /// Interruption drops the future at a wait, after the effects that it is awaiting have cleaned up.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime, yield_now};
    ///
    /// let effect: Effect<u32, std::num::ParseIntError> = Effect::new(async {
    ///     yield_now().await;
    ///     Ok("41".parse::<u32>()? + 1)
    /// });
    /// assert_eq!(Runtime::new()?.block_on(effect), Ok(42));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[track_caller]
    #[inline]
    pub fn new(body: impl Future<Output = Result<A, E>> + Send + 'static) -> Self {
        Self::built(body, Location::caller())
    }

    /// Runs a future that cannot fail, such as [`sleep`](crate::sleep).
    #[track_caller]
    #[inline]
    pub fn from_future(future: impl Future<Output = A> + Send + 'static) -> Self {
        Self::new(future.map(Ok))
    }

    /// Succeeds with `value`.
    #[inline]
    pub fn succeed(value: A) -> Self {
        Self::done(Ok(value))
    }

    /// Fails with `error`.
    pub fn fail(error: E) -> Self {
        Self::done(Err(Cause::fail(error)))
    }

    /// Dies with a defect, as a panic would, but without unwinding.
    #[track_caller]
    pub fn die(message: impl Into<String>) -> Self {
        Self::done(Err(Cause::die(message)))
    }

    /// Succeeds or fails as `result` says.
    #[inline]
    pub fn from_result(result: Result<A, E>) -> Self {
        Self::done(result.map_err(Cause::fail))
    }

    /// Ends as `exit` says.
    #[inline]
    pub fn from_exit(exit: Exit<A, E>) -> Self {
        Self::done(exit)
    }

    /// Calls `f`, which should not block: see [`blocking`](Self::blocking).
    #[track_caller]
    #[inline]
    pub fn sync(f: impl FnOnce() -> A + Send + 'static) -> Self {
        Self::attempt(|| Ok(f()))
    }

    /// Calls `f`, and succeeds or fails as it does.
    #[track_caller]
    #[inline]
    pub fn attempt(f: impl FnOnce() -> Result<A, E> + Send + 'static) -> Self {
        Self::checked_step(Location::caller(), |_| Self::from_result(f()))
    }

    /// Builds the effect only when it is run. This is how an effect refers to itself.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// fn depth(n: u64) -> Effect<u64> {
    ///     if n == 0 { Effect::succeed(0) } else { Effect::suspend(move || depth(n - 1)).map(|d| d + 1) }
    /// }
    /// assert_eq!(Runtime::new()?.block_on(depth(100_000)), Ok(100_000));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[track_caller]
    #[inline]
    pub fn suspend<I: IntoEffect<A, E>>(f: impl FnOnce() -> I + Send + 'static) -> Self {
        Self::step(Location::caller(), |run| Self::built(f(), run.site))
    }

    /// Waits until it is interrupted.
    #[track_caller]
    pub fn never() -> Self {
        // An enclosing block or machine sees to the waking.
        Self::waiting_idly(Location::caller(), |run| match run.check() {
            Some(why) => Poll::Ready(Self::interrupted(why)),
            None => {
                turn::note_idle(Wait::new(WaitKind::Never, run.site));
                Poll::Pending
            }
        })
    }
}

impl<A: Send + 'static> Effect<A> {
    /// [`from_future`](Self::from_future) for where nothing says what the error type is.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime, fork, yield_now};
    ///
    /// let exit = Runtime::new()?.block_on(async { fork(Effect::infallible(yield_now())).join().await });
    /// assert_eq!(exit, Ok(()));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[track_caller]
    #[inline]
    pub fn infallible(future: impl Future<Output = A> + Send + 'static) -> Self {
        Self::from_future(future)
    }
}

impl<E: Debug + Send + 'static> Effect<(), E> {
    /// Succeeds with `()`.
    pub fn unit() -> Self {
        Self::succeed(())
    }
}
