//! `host::local` and `host::local_with`: code that is not `Send`, dropped by other code.

use std::cell::RefCell;
use std::future::pending;
use std::panic::AssertUnwindSafe;
use std::process::ExitCode;
use std::rc::Rc;

use async_executor::LocalExecutor;
use fibrant::{Effect, channel, fork, future, host, sleep, wait_for_cleanup, yield_now};
use futures::FutureExt;
use futures::executor::block_on;
use futures::future::LocalBoxFuture;

use crate::child::in_child;
use crate::support::polling::park;
use crate::support::{Log, MILLI, watchdog};

type Body = LocalBoxFuture<'static, u32>;
type Local = Rc<dyn Fn(Body) -> Body>;

/// Runs `test` on each local executor, with the function that protects a body there.
fn on_local_executors<F: Future<Output = ()> + 'static>(test: fn(Local) -> F) {
    watchdog(move || {
        let executor = Rc::new(LocalExecutor::new());
        let spawner = Rc::clone(&executor);
        let local = move |body| {
            let spawner = Rc::clone(&spawner);
            host::local_with(move |task| spawner.spawn(task).detach(), body).boxed_local()
        };
        block_on(executor.run(test(Rc::new(local))));
        while executor.try_tick() {}
        assert!(executor.is_empty(), "a task was left standing by");

        #[cfg(feature = "tokio")]
        {
            let tokio = tokio::runtime::Builder::new_current_thread().build().unwrap();
            let tasks = tokio::task::LocalSet::new();
            tasks.block_on(&tokio, test(Rc::new(|body| host::local(body).boxed_local())));
            tokio.block_on(tasks);
        }
    });
}

/// Waits for ever. Its cleanup waits too, and borrows what is not `Send`.
async fn session(log: Log) -> u32 {
    let name = Rc::new(RefCell::new("logged out"));
    let thread = std::thread::current().id();
    let log_out = async {
        sleep(MILLI).await;
        assert_eq!(std::thread::current().id(), thread);
        log.push(*name.borrow());
    };
    future::ensuring(pending(), log_out).await
}

#[test]
fn it_gives_the_output_of_its_body() {
    on_local_executors(|local| async move {
        let seven = Rc::new(7);
        assert_eq!(local(yield_now().map(move |()| *seven).boxed_local()).await, 7);
    });
}

#[test]
fn a_dropped_body_is_interrupted_and_cleans_up_on_its_own_thread() {
    on_local_executors(|local| async move {
        let log = Log::default();
        drop(park(local(session(log.clone()).boxed_local())));
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["logged out"]);
    });
}

#[test]
fn the_effects_and_forks_of_a_dropped_body_clean_up_too() {
    on_local_executors(|local| async move {
        let log = Log::default();
        let (awaited, forked) = (log.note("awaited").delay(MILLI), log.note("forked").delay(MILLI));
        let body = async {
            fork(Effect::<()>::never().ensuring(forked));
            Effect::<_>::never().ensuring(awaited).await.unwrap()
        };
        drop(park(local(body.boxed_local())));
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["awaited", "forked"]);
    });
}

#[test]
fn a_dropped_body_takes_no_more_items() {
    on_local_executors(|local| async move {
        let (tx, rx) = channel::unbounded();
        let taker = rx.clone();
        drop(park(local(async move { taker.recv().await.unwrap() }.boxed_local())));
        tx.try_send(1).unwrap();
        wait_for_cleanup().await;
        assert_eq!(rx.try_recv(), Ok(1));
    });
}

#[test]
fn it_works_inside_itself_and_inside_a_timeout() {
    on_local_executors(|local| async move {
        let log = Log::default();
        let protected = || local(session(log.clone()).boxed_local());
        assert_eq!(future::timeout(MILLI, protected()).await, None);
        assert_eq!(log.take(), ["logged out"]);

        drop(park(local(protected())));
        drop(park(Box::pin(future::timeout(100 * MILLI, protected()))));
        let inner = protected();
        assert_eq!(local(async { inner.now_or_never().unwrap_or(0) }.boxed_local()).await, 0);
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["logged out"; 3]);
    });
}

#[test]
fn its_cleanup_can_wait_for_other_cleanup() {
    on_local_executors(|local| async move {
        let log = Log::default();
        let noted = log.clone();
        let cleanup = async move {
            wait_for_cleanup().await;
            noted.push("done");
        };
        drop(park(local(future::ensuring(pending(), cleanup).boxed_local())));
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["done"]);
    });
}

#[test]
fn a_panic_goes_on_after_the_cleanup() {
    on_local_executors(|local| async move {
        let log = Log::default();
        let body = yield_now().map(|()| std::panic::resume_unwind(Box::new("broken")));
        let cleanup = log.note_later("cleaned up").into_future().map(drop);
        let run = local(future::ensuring(body, cleanup).boxed_local());
        assert!(AssertUnwindSafe(run).catch_unwind().await.is_err());
        assert_eq!(log.take(), ["cleaned up"]);
    });
}

#[test]
fn cleanup_that_is_skipped_because_the_executor_has_gone_is_reported() {
    let program = || {
        for executor_goes_first in [false, true] {
            let (executor, log) = (LocalExecutor::new(), Log::default());
            let executor = Rc::new(executor);
            let spawner = Rc::clone(&executor);
            let spawn = move |task| spawner.spawn(task).detach();
            let running = park(Box::pin(host::local_with(spawn, session(log.clone()))));
            if executor_goes_first {
                drop((executor, running));
            } else {
                drop((running, executor));
            }
            block_on(wait_for_cleanup());
            assert_eq!(log.take(), [""; 0]);
        }
        ExitCode::SUCCESS
    };
    in_child(program, |child| {
        let ended = child.wait();
        assert!(ended.status.success(), "{ended:?}");
        assert_eq!(
            ended.stderr.matches("was dropped before it had finished").count(),
            2,
            "{ended:?}"
        );
        assert!(
            ended.stderr.contains(file!()) && ended.stderr.contains("`host::local`"),
            "{ended:?}"
        );
    });
}

#[test]
fn a_panic_in_the_cleanup_after_a_drop_is_reported() {
    let program = || {
        let executor = LocalExecutor::new();
        let cleanup = async { std::panic::resume_unwind(Box::new("stuck valve")) };
        let body = future::ensuring(pending::<()>(), cleanup);
        host::local_with(|task| executor.spawn(task).detach(), body).now_or_never();
        block_on(executor.run(wait_for_cleanup()));
        ExitCode::SUCCESS
    };
    in_child(program, |child| {
        let ended = child.wait();
        assert!(ended.status.success(), "{ended:?}");
        assert_eq!(ended.stderr.matches("stuck valve").count(), 1, "{ended:?}");
    });
}
