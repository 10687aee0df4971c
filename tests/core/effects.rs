//! Building effects, sequencing them, and handling their failures.

use std::convert::Infallible;

use fibrant::testing::TestRuntime;
use fibrant::{Cause, Effect, Exit, FiberHandle, Reason};

use crate::support::{Log, on_every_host, run};

type Fallible<A> = Effect<A, &'static str>;

fn two_failures() -> Fallible<u8> {
    Effect::from_exit(Err(Cause::fail("first").then(Cause::fail("second"))))
}

#[test]
fn building_and_dropping_an_effect_runs_nothing() {
    let log = Log::default();
    let noting = |event: &'static str| {
        let log = log.clone();
        move || log.push(event)
    };
    let (suspended, block, registered, blocked) =
        (noting("suspend"), noting("block"), noting("register"), noting("blocking"));
    let effect = Effect::suspend(move || Effect::succeed(suspended()))
        .zip(async move { Ok(block()) })
        .zip_par(Effect::async_callback(move |_: fibrant::Callback<()>| registered()))
        .zip(Effect::blocking(move |_| Ok(blocked())))
        .zip(log.note("sync"))
        .ensuring(log.note("finalizer"))
        .fork();
    drop(effect.into_future());
    assert_eq!(log.take(), [""; 0]);
}

#[test]
fn values_flow_through_combinators_in_order() {
    on_every_host(|| async {
        let log = Log::default();
        let (tapped, each) = (log.clone(), log.clone());
        let Ok(value) = Effect::succeed(1)
            .map(|n| n + 1)
            .tap(move |n| tapped.note_later(format!("saw {n}")))
            .flat_map(|n| async move { Ok(Effect::sync(move || n * 10)) })
            .flatten()
            .zip(Effect::for_each(0..2, move |n| each.note_later(format!("item {n}"))))
            .await;
        assert_eq!(value, (20, vec![(), ()]));
        assert_eq!(log.take(), ["saw 2", "item 0", "item 1"]);
    });
}

#[test]
fn a_failure_skips_every_later_step() {
    on_every_host(|| async {
        let log = Log::default();
        let seen = log.clone();
        let items = Effect::for_each(0..5, move |n| {
            seen.push(n.to_string());
            Effect::from_result(if n == 1 { Err("bad") } else { Ok(n) })
        });
        assert_eq!(items.zip(log.note("after").widen()).await, Err("bad"));
        assert_eq!(log.take(), ["0", "1"]);
    });
}

#[test]
fn handlers_and_conversions_see_the_error() {
    let failing = || Fallible::<usize>::fail("four");
    assert_eq!(run(failing().recover(str::len)), Ok(4));
    assert_eq!(run(failing().or_else(Effect::<_>::succeed(7))), Ok(7));
    assert_eq!(run(failing().fold(str::len, |_| 0)), Ok(4));
    assert_eq!(run(failing().fold_cause(|cause| cause.reasons().len(), |_| 0)), Ok(1));
    assert_eq!(run(failing().ignore()), Ok(()));
    assert_eq!(run(failing().exit()), Ok(Err(Cause::fail("four"))));
    assert_eq!(run(failing().err_into::<String>()), Err(Cause::fail("four".to_owned())));
    assert_eq!(run(two_failures().map_err(str::len)), Err(Cause::fail(5).then(Cause::fail(6))));
    assert_eq!(run(two_failures().sandbox().unsandbox()), run(two_failures()));
    assert_eq!(run(failing().or_die()).unwrap_err().defect().unwrap().message(), "\"four\"");
}

#[test]
fn a_typed_handler_and_await_get_the_first_failure_and_the_rest_count_as_handled() {
    on_every_host(|| async {
        assert_eq!(two_failures().await, Err("first"));
        assert_eq!(two_failures().catch_all(|error| Effect::fail(error.len())).await, Err(5));
    });
}

