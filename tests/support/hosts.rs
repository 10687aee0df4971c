//! Running one test body on every kind of host.

use std::fmt::Debug;

use fibrant::testing::TestRuntime;
use fibrant::{Builder, Effect, Exit, IntoEffect, Runtime, host};

use super::{HOUR, Log, watchdog};

/// A runtime on the bundled executor.
pub fn workers(count: usize) -> Runtime {
    Runtime::builder().workers(count).build().unwrap()
}

/// Runs `effect` once on the test runtime. No failure may go unobserved.
#[track_caller]
pub fn run<A, E>(effect: impl IntoEffect<A, E>) -> Exit<A, E>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
{
    watchdog(|| {
        let runtime = TestRuntime::new(0);
        let exit = runtime.block_on(effect);
        let lost = runtime.take_unobserved();
        assert!(lost.is_empty(), "{lost:?}");
        exit
    })
}

/// Runs `body` as a fiber on the test runtime, under many seeds and yield budgets.
///
/// No failure may go unobserved, and no fiber may be left.
pub fn on_virtual_time<F>(body: impl Fn() -> F + Send + 'static)
where
    F: Future<Output = ()> + Send + 'static,
{
    watchdog(move || under_seeds(&|| Effect::from_future(body())));
}

/// [`on_virtual_time`], and then on real threads on each executor that the crate supports.
pub fn on_every_host<F>(body: impl Fn() -> F + Send + 'static)
where
    F: Future<Output = ()> + Send + 'static,
{
    watchdog(move || everywhere(&|| Effect::from_future(body())));
}

type Body<'a> = &'a dyn Fn() -> Effect<()>;

fn under_seeds(body: Body<'_>) {
    for seed in 0..12 {
        let budget = [2048, 1, 3][seed as usize % 3];
        let host = format!("the test runtime with seed {seed}, yielding after {budget}");
        let runtime = TestRuntime::with_yield_after(seed, budget);
        check(&host, runtime.block_on(body()));
        runtime.advance(HOUR);
        let lost = runtime.take_unobserved();
        assert!(lost.is_empty(), "on {host}: {lost:?}");
        runtime
            .check_for_leaks()
            .unwrap_or_else(|dump| panic!("on {host}, there are still {dump}"));
    }
}

fn everywhere(body: Body<'_>) {
    under_seeds(body);
    on("one worker", Runtime::builder().workers(1), body);
    on("two workers", Runtime::builder().workers(2), body);
    check("a single future", futures::executor::block_on(host::single_future(body())));
    check("no runtime", futures::executor::block_on(body().sandbox().into_future()));
    #[cfg(feature = "tokio")]
    on_tokio(body);
    #[cfg(feature = "async-executor")]
    on_async_executor(body);
}

#[cfg(feature = "tokio")]
fn on_tokio(body: Body<'_>) {
    use tokio::runtime::Builder;

    let multi = Builder::new_multi_thread().worker_threads(2).build().unwrap();
    let current = Builder::new_current_thread().build().unwrap();
    for (flavour, tokio) in [("multi-thread tokio", multi), ("current-thread tokio", current)] {
        let awaited = tokio.block_on(tokio.spawn(body().sandbox().into_future())).unwrap();
        check(&format!("{flavour}, with no set-up"), awaited);
        let builder = Runtime::builder().executor(tokio.handle().clone());
        driven_by(|stopped| _ = tokio.block_on(stopped), || on(flavour, builder, body));
    }
}

#[cfg(feature = "async-executor")]
fn on_async_executor(body: Body<'_>) {
    let executor = std::sync::Arc::new(async_executor::Executor::new());
    let builder = Runtime::builder().executor(host::AsyncExecutor::new(&executor));
    let drive = |stopped| _ = futures::executor::block_on(executor.run(stopped));
    driven_by(drive, || on("async-executor", builder, body));
}

/// Runs `f` while another thread drives an executor.
#[cfg(any(feature = "tokio", feature = "async-executor"))]
fn driven_by(drive: impl FnOnce(futures::channel::oneshot::Receiver<()>) + Send, f: impl FnOnce()) {
    std::thread::scope(|threads| {
        let (_stop, stopped) = futures::channel::oneshot::channel();
        threads.spawn(|| drive(stopped));
        f();
    });
}

fn on(host: &str, builder: Builder, body: Body<'_>) {
    let lost = Log::default();
    let log = lost.clone();
    let runtime = builder.on_unobserved(move |failure| log.push(failure.to_string()));
    let runtime = runtime.build().unwrap();
    check(host, runtime.block_on(body()));
    runtime.shutdown(HOUR).unwrap();
    assert_eq!(lost.take(), [""; 0], "on {host}");
}

fn check(host: &str, exit: Exit<()>) {
    exit.unwrap_or_else(|cause| panic!("on {host}: {cause}"));
}
