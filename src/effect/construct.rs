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
    /// When the effect is interrupted, the effects that the future is awaiting run their
    /// finalizers. The future is then dropped at the `.await` where it is, so the code after that
    /// never runs. If the interruption comes before the first poll, none of the future runs.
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
    #[doc(alias("gen", "tryPromise"))]
    #[track_caller]
    #[inline]
    pub fn new(body: impl Future<Output = Result<A, E>> + Send + 'static) -> Self {
        Self::built(body, Location::caller())
    }

    /// Runs a future that cannot fail, such as [`sleep`](crate::sleep).
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, sleep};
    ///
    /// # futures::executor::block_on(async {
    /// let pause = Effect::<_, String>::from_future(sleep(Duration::from_millis(1)));
    /// assert_eq!(pause.map(|()| "rested").await, Ok("rested"));
    /// # });
    /// ```
    #[doc(alias("fromFuture", "promise"))]
    #[track_caller]
    #[inline]
    pub fn from_future(future: impl Future<Output = A> + Send + 'static) -> Self {
        Self::new(future.map(Ok))
    }

    /// Succeeds with `value`.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// // `Effect::<_>` says that it cannot fail, where nothing else names an error type.
    /// let Ok(answer) = Effect::<_>::succeed(42).await;
    /// assert_eq!(answer, 42);
    /// # });
    /// ```
    #[doc(alias("pure", "ok"))]
    #[inline]
    pub fn succeed(value: A) -> Self {
        Self::done(Ok(value))
    }

    /// Fails with `error`.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// fn withdraw(balance: u32, amount: u32) -> Effect<u32, &'static str> {
    ///     if amount > balance {
    ///         Effect::fail("overdrawn")
    ///     } else {
    ///         Effect::succeed(balance - amount)
    ///     }
    /// }
    /// assert_eq!(withdraw(10, 30).await, Err("overdrawn"));
    /// # });
    /// ```
    #[doc(alias = "raiseError")]
    pub fn fail(error: E) -> Self {
        Self::done(Err(Cause::fail(error)))
    }

    /// Dies with a defect, as a panic would, but without unwinding.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let broken = Effect::<u32, String>::die("the index is corrupt").recover(|_| 0);
    /// let cause = Runtime::new()?.block_on(broken).unwrap_err();
    /// assert_eq!(cause.defect().unwrap().message(), "the index is corrupt");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias = "dieMessage")]
    #[track_caller]
    pub fn die(message: impl Into<String>) -> Self {
        Self::done(Err(Cause::die(message)))
    }

    /// Succeeds or fails as `result` says.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// assert_eq!(Effect::from_result("21".parse::<u32>()).map(|n| n * 2).await, Ok(42));
    /// # });
    /// ```
    #[doc(alias = "fromEither")]
    #[inline]
    pub fn from_result(result: Result<A, E>) -> Self {
        Self::done(result.map_err(Cause::fail))
    }

    /// Ends as `exit` says.
    ///
    /// ```
    /// use fibrant::{Effect, spawn};
    ///
    /// # futures::executor::block_on(async {
    /// let exit = spawn(async { Err::<u32, _>("no route") }).await;
    /// assert_eq!(Effect::from_exit(exit).await, Err("no route"));
    /// # });
    /// ```
    #[doc(alias("done", "failCause"))]
    #[inline]
    pub fn from_exit(exit: Exit<A, E>) -> Self {
        Self::done(exit)
    }

    /// Calls `f` when the effect runs. It should not block: see [`blocking`](Self::blocking).
    ///
    /// ```
    /// use fibrant::{Effect, sync::Ref};
    ///
    /// # futures::executor::block_on(async {
    /// let visits = Ref::new(0);
    /// let counter = visits.clone();
    /// let visit = Effect::<_>::sync(move || counter.update(|n| *n += 1));
    /// assert_eq!(visits.get(), 0); // nothing has run yet
    /// visit.await.unwrap();
    /// assert_eq!(visits.get(), 1);
    /// # });
    /// ```
    #[track_caller]
    #[inline]
    pub fn sync(f: impl FnOnce() -> A + Send + 'static) -> Self {
        Self::attempt(|| Ok(f()))
    }

    /// Calls `f`, and succeeds or fails as it does.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// assert_eq!(Effect::attempt(|| "8080".parse::<u16>()).await, Ok(8080));
    /// # });
    /// ```
    #[doc(alias = "try")]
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
    #[doc(alias("defer", "lazy", "suspendSucceed"))]
    #[track_caller]
    #[inline]
    pub fn suspend<I: IntoEffect<A, E>>(f: impl FnOnce() -> I + Send + 'static) -> Self {
        Self::step(Location::caller(), |run| Self::built(f(), run.site))
    }

    /// Waits until it is interrupted.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// assert_eq!(Effect::<()>::never().timeout(Duration::from_millis(1)).await, Ok(None));
    /// # });
    /// ```
    #[doc(alias = "pending")]
    #[track_caller]
    pub fn never() -> Self {
        // An enclosing block or machine sees to the waking.
        Self::waiting_without_cleanup(Location::caller(), |run| match run.check() {
            Some(why) => Poll::Ready(Self::interrupted(why)),
            None => {
                turn::note_wait_without_waker(Wait::new(WaitKind::Never, run.site));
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
    #[doc(alias = "void")]
    pub fn unit() -> Self {
        Self::succeed(())
    }
}
