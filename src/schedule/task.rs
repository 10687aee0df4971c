use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::Arc;

use crate::fiber::{Effect, EffectFuture, IntoEffect};
use crate::support::deep_drop;
use crate::support::site::Site;

/// A description of work that can be cloned and run many times, where an [`Effect`] runs once.
///
/// It is accepted wherever an effect is, and can be awaited.
///
/// ```
/// use fibrant::{Runtime, Task};
///
/// let roll = Task::new(|| async { Ok::<_, String>(4) });
/// assert_eq!(Runtime::new()?.block_on(roll.run().zip(roll)), Ok((4, 4)));
/// # Ok::<(), std::io::Error>(())
/// ```
#[must_use = "a task does nothing until it is run"]
pub struct Task<A, E = Infallible> {
    make: Arc<dyn Fn() -> Effect<A, E> + Send + Sync>,
    site: Site,
}

impl<A: Send + 'static, E: Debug + Send + 'static> Task<A, E> {
    /// A task whose every run calls `make`.
    ///
    /// ```
    /// use fibrant::Task;
    ///
    /// # futures::executor::block_on(async {
    /// let name = String::from("ada");
    /// let greet = Task::new(move || {
    ///     let name = name.clone(); // each run needs its own
    ///     async move { Ok::<_, String>(format!("hello, {name}")) }
    /// });
    /// assert_eq!(greet.run().await, greet.run().await);
    /// # });
    /// ```
    #[track_caller]
    pub fn new<I: IntoEffect<A, E>>(make: impl Fn() -> I + Send + Sync + 'static) -> Self {
        let site = Location::caller();
        Self { make: Arc::new(move || Effect::built(make(), site)), site }
    }

    /// One run.
    pub fn run(&self) -> Effect<A, E> {
        self.clone().into_effect()
    }

    /// Applies effect combinators to every run, as in `task.each_run(|run| run.timeout(limit))`.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Cause, Effect, Schedule, Task, testing::TestRuntime};
    ///
    /// let ping = Task::new(Effect::<(), &str>::never);
    /// let bounded = ping.each_run(|run| run.timeout_fail(Duration::from_secs(1), || "too slow"));
    ///
    /// let runtime = TestRuntime::new(0);
    /// let start = runtime.now();
    /// assert_eq!(
    ///     runtime.block_on(bounded.retry(Schedule::recurs(2))),
    ///     Err(Cause::fail("too slow"))
    /// );
    /// assert_eq!(runtime.now() - start, Duration::from_secs(3));
    /// ```
    #[track_caller]
    pub fn each_run<B, E2, I>(
        &self,
        f: impl Fn(Effect<A, E>) -> I + Send + Sync + 'static,
    ) -> Task<B, E2>
    where
        B: Send + 'static,
        E2: Debug + Send + 'static,
        I: IntoEffect<B, E2>,
    {
        let inner = Inner::new(self);
        Task::new(move || f(inner.run()))
    }
}

/// The task that another is made from. A chain of any length is dropped in bounded stack.
pub(super) struct Inner<A: 'static, E: 'static>(Option<Task<A, E>>);

impl<A: Send + 'static, E: Debug + Send + 'static> Inner<A, E> {
    pub(super) fn new(task: &Task<A, E>) -> Self {
        Self(Some(task.clone()))
    }

    pub(super) fn run(&self) -> Effect<A, E> {
        self.0.as_ref().expect("only `drop` takes the task").run()
    }
}

impl<A: 'static, E: 'static> Drop for Inner<A, E> {
    fn drop(&mut self) {
        deep_drop::drop_link(self.0.take());
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> IntoEffect<A, E> for Task<A, E> {
    fn into_effect(self) -> Effect<A, E> {
        Effect::step(self.site, move |_| (self.make)())
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> IntoFuture for Task<A, E> {
    type Output = Result<A, E>;
    type IntoFuture = EffectFuture<A, E>;

    #[track_caller]
    fn into_future(self) -> EffectFuture<A, E> {
        self.into_effect().into_future()
    }
}

impl<A, E> Clone for Task<A, E> {
    fn clone(&self) -> Self {
        Self { make: Arc::clone(&self.make), site: self.site }
    }
}

impl<A, E> Debug for Task<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Task").field("built_at", &format_args!("{}", self.site)).finish()
    }
}