#[test]
fn a_typed_handler_is_skipped_when_the_cause_holds_a_defect() {
    let broken = || Fallible::<u8>::fail("error").ensuring(Effect::die("defect"));
    let cause = run(broken().recover(|_| 0)).unwrap_err();
    assert!(matches!(cause.reasons(), [Reason::Fail("error"), Reason::Die(_)]));
    assert_eq!(run(broken().catch_cause(|_| Effect::<_>::succeed(1))), Ok(1));
}

#[test]
fn the_error_of_a_skipped_handler_that_would_have_changed_its_type_is_reported_once() {
    let runtime = TestRuntime::new(0);
    let broken = Fallible::<u8>::fail("lost").ensuring(Effect::die("defect"));
    let cause = runtime.block_on(broken.catch_all(|_| Effect::<_>::succeed(0))).unwrap_err();
    assert!(matches!(cause.reasons(), [Reason::Die(_)]));
    let [lost] = &runtime.take_unobserved()[..] else { panic!("not reported once") };
    assert_eq!(lost.cause().failure().unwrap(), "\"lost\"");
}

#[test]
fn no_handler_runs_while_the_fiber_is_interrupted_and_unmasked() {
    let fail_interrupted = || {
        Fallible::<u8>::attempt(|| {
            FiberHandle::current().unwrap().interrupt();
            Err("error")
        })
    };
    let handled =
        [fail_interrupted().recover(|_| 1), fail_interrupted().catch_cause(|_| async { Ok(1) })];
    for effect in handled {
        let cause = run(effect).unwrap_err();
        assert!(matches!(cause.reasons(), [Reason::Fail("error"), Reason::Interrupt(_)]));
    }
    assert_eq!(run(fail_interrupted().recover(|_| 1).uninterruptible()), Ok(1));
}

#[test]
fn a_failing_finalizer_joins_the_cause_and_turns_success_into_failure() {
    let exit = run(Effect::<_>::succeed(1).ensuring(Effect::die("cleanup")));
    assert_eq!(exit.unwrap_err().defect().unwrap().message(), "cleanup");
}

#[test]
fn on_exit_sees_the_exit_and_on_interrupt_only_interruption() {
    let log = Log::default();
    for exit in [Ok(1), Err(Cause::fail("error")), Err(Cause::interrupt())] {
        let (seen, expected) = (log.clone(), exit.clone());
        let effect = Effect::from_exit(exit)
            .on_interrupt(log.note("interrupted"))
            .on_exit(move |exit| seen.note(format!("{:?}", fibrant::Outcome::of(exit))));
        assert_eq!(run(effect), expected);
    }
    assert_eq!(log.take(), ["Succeeded", "Failed", "interrupted", "Interrupted"]);
}

#[test]
fn a_cause_prints_each_reason_and_where_its_effect_was_built() {
    let line = line!() + 1;
    let effect = Fallible::<()>::fail("disk full").ensuring(Effect::sync(|| panic!("no {}", 7)));
    let text = run(effect.named("saver")).unwrap_err().to_string();
    let built_at = format!("defect: no 7 (in the effect built at {}:{line}:", file!());
    for part in ["2 reasons", "1. disk full", &built_at, "\"saver\""] {
        assert!(text.contains(part), "{part:?} is not in {text}");
    }
}

#[test]
fn the_core_types_cross_threads() {
    fn is_shareable<T: Clone + Send + Sync>() {}
    fn is_future<T: Future<Output = Exit<std::cell::Cell<u8>>> + Send + Unpin>() {}
    is_shareable::<Cause<String>>();
    is_shareable::<fibrant::Callback<std::cell::Cell<u8>, Infallible>>();
    is_shareable::<(fibrant::Handle, FiberHandle, fibrant::Scope, fibrant::AbortSignal)>();
    is_future::<fibrant::Fiber<std::cell::Cell<u8>>>();
    assert_eq!(size_of::<Effect<u64>>(), 2 * size_of::<usize>() + size_of::<u64>());
}
