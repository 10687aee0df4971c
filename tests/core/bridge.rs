//! Effects that are awaited, inside fibers and outside them.

use std::convert::Infallible;
use std::pin::pin;

use fibrant::sync::Latch;
use fibrant::testing::TestRuntime;
use fibrant::{Effect, FiberHandle, FiberRef, Reason, channel, fork, sleep, wait_for_cleanup};
use futures::executor::block_on;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, poll};

use crate::support::polling::{assert_panics, park};
use crate::support::{Log, SECOND, on_every_host, on_virtual_time, run, watchdog, workers};

fn endless(log: &Log, name: &str) -> fibrant::EffectFuture<()> {
    Effect::never().ensuring(log.note_later(name)).into_future()
}

/// Polls until the effect is past its yields, whatever the budget.
async fn start(effect: &mut (impl Future + Unpin)) {
    for _ in 0..20 {
        assert!(poll!(&mut *effect).is_pending());
        fibrant::yield_now().await;
    }
}

#[test]
fn an_awaited_effect_runs_as_part_of_the_fiber() {
    on_every_host(|| async {
        let count = FiberRef::new(1);
        let inner = count.clone();
        let Ok(fiber) = Effect::<_>::sync(move || {
            inner.update(|count| *count += 1);
            FiberHandle::current()
        })
        .await;
        assert_eq!((fiber, count.get()), (FiberHandle::current(), 2));
    });
}

#[test]
fn joined_effects_make_progress_side_by_side() {
    on_every_host(|| async {
        let (tx, rx) = channel::rendezvous();
        let (sent, received) = futures::join!(
            tx.send_effect(1).into_future(),
            rx.recv_effect::<Infallible>().into_future()
        );
        assert_eq!((sent, received), (Ok(()), Ok(Some(1))));
    });
}

#[test]
fn effects_in_a_futures_unordered_end_in_their_own_order() {
    on_virtual_time(|| async {
        let delayed = |n: u32| Effect::<_>::succeed(n).delay(n * SECOND).into_future();
        let set: FuturesUnordered<_> = [3, 1, 2].map(delayed).into_iter().collect();
        assert_eq!(set.collect::<Vec<_>>().await, [Ok(1), Ok(2), Ok(3)]);
    });
}

#[test]
fn the_mask_and_overrides_of_one_awaited_effect_do_not_reach_its_neighbour() {
    on_virtual_time(|| async {
        let (log, user) = (Log::default(), FiberRef::new("nobody"));
        let (reader, seen) = (user.clone(), log.clone());
        let masked = user.locally("root", log.note("masked").delay(9 * SECOND).uninterruptible());
        let neighbour = Effect::sync(move || seen.push(reader.get())).delay(SECOND);
        let neighbour =
            neighbour.zip(Effect::<()>::never()).ensuring(log.note("neighbour stopped"));
        let both = fork(Effect::<_>::from_future(async move {
            futures::join!(masked.into_future(), neighbour.into_future())
        }));
        sleep(2 * SECOND).await;
        assert!(both.interrupt().await.unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), ["nobody", "neighbour stopped", "masked"]);
    });
}

#[test]
fn a_defect_in_an_awaited_effect_ends_the_block_after_its_neighbours_have_cleaned_up() {
    on_virtual_time(|| async {
        let log = Log::default();
        let (neighbour, local) = (endless(&log, "neighbour"), log.on_drop("local"));
        let block = fork(Effect::<()>::from_future(async move {
            let _local = local;
            let _ =
                futures::join!(neighbour, Effect::<()>::die("defect").delay(SECOND).into_future());
            unreachable!("the block went on");
        }));
        let cause = block.await.unwrap_err();
        assert!(matches!(cause.reasons(), [Reason::Die(defect)] if defect.message() == "defect"));
        assert_eq!(log.take(), ["neighbour", "local"]);
    });
}

#[test]
fn a_dropped_effect_cleans_up_beside_its_block_which_then_waits_for_it() {
    on_virtual_time(|| async {
        let (log, gate) = (Log::default(), Latch::new(1));
        let cleanup =
            log.note("began").zip(gate.wait_effect()).zip(log.note("ended").delay(SECOND));
        let (loser, inner) = (Effect::<()>::never().ensuring(cleanup.map(drop)), log.clone());
        let Ok(()) = Effect::<_>::from_future(async move {
            tokio::select! {
                _ = loser => unreachable!(),
                () = sleep(SECOND) => {}
            }
            inner.wait_for("began").await;
            inner.push("block");
            gate.count_down();
        })
        .await;
        assert_eq!(log.take(), ["began", "block", "ended"]);
    });
}

#[test]
fn wait_for_cleanup_in_a_fiber_waits_for_what_it_dropped() {
    on_every_host(|| async {
        let log = Log::default();
        let mut effect = endless(&log, "cleaned");
        start(&mut effect).await;
        drop(effect);
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["cleaned"]);
    });
}

#[test]
fn an_effect_that_is_dropped_on_another_thread_still_cleans_up() {
    on_every_host(|| async {
        let log = Log::default();
        let mut effect = endless(&log, "cleaned");
        start(&mut effect).await;
        std::thread::spawn(|| drop(effect)).join().unwrap();
        log.wait_for("cleaned").await;
    });
}

#[test]
fn a_half_polled_effect_that_is_forgotten_or_returned_does_not_hold_up_its_block() {
    on_every_host(|| async {
        let log = Log::default();
        let (mut forgotten, mut returned) = (endless(&log, "forgotten"), endless(&log, "returned"));
        let Ok([returned]) = Effect::<_>::from_future(async move {
            start(&mut forgotten).await;
            start(&mut returned).await;
            let _leaked_until_the_end = std::mem::ManuallyDrop::new(forgotten);
            [returned]
        })
        .await;
        assert!(!log.has("returned"));
        drop(returned);
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["returned"]);
    });
}

