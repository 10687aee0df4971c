//! An awaited effect is polled through whatever wraps it, and an interrupted block is not frozen.

use std::pin::pin;
use std::sync::Arc;

use fibrant::sync::{Latch, Mutex};
use fibrant::{Effect, channel, fork, wait_for_cleanup};
use futures::{StreamExt, join, poll, stream};

use crate::parts::*;
use crate::support::{Log, on_every_host, run, yield_times};

fn audit(log: &Log) -> Effect<()> {
    let log = log.clone();
    plain(async move {
        yield_times(3).await;
        log.push(format!("audited {}", REQUEST.get()));
    })
}

#[test]
fn a_finalizer_keeps_the_task_local_around_its_effect() {
    on_every_host(|| async {
        let log = Log::default();
        let work = REQUEST.scope(7, hang(&log).ensuring(audit(&log)).into_future());
        interrupt_waiting(&log, async { _ = work.await }).await;
        assert_eq!(log.take(), ["waiting", "audited 7"]);
    });
}

#[test]
fn masked_work_keeps_the_task_local_around_its_effect() {
    on_every_host(|| async {
        let (log, gate) = (Log::default(), Latch::new(1));
        let masked = log.note("waiting").zip(gate.wait_effect()).zip(audit(&log)).uninterruptible();
        let fiber = fork_waiting(&log, REQUEST.scope(7, masked.into_future())).await;
        fiber.handle().interrupt();
        yield_times(5).await;
        gate.count_down();
        assert!(fiber.await.is_ok());
        assert_eq!(log.take(), ["waiting", "audited 7"]);
    });
}

#[test]
fn the_finalizer_of_a_dropped_effect_keeps_the_task_locals_inside_that_effect() {
    anywhere(|| async {
        let log = Log::default();
        let work = Effect::new(REQUEST.scope(7, hang(&log).ensuring(audit(&log)).into_future()));
        lose(work, || log.has("waiting")).await;
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["waiting", "audited 7"]);
    });
}

#[test]
fn each_of_many_effects_in_a_set_cleans_up_in_its_own_task_local() {
    on_every_host(|| async {
        let (log, started) = (Log::default(), Latch::new(200));
        let job = |id| {
            let work = started.count_down_effect().zip(Effect::<()>::never()).ensuring(audit(&log));
            REQUEST.scope(id, work.into_future())
        };
        let jobs = stream::iter(Vec::from_iter((0..200).map(job))).buffer_unordered(200);
        let fiber = fork(plain(jobs.count()));
        started.wait().await;
        assert!(fiber.interrupt().await.unwrap_err().is_interrupted_only());
        assert!((0..200).all(|id| log.has(&format!("audited {id}"))));
    });
}

#[test]
fn a_task_local_reaches_a_hundred_levels_of_recursion_through_wrappers() {
    fn walk(depth: u32) -> Effect<Option<u32>> {
        Effect::new(async move {
            if depth == 0 {
                yield_times(1).await;
                return Ok(REQUEST.try_with(|id| *id).ok());
            }
            let span = tracing::info_span!("level", depth);
            let inner = tracing::Instrument::instrument(walk(depth - 1).into_future(), span);
            tokio::select! { found = inner => found }
        })
    }
    assert_eq!(run(REQUEST.scope(7, walk(100).into_future())), Ok(Some(7)));
}

#[test]
fn a_plain_sibling_can_give_up_the_lock_that_a_finalizer_needs() {
    on_every_host(|| async {
        let (log, db, cleaning) = (Log::default(), Arc::new(Mutex::new(())), Latch::new(1));
        let rollback =
            cleaning.count_down_effect().zip(db.lock_effect()).zip(log.note("rolled back"));
        let job = hang(&log).ensuring(rollback.map(drop)).into_future();
        let (held, local) = (db.lock_owned().await, log.on_drop("local"));
        interrupt_waiting(&log, async move {
            let _local = local;
            let sibling = async {
                cleaning.wait().await;
                drop(held);
            };
            _ = join!(job, sibling);
        })
        .await;
        assert_eq!(log.take(), ["waiting", "rolled back", "local"]);
    });
}

#[test]
fn a_plain_sibling_can_give_up_its_sender_after_a_neighbours_defect() {
    on_every_host(|| async {
        let (log, cleaning, (tx, rx)) = (Log::default(), Latch::new(1), channel::unbounded::<()>());
        let drain = cleaning.count_down_effect().zip(rx.recv_effect()).zip(log.note("drained"));
        let job = Effect::<()>::never().ensuring(drain.map(drop)).into_future();
        let cause = fork(plain(async move {
            let sibling = async {
                cleaning.wait().await;
                drop(tx);
            };
            _ = join!(job, sibling, Effect::<()>::die("defect").into_future());
        }));
        assert_eq!(cause.await.unwrap_err().reasons().len(), 1);
        assert_eq!(log.take(), ["drained"]);
    });
}

#[test]
fn an_interrupted_block_starts_no_new_effect() {
    on_every_host(|| async {
        let (log, cleaning, tried) = (Log::default(), Latch::new(1), Latch::new(1));
        let cleanup = cleaning.count_down_effect().zip(tried.wait_effect()).map(drop);
        let job = hang(&log).ensuring(cleanup).into_future();
        let late = log.note("late").ensuring(log.note("late finalizer"));
        interrupt_waiting(&log, async move {
            let sibling = async {
                cleaning.wait().await;
                yield_times(2).await;
                tried.count_down();
                late.await
            };
            _ = join!(job, sibling);
        })
        .await;
        assert_eq!(log.take(), ["waiting"]);
    });
}

#[test]
fn a_block_drives_the_effect_that_its_future_has_stopped_polling() {
    for is_busy in [false, true] {
        on_every_host(move || async move {
            let log = Log::default();
            let (work, local) =
                (log.note("started").zip(Effect::<()>::never()), log.on_drop("local"));
            let (work, inner) = (work.ensuring(log.note_later("cleaned")), log.clone());
            interrupt_waiting(&log, async move {
                let (_local, mut left) = (local, pin!(work.into_future()));
                while !inner.has("started") {
                    assert!(poll!(&mut left).is_pending());
                    yield_times(1).await;
                }
                inner.push("waiting");
                if is_busy { yield_times(u64::MAX).await } else { std::future::pending().await }
            })
            .await;
            assert_eq!(log.take(), ["started", "waiting", "cleaned", "local"]);
        });
    }
}

#[test]
fn every_sibling_that_acquires_during_an_interruption_gets_to_release() {
    on_every_host(|| async {
        let (log, started, gate) = (Log::default(), Latch::new(20), Latch::new(1));
        let users = Vec::from_iter((0..20).map(|_| {
            let acquire: Effect<_> = started.count_down_effect().zip(gate.wait_effect());
            let release = log.note_later("released");
            async move {
                let Ok(_) = acquire.uninterruptible().await;
                Effect::<()>::never().ensuring(release).await
            }
        }));
        let fiber = fork(plain(futures::future::join_all(users)));
        started.wait().await;
        fiber.handle().interrupt();
        gate.count_down();
        assert!(fiber.await.is_err());
        assert_eq!(log.take().len(), 20);
    });
}
