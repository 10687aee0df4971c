//! A panic is seen as one: a block that it ends drops its locals while `thread::panicking()` is true.

use std::future::{pending, ready};
use std::panic::resume_unwind;

use fibrant::{Batcher, Effect, RcMap, Schedule, fork, future, stream, yield_now};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};

use crate::support::{HOUR, Log, on_every_host};

/// Keeps its work unless a panic drops it.
struct Transaction(Log);

impl Drop for Transaction {
    fn drop(&mut self) {
        self.0.push(if std::thread::panicking() { "rolled back" } else { "committed" });
    }
}

async fn breaks() -> Result<(), String> {
    yield_now().await;
    resume_unwind(Box::new("half done"))
}

fn in_transaction(log: &Log, work: impl Future + Send + 'static) -> Effect<()> {
    let log = log.clone();
    Effect::from_future(async move {
        let _transaction = Transaction(log);
        work.await;
    })
}

#[test]
fn a_guard_sees_a_panic_in_whatever_its_block_awaits() {
    fn step(
        work: impl IntoFuture<IntoFuture: Send + 'static, Output: 'static>,
    ) -> BoxFuture<'static, ()> {
        work.into_future().map(drop).boxed()
    }
    on_every_host(|| async {
        let steps = [
            step(breaks()),
            step(Effect::new(breaks())),
            step(Effect::new(async { Effect::new(breaks()).timeout(HOUR).await })),
            step(Effect::new(breaks()).zip_par(Effect::<(), _>::never())),
            step(async { fork(breaks()).join().await }),
            step(future::timeout(HOUR, breaks())),
            step(future::until(pending::<()>(), breaks())),
            step(future::zip(breaks(), pending::<Result<(), String>>())),
            step(future::race_first(breaks(), pending())),
            step(future::for_each_n(0..2, 1, |_| breaks())),
            step(future::all((ready(Ok(())), breaks(), pending::<Result<(), String>>()))),
            step(future::for_each_concurrent(futures::stream::iter(0..2), 1, |_| breaks())),
            step(future::for_each_concurrent(breaks().into_stream(), 1, ready)),
            step(future::try_ensuring(breaks(), ready(Ok(())))),
            step(future::try_ensuring(ready(Ok(())), breaks())),
            step(async { RcMap::new(|()| breaks(), |()| Effect::unit()).get(()).await.is_ok() }),
            step(async {
                let load = |_| breaks().map(|_| Ok::<_, ()>([((), ())].into()));
                Batcher::new(1, HOUR, load).get(()).await
            }),
            step(future::ensuring(breaks(), ready(()))),
            step(future::ensuring(ready(()), breaks().map(drop))),
            step(future::uninterruptible(breaks())),
            step(async { future::settle(breaks()).await.finally(|_| ready(Ok(()))).await }),
            step(async { Schedule::recurs(1).retry(|| Effect::new(breaks())).await }),
            step(stream::from_producer::<(), _, _>(1, |_| breaks()).into_future()),
        ];
        for (number, work) in steps.into_iter().enumerate() {
            let log = Log::default();
            assert!(fork(in_transaction(&log, work)).await.unwrap_err().defect().is_some());
            assert_eq!(log.take(), ["rolled back"], "step {number}");
        }
    });
}

#[test]
fn guards_drop_after_the_finalizers_which_see_no_panic() {
    on_every_host(|| async {
        let log = Log::default();
        let finalizer = in_transaction(&log, yield_now());
        let work = Effect::new(breaks()).ensuring(finalizer).into_future();
        assert!(fork(in_transaction(&log, work)).await.is_err());
        assert_eq!(log.take(), ["committed", "rolled back"]);
    });
}

#[test]
fn a_guard_that_one_side_of_a_zip_has_given_sees_the_panic_of_the_other() {
    on_every_host(|| async {
        let log = Log::default();
        let both = future::zip(ready(Ok(Transaction(log.clone()))), breaks());
        assert!(fork(both).await.is_err());
        assert_eq!(log.take(), ["rolled back"]);
    });
}

#[test]
fn a_guard_that_a_body_has_given_sees_the_panic_of_its_cleanup_or_of_a_sibling() {
    on_every_host(|| async {
        let log = Log::default();
        let guard = || ready(Ok(Transaction(log.clone())));
        assert!(fork(future::all((guard(), guard(), breaks()))).await.is_err());
        assert!(fork(future::try_ensuring(guard(), breaks())).await.is_err());
        let settled = future::settle(guard()).then(|settled| settled.finally(|_| breaks()));
        assert!(fork(settled).await.is_err());
        assert_eq!(log.take(), ["rolled back"; 4]);
    });
}

#[test]
fn an_interruption_is_no_panic() {
    on_every_host(|| async {
        let log = Log::default();
        let waiting = log.note("waiting").zip(Effect::<()>::never()).into_future();
        let fiber = fork(in_transaction(&log, waiting));
        log.wait_for("waiting").await;
        assert!(fiber.interrupt().await.unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), ["waiting", "committed"]);
    });
}

#[test]
fn a_guard_that_panics_too_adds_to_the_cause_and_does_not_abort() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            resume_unwind(Box::new("in a destructor"));
        }
    }
    on_every_host(|| async {
        let fiber = fork(async {
            let _bomb = Bomb;
            Effect::new(breaks()).await
        });
        assert_eq!(fiber.await.unwrap_err().reasons().len(), 2);
    });
}

#[test]
fn a_defect_that_no_panic_made_unwinds_nothing() {
    on_every_host(|| async {
        let log = Log::default();
        let work = in_transaction(&log, Effect::<()>::die("no panic").into_future());
        assert!(fork(work).await.unwrap_err().defect().is_some());
        assert_eq!(log.take(), ["committed"]);
    });
}
