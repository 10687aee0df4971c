//! How masks meet forks, races and timeouts.

use fibrant::sync::Latch;
use fibrant::{Effect, fork, now};

use crate::parts::*;
use crate::support::{Log, SECOND, on_every_host, on_virtual_time, yield_times};

#[test]
fn a_child_forked_under_a_mask_starts_unmasked() {
    on_every_host(|| async {
        let work = Work::new(async { Ok(fork(Work::<()>::never()).interrupt().await) });
        assert!(is_interrupted(&work.uninterruptible().await.unwrap()));
    });
}

#[test]
fn a_finalizer_that_races_a_value_against_never_returns() {
    on_every_host(|| async {
        let log = Log::default();
        let fiber = fork(Work::<()>::never().ensuring(Effect::never().race(log.note("won"))));
        assert!(is_interrupted(&fiber.interrupt().await));
        assert_eq!(log.take(), ["won"]);
    });
}

#[test]
fn a_timeout_stops_its_body_inside_a_mask_and_inside_a_finalizer() {
    on_virtual_time(|| async {
        let start = now();
        let bounded = || Effect::<()>::never().timeout(SECOND).map(|none| assert_eq!(none, None));
        let Ok(()) = bounded().uninterruptible().await;
        let fiber = fork(Work::<()>::never().ensuring(bounded()));
        assert!(is_interrupted(&fiber.interrupt().await));
        assert_eq!(start.elapsed(), 2 * SECOND);
    });
}

#[test]
fn an_outside_interrupt_does_not_reach_the_branches_under_a_mask() {
    let combinators: [fn(Work<u32>) -> Work<u32>; 3] = [
        |branch| branch.race(Effect::never()),
        |branch| branch.zip_par(Effect::unit()).map(|(value, ())| value),
        |branch| branch.timeout_fail(3600 * SECOND, || "late"),
    ];
    on_every_host(move || async move {
        for combinator in combinators {
            let (log, gate) = (Log::default(), Latch::new(1));
            let branch = log.note("runs").widen().zip(gate.wait_effect()).map(|_| 7);
            let fiber = fork(combinator(branch).uninterruptible());
            log.wait_for("runs").await;
            fiber.handle().interrupt();
            yield_times(10).await;
            gate.count_down();
            assert_eq!(fiber.await, Ok(7));
        }
    });
}

#[test]
fn restore_brings_back_the_state_from_before_its_own_mask() {
    on_virtual_time(|| async {
        let restored = || Work::uninterruptible_mask(|restore| restore.apply(after(5, "done")));
        assert_eq!(restored().timeout(SECOND).await, Ok(None));
        assert_eq!(restored().uninterruptible().timeout(SECOND).await, Ok(Some("done")));
        let in_block = Work::uninterruptible_mask(|restore| async move {
            after(2, ()).await?;
            restore.apply(after(5, "done")).await
        });
        let start = now();
        assert_eq!((in_block.timeout(SECOND).await, start.elapsed()), (Ok(None), 2 * SECOND));
    });
}

#[test]
fn an_outside_interrupt_reaches_a_restored_race() {
    on_every_host(|| async {
        let log = Log::default();
        let race = endless::<()>(&log, "side").race(Effect::never());
        let fiber = fork(Work::uninterruptible_mask(|restore| restore.apply(race)));
        log.wait_for("side runs").await;
        assert!(is_interrupted(&fiber.interrupt().await));
        assert!(log.has("side ended"));
    });
}

#[test]
fn a_restored_mask_holds_off_the_drop_of_an_effect_further_out() {
    on_virtual_time(|| async {
        let (started, finished) = (Latch::new(1), Latch::new(1));
        let work = started.count_down_effect().zip(nap(1)).zip(finished.count_down_effect());
        let masked = Effect::<_>::uninterruptible_mask(|outer| {
            Effect::uninterruptible_mask(move |inner| {
                outer.apply(Effect::new(async move { inner.apply(work.ensuring(nap(1))).await }))
            })
        });
        drop(futures::future::select(masked.into_future(), Box::pin(started.wait())).await);
        finished.wait().await;
    });
}
