//! A half-polled effect goes on with whoever polls it next.

use std::convert::Infallible;
use std::future::poll_fn;
use std::sync::mpsc;

use fibrant::sync::Latch;
use fibrant::{Effect, EffectFuture, FiberRef, fork, future, now, sleep, wait_for_cleanup};
use futures::{FutureExt, StreamExt, poll, stream};

use crate::parts::*;
use crate::support::{
    HOUR, Log, SECOND, on_every_host, on_virtual_time, run, watchdog, workers, yield_times,
};

/// Polls `work` in a fiber of its own until it has recorded "waiting". That fiber has ended on return.
async fn started_elsewhere<A: Send + 'static>(log: &Log, work: Effect<A>) -> EffectFuture<A> {
    let (log, mut work) = (log.clone(), work.into_future());
    let starter = fork(plain(async move {
        while !log.has("waiting") {
            assert!(poll!(&mut work).is_pending());
            yield_times(1).await;
        }
        [work]
    }));
    let [work] = starter.await.unwrap();
    work
}

#[test]
fn it_keeps_its_branches_scopes_and_overrides_when_its_first_fiber_ends() {
    on_every_host(|| async {
        let (log, gate, user) = (Log::default(), Latch::new(1), FiberRef::new("nobody"));
        let (reader, wait) = (user.clone(), log.note("waiting").zip(gate.wait_effect()));
        let child = gate.wait_effect().map(|()| 1).fork();
        let body = child.zip(wait.zip_par(gate.wait_effect())).flat_map(|(child, _)| child.join());
        let work = user.locally("ada", body.timeout(HOUR).map(move |one| (one, reader.get())));
        let moved = started_elsewhere(&log, work.named("moved")).await;
        gate.count_down();
        assert_eq!(moved.await, Ok((Some(1), "ada")));
    });
}

#[test]
fn it_is_interrupted_with_its_new_block_and_masked_by_its_own_masks() {
    on_every_host(|| async {
        let (log, gate) = (Log::default(), Latch::new(1));
        let masked = log.note("waiting").zip(gate.wait_effect()).zip(log.note("masked"));
        let work =
            masked.uninterruptible().zip(Effect::<()>::never()).ensuring(log.note_later("cleaned"));
        let (moved, note) = (started_elsewhere(&log, work).await, log.clone());
        // At another depth than it began at.
        let deeper = Effect::new(async {
            Effect::new(async move {
                note.push("moved");
                moved.await
            })
            .timeout(HOUR)
            .await
        });
        let fiber = fork(deeper);
        log.wait_for("moved").await;
        fiber.handle().interrupt();
        yield_times(5).await;
        gate.count_down();
        assert!(fiber.await.unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), ["waiting", "moved", "masked", "cleaned"]);
    });
}

#[test]
fn it_keeps_its_own_timeout_and_meets_that_of_its_new_block() {
    on_virtual_time(|| async {
        let (log, start) = (Log::default(), now());
        let moved = started_elsewhere(&log, hang(&log).timeout(SECOND)).await;
        assert_eq!((moved.await, start.elapsed()), (Ok(None), SECOND));
        log.take();
        let moved = started_elsewhere(&log, hang(&log).ensuring(log.note("cleaned"))).await;
        assert_eq!(Effect::new(moved).timeout(SECOND).await, Ok(None));
        assert_eq!(log.take(), ["waiting", "cleaned"]);
    });
}

#[test]
fn it_cleans_up_if_it_is_dropped_after_its_first_fiber_has_ended() {
    on_every_host(|| async {
        let log = Log::default();
        let work = hang(&log).ensuring(log.note_later("cleaned")).race(Effect::never());
        drop(started_elsewhere(&log, work).await);
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["waiting", "cleaned"]);
    });
}

#[test]
fn it_can_leave_its_fiber_for_a_plain_thread_and_end_or_be_dropped_there() {
    watchdog(|| {
        let (runtime, log, gate) = (workers(2), Log::default(), Latch::new(1));
        let start = |work: Effect<u32>| {
            let log = log.clone();
            let [moved] = runtime
                .block_on(plain(async move { [started_elsewhere(&log, work).await] }))
                .unwrap();
            moved
        };
        let wait = log.note("waiting").zip_par(gate.wait_effect()).map(|_| 7);
        let moved = start(wait);
        gate.count_down();
        assert_eq!(futures::executor::block_on(moved), Ok(7));
        log.take();
        drop(start(hang(&log).map(|()| 0).ensuring(log.note_later("cleaned"))));
        futures::executor::block_on(wait_for_cleanup());
        assert_eq!(log.take(), ["waiting", "cleaned"]);
    });
}

#[test]
fn one_that_began_outside_a_fiber_cleans_up_before_the_locals_of_its_new_block() {
    watchdog(|| {
        let log = Log::default();
        let work = Effect::<()>::never().ensuring(log.note_later("cleaned"));
        let (moved, inner) =
            (crate::support::polling::park(work.into_future()).future, log.clone());
        let outer = log.clone();
        let body = plain(async move {
            interrupt_waiting(&outer, async move {
                let _local = inner.on_drop("local");
                inner.push("waiting");
                _ = moved.await;
            })
            .await;
        });
        workers(1).block_on(body).unwrap();
        assert_eq!(log.take(), ["waiting", "cleaned", "local"]);
    });
}

#[test]
fn many_fibers_can_share_one_future_that_awaits_effects() {
    on_every_host(|| async {
        let load = plain(yield_times(20)).zip_par(plain(yield_times(5))).map(|_| 7);
        let config = async { load.await.unwrap() }.boxed().shared();
        let readers = Effect::for_each_par(0..8, move |_| plain(config.clone()));
        assert_eq!(readers.await, Ok(vec![7; 8]));
    });
}

