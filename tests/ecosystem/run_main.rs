//! What a program prints and returns when its effect ends by itself.

use std::process::ExitCode;

use fibrant::{Cause, Effect, Runtime, run_main};

use crate::child::in_child;
use crate::fixtures::started;
use crate::support::MILLI;

/// Prints `line` after a wait.
pub fn print_later(line: &'static str) -> Effect<()> {
    Effect::sync(move || println!("{line}")).delay(20 * MILLI)
}

fn assert_ends(
    program: fn() -> ExitCode,
    code: i32,
    stdout: &'static [&str],
    stderr: &'static str,
) {
    in_child(program, move |child| {
        let ended = child.wait();
        assert_eq!(ended.status.code(), Some(code), "{ended:?}");
        assert_eq!(ended.stdout, stdout);
        assert!(ended.stderr.contains(stderr), "{ended:?}");
        assert_eq!(ended.stderr.is_empty(), stderr.is_empty(), "{ended:?}");
    });
}

#[test]
fn success_is_silent() {
    assert_ends(|| run_main(Effect::<()>::unit()), 0, &[], "");
}

#[test]
fn the_value_can_choose_the_code() {
    assert_ends(|| run_main(Effect::<_>::succeed(ExitCode::from(7))), 7, &[], "");
}

#[test]
fn a_failure_is_printed_and_gives_1() {
    let program = || run_main(Effect::<(), _>::fail("no disk").ensuring(print_later("cleaned")));
    assert_ends(program, 1, &["cleaned"], "error: failure: \"no disk\"");
}

#[test]
fn a_defect_is_printed_and_gives_101() {
    let program =
        || run_main(Effect::<()>::sync(|| panic!("boom")).ensuring(print_later("cleaned")));
    assert_ends(program, 101, &["cleaned"], "error: defect: boom");
}

#[test]
fn an_interruption_from_within_says_where_and_gives_130() {
    let program = || run_main(Effect::<()>::from_exit(Err(Cause::interrupt())));
    assert_ends(program, 130, &[], file!());
}

#[test]
fn daemons_clean_up_before_the_exit() {
    let program =
        || run_main(Effect::<()>::never().ensuring(print_later("daemon")).fork_daemon().map(drop));
    assert_ends(program, 0, &["daemon"], "");
}

#[test]
fn dropped_effects_clean_up_before_the_exit() {
    let program = || {
        drop(started(Effect::<()>::never().ensuring(print_later("dropped"))));
        run_main(Effect::<()>::unit())
    };
    assert_ends(program, 0, &["dropped"], "");
}

#[test]
fn cleanup_that_never_ends_is_given_up_aloud() {
    let program = || {
        drop(started(Effect::<()>::never().ensuring(Effect::never())));
        Runtime::builder().shutdown_grace(MILLI).build().unwrap().run_main(Effect::<()>::unit())
    };
    assert_ends(program, 0, &[], "exiting before the cleanup of dropped effects has ended");
}

#[cfg(feature = "tokio")]
#[test]
fn cleanup_under_way_keeps_the_runtimes_tokio() {
    let program = || {
        let runtime = Runtime::builder().enable_tokio().build().unwrap();
        runtime.run_main(async {
            let (timer, print) = (tokio::time::sleep(50 * MILLI), print_later("dropped"));
            let effect =
                Effect::<()>::never().ensuring(Effect::from_future(timer).flat_map(|()| print));
            tokio::spawn(async { drop(started(effect)) }).await
        })
    };
    assert_ends(program, 0, &["dropped"], "");
}