#[test]
fn a_defect_in_the_cleanup_of_a_dropped_effect_is_reported() {
    let runtime = TestRuntime::new(0);
    let exit = runtime.block_on(Effect::<()>::from_future(async {
        start(&mut Effect::<()>::never().ensuring(Effect::die("cleanup")).into_future()).await;
    }));
    assert_eq!((exit, runtime.take_unobserved().len()), (Ok(()), 1));
}

#[test]
fn a_half_polled_effect_that_moves_to_another_fiber_cleans_up_with_that_one() {
    on_every_host(|| async {
        let log = Log::default();
        let mut effect = endless(&log, "cleaned");
        start(&mut effect).await;
        let cause = fork(effect).interrupt().await.unwrap_err();
        assert!(cause.is_interrupted_only(), "{cause}");
        log.wait_for("cleaned").await;
    });
}

#[test]
fn an_effect_started_outside_a_fiber_can_move_to_another_thread_or_into_a_fiber() {
    watchdog(|| {
        let gate = Latch::new(1);
        let [first, second] =
            [1, 2].map(|n| park(gate.wait_effect().map(move |()| n).into_future()));
        let on_thread = std::thread::spawn(|| block_on(first.future));
        let runtime = workers(1);
        let in_fiber = runtime.spawn(second.future);
        gate.count_down();
        assert_eq!((on_thread.join().unwrap(), block_on(in_fiber)), (Ok::<_, u8>(1), Ok(2)));
    });
}

#[test]
fn a_foreign_block_on_inside_a_fiber_works_or_panics_clearly() {
    fn long() -> Effect<usize> {
        Effect::for_each(0..10_000, |_| Effect::from_future(fibrant::yield_now())).map(|v| v.len())
    }
    watchdog(|| {
        let runtime = workers(1);
        let in_block = |effect: Effect<usize>| {
            runtime.block_on(Effect::<_>::from_future(async { block_on(effect.into_future()) }))
        };
        assert_eq!(in_block(long()), Ok(Ok(10_000)));
        let in_step = Effect::<_>::sync(|| block_on(long().into_future()));
        assert_eq!(runtime.block_on(in_step), Ok(Ok(10_000)));
        let cause = in_block(Effect::die("defect")).unwrap_err();
        assert!(cause.to_string().contains("foreign `block_on`"), "{cause}");
        let forking = Effect::succeed(1).zip_par(Effect::succeed(2)).map(|(a, b)| a + b);
        let cause = in_block(forking).unwrap_err();
        assert!(cause.to_string().contains("a thread that the runtime needs"), "{cause}");
    });
}

#[test]
fn a_foreign_block_on_over_a_fiber_works_with_a_spare_worker_and_panics_without() {
    watchdog(|| {
        let blocks = || Effect::<_>::sync(|| block_on(fork(Effect::<_>::succeed(1))));
        assert_eq!(workers(2).block_on(blocks()), Ok(Ok(1)));
        let cause = TestRuntime::new(0).block_on(blocks()).unwrap_err();
        assert!(cause.to_string().contains("foreign `block_on`"), "{cause}");
    });
}

#[test]
fn outside_a_fiber_a_defect_resumes_its_panic_and_an_interruption_points_to_sandbox() {
    let stopped = || {
        Effect::<_>::sync(|| FiberHandle::current().unwrap().interrupt()).zip(Effect::<()>::never())
    };
    assert_panics("original", || block_on(Effect::<()>::sync(|| panic!("original")).into_future()));
    assert_panics("sandbox", || block_on(stopped().into_future()));
    assert!(block_on(stopped().sandbox().into_future()).unwrap_err().is_interrupted());
}

#[test]
fn an_effect_dropped_outside_a_fiber_is_cleaned_up_with_its_children() {
    watchdog(|| {
        let log = Log::default();
        let child = Effect::<()>::never().ensuring(log.note_later("child"));
        let effect = child.fork().zip(Effect::<()>::never()).ensuring(log.note_later("parent"));
        drop(park(effect.into_future()));
        block_on(wait_for_cleanup());
        assert_eq!(log.take(), ["parent", "child"]);
    });
}

#[test]
fn cleanup_that_waits_for_cleanup_does_not_wait_for_itself() {
    watchdog(|| {
        let log = Log::default();
        let effect = |name: &str| {
            let wait = Effect::suspend(|| Effect::from_future(wait_for_cleanup()));
            Effect::<()>::never().ensuring(wait.zip(log.note(name)).map(drop)).into_future()
        };
        drop([park(effect("one")), park(effect("two"))]);
        block_on(wait_for_cleanup());
        assert_eq!(log.take().len(), 2);
    });
}

#[test]
fn an_awaited_effect_wakes_the_waker_of_its_latest_poll() {
    let gate = Latch::new(1);
    let outside = park(park(gate.wait_effect::<u8>().into_future()).future);
    gate.count_down();
    assert_eq!(outside.finish(), Ok(()));

    let inside = Effect::<_>::from_future(async {
        let gate = Latch::new(1);
        let parked = park(park(gate.wait_effect::<u8>().into_future()).future);
        gate.count_down();
        parked.finish()
    });
    assert_eq!(run(inside), Ok(Ok(())));
}

#[test]
fn polling_an_effect_after_its_end_is_named() {
    let mut effect = pin!(Effect::<()>::unit().into_future());
    assert_eq!(block_on(&mut effect), Ok(()));
    assert_panics("after it had finished", || block_on(&mut effect));
}
