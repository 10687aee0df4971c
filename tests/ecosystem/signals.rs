//! Real signals to a program under `run_main`.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitCode;

use fibrant::{Effect, run_main};

use crate::child::{Child, in_child, wait_for_stdin_to_close};
use crate::run_main::print_later;

/// Runs until it is interrupted, and then cleans up until its stdin is closed.
fn server() -> ExitCode {
    let cleanup = Effect::blocking(|_| {
        println!("cleaning");
        wait_for_stdin_to_close();
        Ok(())
    });
    let serve = Effect::<()>::sync(|| println!("ready")).flat_map(|()| Effect::<()>::never());
    run_main(serve.ensuring(cleanup).ensuring(print_later("cleaned")))
}

fn begin_cleanup(child: &mut Child, signal: &str) {
    assert_eq!(child.line(), "ready");
    child.signal(signal);
    assert_eq!(child.line(), "cleaning");
}

fn assert_cleans_up(child: Child, code: i32, stderr: &str) {
    child.close_stdin();
    let ended = child.wait();
    assert_eq!((ended.status.code(), &*ended.stderr), (Some(code), stderr));
    assert_eq!(ended.stdout, ["cleaned"]);
}

#[test]
fn ctrl_c_waits_for_finalizers_and_gives_130() {
    in_child(server, |mut child| {
        begin_cleanup(&mut child, "INT");
        assert_cleans_up(child, 130, "interrupted\n");
    });
}

#[test]
fn sigterm_waits_for_finalizers_and_gives_143() {
    in_child(server, |mut child| {
        begin_cleanup(&mut child, "TERM");
        assert_cleans_up(child, 143, "interrupted\n");
    });
}

#[test]
fn a_second_ctrl_c_exits_at_once() {
    in_child(server, |mut child| {
        begin_cleanup(&mut child, "INT");
        child.signal("INT");
        let ended = child.wait();
        assert_eq!((ended.status.code(), ended.stdout), (Some(130), vec![]));
    });
}

#[test]
fn a_repeated_sigterm_does_not_cut_the_cleanup_short() {
    in_child(server, |mut child| {
        begin_cleanup(&mut child, "TERM");
        child.signal("TERM");
        assert_cleans_up(child, 143, "interrupted\n");
    });
}

#[test]
fn a_closed_stderr_does_not_change_the_code() {
    in_child(server, |mut child| {
        child.close_stderr();
        begin_cleanup(&mut child, "INT");
        assert_cleans_up(child, 130, "");
    });
}

#[test]
fn a_finalizer_that_dies_after_a_signal_is_printed() {
    let program = || {
        let serve = print_later("ready").flat_map(|()| Effect::<()>::never());
        run_main(serve.ensuring(Effect::die("boom")))
    };
    in_child(program, |mut child| {
        assert_eq!(child.line(), "ready");
        child.signal("TERM");
        let ended = child.wait();
        assert_eq!(ended.status.code(), Some(101));
        assert!(ended.stderr.contains("defect: boom"), "{ended:?}");
    });
}

#[test]
fn afterwards_signals_have_their_default_action() {
    let program = || {
        let code = run_main(Effect::<()>::unit());
        println!("returned");
        wait_for_stdin_to_close();
        code
    };
    in_child(program, |mut child| {
        assert_eq!(child.line(), "returned");
        child.signal("TERM");
        assert_eq!(child.wait().status.signal(), Some(15));
    });
}
