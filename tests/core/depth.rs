//! A million levels cost heap, not stack: the watchdog's thread has 2 MiB.

use std::convert::Infallible;
use std::sync::Arc;

use fibrant::testing::TestRuntime;
use fibrant::{Effect, Fiber, fork};

use crate::support::watchdog;

const DEPTH: u64 = 1_000_000;

type Deep = Effect<u64>;

/// `build` puts its levels round the effect that it is given, and counts them.
fn runs_and_is_interrupted_and_dropped(build: fn(Deep) -> Deep) {
    watchdog(move || {
        let runtime = TestRuntime::new(0);
        assert_eq!(runtime.block_on(build(Effect::sync(|| 0))), Ok(DEPTH));

        let fiber = runtime.spawn(build(Effect::never()));
        runtime.run_until_idle();
        fiber.handle().interrupt();
        assert!(runtime.finish(fiber).unwrap().unwrap_err().is_interrupted_only());

        let token = Arc::new(());
        let held = Arc::clone(&token);
        drop(build(Effect::sync(move || Arc::strong_count(&held) as u64)));
        assert_eq!(Arc::strong_count(&token), 1);
    });
}

fn wrapped(core: Deep, level: fn(u64, Deep) -> Deep) -> Deep {
    (0..DEPTH).fold(core, |inner, depth| level(depth, inner))
}

#[test]
fn left_nested_combinators() {
    runs_and_is_interrupted_and_dropped(|core| {
        wrapped(core, |depth, inner| {
            let inner = inner.map(|n| n + 1);
            match depth % 8 {
                0 => inner.flat_map(Effect::succeed),
                1 => inner.ensuring(Effect::sync(|| ())),
                2 => inner.catch_cause(|cause| Effect::from_exit(Err(cause))),
                3 => inner.zip(Effect::unit()).map(|(n, ())| n),
                4 => inner.map_err(|never| never),
                5 => inner.named("level"),
                6 => Effect::uninterruptible_mask(|restore| restore.apply(inner)),
                _ => inner,
            }
        })
    });
}

#[test]
fn effects_captured_in_each_others_closures() {
    runs_and_is_interrupted_and_dropped(|core| {
        wrapped(core, |depth, inner| {
            let outer = match depth % 3 {
                0 => Effect::unit().flat_map(|()| inner),
                1 => Effect::suspend(|| inner),
                _ => Effect::<_, u8>::fail(0).or_else(inner),
            };
            outer.map(|n| n + 1)
        })
    });
}

#[test]
fn async_blocks_that_await_each_other() {
    runs_and_is_interrupted_and_dropped(|core| {
        wrapped(core, |_, inner| Effect::new(async { Ok(inner.await? + 1) }))
    });
}

#[test]
fn fibers_nested_in_each_other() {
    runs_and_is_interrupted_and_dropped(|core| {
        wrapped(core, |_, inner| inner.fork().flat_map(Fiber::join).map(|n| n + 1))
    });
}

#[test]
fn fibers_that_join_each_other_in_a_row() {
    runs_and_is_interrupted_and_dropped(|core| {
        Effect::new(async {
            let last = (0..DEPTH).fold(fork(core), |before, _| fork(before.join().map(|n| n + 1)));
            last.join().await
        })
    });
}

#[test]
fn a_tail_recursive_loop_runs_in_constant_memory() {
    fn count_down(left: u64) -> Effect<u64> {
        match left {
            0 => Effect::succeed(0),
            _ => Effect::sync(move || left - 1).flat_map(count_down),
        }
    }
    async fn await_each() -> Result<u64, Infallible> {
        for _ in 0..DEPTH / 10 {
            Effect::<_>::from_future(fibrant::yield_now()).await?;
        }
        Ok(0)
    }
    watchdog(|| {
        let runtime = TestRuntime::new(0);
        let heap = allocation_counter::measure(|| {
            assert_eq!(runtime.block_on(count_down(DEPTH).zip(await_each())), Ok((0, 0)));
        });
        assert!(heap.bytes_max < 16 << 10, "{heap:?}");
    });
}