#[test]
fn a_shared_effect_is_interrupted_with_the_block_that_polled_it_last_and_strands_nobody() {
    on_virtual_time(|| async {
        let shared = async { Effect::<()>::never().await.unwrap() }.boxed().shared();
        let first = fork(plain(shared.clone()));
        sleep(SECOND).await;
        let last = fork(plain(shared));
        sleep(SECOND).await;
        assert!(last.interrupt().await.unwrap_err().is_interrupted_only());
        assert!(first.await.unwrap_err().is_interrupted_only());
    });
}

#[test]
fn a_buffered_stream_can_be_handed_to_a_timeout_or_lent_to_one() {
    on_virtual_time(|| async {
        let jobs = || {
            let job = |n: u32| Effect::<_, Infallible>::succeed(n).delay(n * SECOND).into_future();
            stream::iter(1..=4).map(job).buffered(3)
        };
        let (mut handed, mut lent) = (jobs(), jobs());
        assert_eq!((handed.next().await, lent.next().await), (Some(Ok(1)), Some(Ok(1))));
        let rest = plain(handed.collect::<Vec<_>>()).timeout(HOUR).await;
        assert_eq!(rest, Ok(Some(vec![Ok(2), Ok(3), Ok(4)])));
        assert_eq!(future::timeout(HOUR, lent.next()).await, Some(Some(Ok(2))));
        assert_eq!(lent.count().await, 2);
    });
}

#[test]
fn one_that_was_dropped_with_its_first_user_interrupts_the_next() {
    on_every_host(|| async {
        for has_branches in [false, true] {
            let log = Log::default();
            let wait = || plain(std::future::pending::<()>());
            let work = if has_branches { wait().zip_par(wait()).map(drop) } else { wait() };
            let shared = work.into_future().shared();
            let (first, cleanup) = (shared.clone(), hang(&log).ensuring(log.note_later("cleaned")));
            let user = fork(plain(async move {
                // With nothing to clean up, the dropped effect never polls the shared one again.
                let both = async move {
                    if has_branches {
                        _ = first.await
                    } else {
                        _ = futures::join!(first, cleanup.into_future())
                    }
                };
                let mut both = plain(both).into_future();
                // More turns than it has steps, whatever the budget.
                for _ in 0..50 {
                    assert!(poll!(&mut both).is_pending());
                    yield_times(1).await;
                }
                drop(both);
                shared.await
            }));
            assert!(user.await.unwrap_err().is_interrupted_only());
        }
    });
}

#[test]
fn its_branches_outlive_the_drop_of_the_effect_that_started_them() {
    on_every_host(|| async {
        let (gate, (sender, receiver)) = (Latch::new(1), futures::channel::oneshot::channel());
        let wait = |gate: Latch| plain(async move { gate.wait().await });
        let mut work = wait(gate.clone()).zip_par(wait(gate.clone())).into_future();
        let starter = plain(async move {
            assert!(poll!(&mut work).is_pending());
            sender.send(work).unwrap();
            std::future::pending::<()>().await
        });
        let mut branch = starter.zip_par(Effect::<()>::never()).into_future();
        let mut work = tokio::select! {
            _ = &mut branch => unreachable!(),
            work = receiver => work.unwrap(),
        };
        assert!(poll!(&mut work).is_pending());
        drop(branch);
        wait_for_cleanup().await;
        gate.count_down();
        assert_eq!(work.await, Ok(((), ())));
    });
}

#[test]
fn it_is_not_forgotten_if_it_moves_while_its_old_block_is_polling_it() {
    watchdog(|| {
        let (runtime, gate) = (workers(2), Latch::new(1));
        let (hand_over, handed) = mpsc::channel();
        let ((enter, entered), (leave, may_leave)) = (mpsc::channel(), mpsc::channel());
        let wait = gate.clone();
        let work = plain(async move {
            wait.wait().await;
            enter.send(()).unwrap();
            may_leave.recv().unwrap();
            yield_times(1).await;
            7
        });
        let old = runtime.spawn(plain(async move {
            let mut work = work.uninterruptible().into_future();
            assert!(poll!(&mut work).is_pending());
            hand_over.send(work).unwrap();
            std::future::pending::<()>().await;
        }));
        let mut work = handed.recv().unwrap();
        // Its future no longer polls the effect, so the stopping block does, and is held up there.
        old.handle().interrupt();
        gate.count_down();
        entered.recv().unwrap();

        let mut is_first = true;
        let new = poll_fn(move |cx| {
            let poll = work.poll_unpin(cx);
            if std::mem::take(&mut is_first) {
                // The old block puts the effect back, and ends, before the new one has a waker.
                leave.send(()).unwrap();
                while !old.is_done() {
                    std::thread::yield_now();
                }
            }
            poll
        });
        assert_eq!(runtime.block_on(new), Ok(7));
    });
}

#[test]
fn a_panic_in_a_service_that_only_it_kept_alive_is_a_defect_of_its_new_block() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("bomb");
        }
    }
    let exit = run(plain(async {
        let start = plain(async {
            let mut work = plain(yield_times(1)).into_future();
            assert!(poll!(&mut work).is_pending());
            [work]
        });
        let [work] = start.provide(Bomb).await.unwrap();
        work.await
    }));
    assert_eq!(exit.unwrap_err().defect().unwrap().message(), "bomb");
}
