//! A panic anywhere in user code becomes a defect, and cleanup goes on.

use fibrant::testing::TestRuntime;
use fibrant::{Effect, Reason, Runtime, fork, yield_now};

use crate::support::{Log, on_every_host, run, watchdog};

struct Bomb;

impl Drop for Bomb {
    fn drop(&mut self) {
        boom();
    }
}

/// Panics without the hook's output.
fn boom() {
    std::panic::resume_unwind(Box::new("boom"));
}

fn holding(bomb: Bomb) -> Effect<()> {
    Effect::sync(move || std::mem::forget(bomb))
}

fn places() -> Vec<(&'static str, Effect<()>)> {
    vec![
        ("sync", Effect::sync(boom)),
        ("suspend", Effect::suspend(|| Effect::succeed(boom()))),
        ("map", Effect::unit().map(|()| boom())),
        ("map_err", Effect::<(), _>::fail(1).map_err(|_| boom()).ignore()),
        ("handler", Effect::fail(1).catch_all(|_| Effect::succeed(boom()))),
        ("future", Effect::from_future(async { boom() })),
        (
            "future, after a wait",
            Effect::<_>::from_future(yield_now()).zip(async { Ok(boom()) }).ignore(),
        ),
        ("awaited effect", Effect::new(async { Effect::sync(boom).await })),
        ("registration", Effect::async_callback(|_| boom())),
        ("blocking", Effect::blocking(|_| Ok(boom()))),
        ("finalizer", Effect::unit().ensuring(Effect::sync(boom))),
        ("on_exit", Effect::unit().on_exit(|_| Effect::succeed(boom()))),
        ("mask", Effect::uninterruptible_mask(|_| Effect::succeed(boom()))),
        ("unused handler's destructor", Effect::<(), u8>::unit().or_else(holding(Bomb))),
        ("unused finalizer's destructor", Effect::unit().on_interrupt(holding(Bomb))),
        ("dropped value's destructor", Effect::<_>::succeed(Bomb).map(drop)),
        ("joined child", Effect::sync(boom).fork().flat_map(|child| child.join())),
    ]
}

#[test]
fn a_panic_in_any_user_code_is_a_defect_and_finalizers_run() {
    on_every_host(|| async {
        for (place, effect) in places() {
            let log = Log::default();
            let exit = fork(effect.ensuring(log.note_later("finalizer"))).await;
            let cause = exit.expect_err(place);
            assert!(matches!(cause.reasons(), [Reason::Die(defect)] if defect.message() == "boom"));
            assert_eq!(log.take(), ["finalizer"], "{place}");
        }
    });
}

#[test]
fn the_middle_finalizer_of_three_panics_and_the_others_run() {
    on_every_host(|| async {
        let log = Log::default();
        let effect = Effect::<()>::never()
            .ensuring(log.note_later("inner"))
            .ensuring(Effect::sync(boom))
            .ensuring(log.note_later("outer"));
        let cause = fork(effect).interrupt().await.unwrap_err();
        assert!(matches!(cause.reasons(), [Reason::Interrupt(_), Reason::Die(_)]));
        assert_eq!(log.take(), ["inner", "outer"]);
    });
}

#[test]
fn a_destructor_that_panics_as_its_block_is_interrupted_joins_the_cause() {
    on_every_host(|| async {
        let log = Log::default();
        let started = log.clone();
        let child = fork(async move {
            let _bomb = Bomb;
            started.push("started");
            Effect::<()>::never().await
        });
        log.wait_for("started").await;
        let cause = child.interrupt().await.unwrap_err();
        assert!(matches!(cause.reasons(), [Reason::Interrupt(_), Reason::Die(_)]));
    });
}

#[test]
fn a_panic_in_the_destructor_of_an_unread_value_is_reported() {
    for is_dropped_first in [false, true] {
        let runtime = TestRuntime::new(0);
        let mut fiber = Some(runtime.spawn(Effect::<_>::sync(|| Bomb)));
        fiber.take_if(|_| is_dropped_first);
        runtime.run_until_idle();
        drop(fiber);
        assert_eq!(runtime.take_unobserved().len(), 1);
    }
}

#[test]
fn a_panic_that_is_not_text_still_says_what_it_was() {
    let exit = run(Effect::<()>::sync(|| std::panic::resume_unwind(Box::new(7))));
    assert!(exit.unwrap_err().defect().unwrap().message().contains("not text"));
}

#[test]
fn the_only_worker_outlives_a_panic_in_a_fiber_and_then_in_the_hook() {
    watchdog(|| {
        let (reported, reports) = std::sync::mpsc::channel();
        let builder = Runtime::builder().workers(1).on_unobserved(move |_| {
            reported.send(()).unwrap();
            boom();
        });
        let runtime = builder.build().unwrap();
        let doomed = Effect::<()>::sync(boom);
        runtime.block_on(doomed.fork_daemon().map(drop)).unwrap();
        reports.recv().unwrap();
        assert_eq!(runtime.block_on(Effect::<_>::sync(|| 1)), Ok(1));
    });
}
