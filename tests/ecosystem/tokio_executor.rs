//! A `Runtime` whose fibers are tokio's tasks.

use fibrant::{Effect, Runtime, wait_for_cleanup};
use futures::executor::block_on;

use crate::fixtures::{CLEANED_IN_ORDER, family, on_both_tokios};
use crate::support::polling::assert_panics;
use crate::support::{HOUR, Log, watchdog};

fn on(tokio: &tokio::runtime::Runtime) -> Runtime {
    Runtime::builder().executor(tokio.handle().clone()).shutdown_grace(HOUR).build().unwrap()
}

#[test]
fn block_on_in_a_task_panics_instead_of_hanging() {
    on_both_tokios(|tokio| {
        let runtime = on(&tokio);
        let task = tokio.spawn(async move {
            assert_panics("`.await` the effect", || runtime.block_on(Effect::<()>::unit()));
        });
        tokio.block_on(task).unwrap();
    });
}

#[test]
fn block_on_and_shutdown_wait_in_spawn_blocking() {
    on_both_tokios(|tokio| {
        let (runtime, log) = (on(&tokio), Log::default());
        let (family, started) = family(&log);
        let blocking = tokio.spawn_blocking(move || {
            runtime.spawn(family);
            runtime.block_on(Effect::<()>::from_future(started.wait())).unwrap();
            runtime.shutdown(HOUR).unwrap();
            log.take()
        });
        assert_eq!(tokio.block_on(blocking).unwrap(), CLEANED_IN_ORDER);
    });
}

#[test]
fn dropping_the_runtime_in_a_task_shuts_it_down_in_the_background() {
    on_both_tokios(|tokio| {
        let (runtime, log) = (on(&tokio), Log::default());
        let (family, started) = family(&log);
        let task = tokio.spawn(async move {
            runtime.spawn(family);
            started.wait().await;
            drop(runtime);
            wait_for_cleanup().await;
        });
        tokio.block_on(task).unwrap();
        assert_eq!(log.take(), CLEANED_IN_ORDER);
    });
}

#[test]
fn tokio_can_shut_down_while_one_of_its_tasks_owns_the_runtime() {
    on_both_tokios(|tokio| {
        let (runtime, log) = (on(&tokio), Log::default());
        // Tokio drops its tasks in an order of its own, so some are left whenever it drops the owner.
        let (families, latches): (Vec<_>, Vec<_>) = (0..16).map(|_| family(&log)).unzip();
        families.into_iter().for_each(|family| drop(runtime.spawn(family)));
        tokio.spawn(async move {
            let _owned = runtime;
            std::future::pending::<()>().await;
        });
        latches.iter().for_each(|started| tokio.block_on(started.wait()));
        drop(tokio);
        block_on(wait_for_cleanup());
        assert_eq!(log.take().len(), 16 * CLEANED_IN_ORDER.len());
    });
}

#[test]
fn fibers_outlive_a_dying_tokio_long_enough_to_clean_up() {
    on_both_tokios(|tokio| {
        let (runtime, log) = (on(&tokio), Log::default());
        let (family, started) = family(&log);
        let fiber = runtime.spawn(family);
        tokio.block_on(started.wait());
        drop(tokio);
        assert!(block_on(fiber).unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), CLEANED_IN_ORDER);

        let late = runtime.spawn(log.note("ran").ensuring(log.note_later("cleaned")));
        assert!(block_on(late).unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), ["cleaned"]);
    });
}

#[cfg(target_os = "linux")]
#[test]
fn forks_in_tokio_start_no_thread() {
    crate::child::alone(|| {
        let before = crate::fixtures::thread_count();
        let tokio = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let pair = || Effect::<_>::succeed(1).zip_par(Effect::succeed(2));
        let runtime = on(&tokio);
        assert_eq!(tokio.block_on(pair().into_future()), Ok((1, 2)));
        assert_eq!(tokio.block_on(runtime.spawn(pair())), Ok((1, 2)));
        assert_eq!(crate::fixtures::thread_count(), before);
    });
}

#[test]
fn a_turn_that_unwinds_ends_its_fiber_and_no_other() {
    struct Unprintable;

    impl std::fmt::Debug for Unprintable {
        fn fmt(&self, _: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            panic!("planted")
        }
    }

    watchdog(|| {
        let parent = || {
            // The error does not fit the child's type, so it is described as the child ends.
            let child = Effect::<(), u8>::new(async {
                fibrant::fork_linked(Effect::fail(Unprintable));
                std::future::pending().await
            });
            Effect::<_>::from_future(async { fibrant::fork(child).await.is_err() })
        };
        let tokio = tokio::runtime::Builder::new_current_thread().build().unwrap();
        assert_eq!(tokio.block_on(parent().into_future()), Ok(true));
        let runtime = on(&tokio);
        assert_eq!(tokio.block_on(runtime.spawn(parent())), Ok(true));
        assert_eq!(tokio.block_on(Effect::<_>::sync(|| 7).into_future()), Ok(7));
    });
}
