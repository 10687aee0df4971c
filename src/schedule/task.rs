use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::Arc;

use crate::cause::Exit;
use crate::fiber::{Current, Effect, EffectFuture, IntoEffect};
use crate::support::deep_drop;
use crate::support::site::Site;
use crate::sync::Mutex;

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
        let inner = Inner(Some(self.clone()));
        Task::new(move || f(inner.run()))
    }

    /// A task that runs this one once, and gives every caller a clone of its value or its failure.
    ///
    /// The first caller runs it while the others wait. If that caller is interrupted and gets no
    /// value, nothing is remembered and the next one runs it.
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
    #[track_caller]
    pub fn memoize(&self) -> Self
    where
        A: Clone,
        E: Clone,
    {
        let (inner, memo) = (Inner(Some(self.clone())), Arc::new(Mutex::new(None::<Exit<A, E>>)));
        Self::new(move || {
            let (task, memo) = (inner.run(), Arc::clone(&memo));
            let exit = Effect::new(async move {
                let mut memo = memo.lock().await;
                if let Some(exit) = &*memo {
                    return Ok(exit.clone());
                }
                let Ok(exit) =
                    Effect::uninterruptible_mask(|restore| restore.apply(task).exit()).await;
                // An error may be how the task answers this caller's interruption, as `blocking` does.
                let is_stopping = Current::with(|fiber| fiber?.interruption()).is_some();
                if !exit.as_ref().is_err_and(|cause| is_stopping || cause.is_interrupted()) {
                    *memo = Some(exit.clone());
                }
                Ok::<_, Infallible>(exit)
            });
            exit.widen().flat_map(Effect::from_exit)
        })
    }
}

/// The task that another is made from. A chain of any length is dropped in bounded stack.
struct Inner<A: 'static, E: 'static>(Option<Task<A, E>>);

impl<A: Send + 'static, E: Debug + Send + 'static> Inner<A, E> {
    fn run(&self) -> Effect<A, E> {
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
