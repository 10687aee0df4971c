//! A `Runtime` whose fibers are async-executor's tasks.

use std::sync::Arc;
use std::thread;

use async_executor::Executor;
use fibrant::host::AsyncExecutor;
use fibrant::{Effect, Runtime, wait_for_cleanup};
use futures::executor::block_on;

use crate::fixtures::{CLEANED_IN_ORDER, family};
use crate::support::{HOUR, Log, MILLI, watchdog};

fn on(executor: &Arc<Executor<'static>>) -> Runtime {
    Runtime::builder().executor(AsyncExecutor::new(executor)).build().unwrap()
}

#[test]
fn fibers_run_where_the_executor_is_run() {
    static STATIC: Executor<'_> = Executor::new();
    watchdog(|| {
        let shared = Arc::default();
        let on_static = Runtime::builder().executor(&STATIC).build().unwrap();
        for (executor, runtime) in [(&*shared, on(&shared)), (&STATIC, on_static)] {
            let executor: &Executor<'_> = executor;
            let place = |_| Effect::<_>::sync(|| thread::current().id()).delay(MILLI);
            let places = block_on(executor.run(runtime.spawn(Effect::for_each_par(0..3, place))));
            assert_eq!(places, Ok(vec![thread::current().id(); 3]));
            assert!(executor.is_empty());
        }
    });
}

#[test]
fn a_cancelled_task_runs_its_async_finalizers() {
    watchdog(|| {
        let (executor, log) = (Executor::new(), Log::default());
        let (family, started) = family(&log);
        let task = executor.spawn(family.into_future());
        block_on(executor.run(async {
            started.wait().await;
            assert_eq!(task.cancel().await, None);
            wait_for_cleanup().await;
        }));
        assert_eq!(log.take(), CLEANED_IN_ORDER);
    });
}

#[test]
fn fibers_outlive_a_dropped_executor_long_enough_to_clean_up() {
    watchdog(|| {
        let (executor, log) = (Arc::default(), Log::default());
        let (runtime, (family, started)) = (on(&executor), family(&log));
        let fiber = runtime.spawn(family);
        block_on(executor.run(started.wait()));
        drop(executor);
        block_on(wait_for_cleanup());
        assert_eq!(log.take(), CLEANED_IN_ORDER);
        assert!(block_on(fiber).unwrap_err().is_interrupted_only());

        let late = runtime.spawn(log.note("ran").ensuring(log.note_later("cleaned")));
        assert!(block_on(late).unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), ["cleaned"]);
        runtime.shutdown(HOUR).unwrap();
    });
}

#[test]
fn a_shutdown_names_the_fibers_of_an_executor_that_nobody_runs() {
    watchdog(|| {
        let (executor, log) = (Arc::default(), Log::default());
        let runtime = on(&executor);
        let fiber = runtime.spawn(Effect::<()>::never().ensuring(log.note_later("cleaned")));
        assert_eq!(runtime.shutdown(MILLI).unwrap_err().len(), 1);
        assert!(block_on(executor.run(fiber)).unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), ["cleaned"]);
    });
}
