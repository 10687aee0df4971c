//! A `block_on` that holds the only thread of another executor is reported, and goes on waiting.

use std::process::ExitCode;

use fibrant::Effect;

use crate::child::{Child, in_child, wait_for_stdin_to_close};
use crate::support::workers;

/// Blocks until the test has seen the report.
fn stall() -> ExitCode {
    let wait = Effect::<()>::sync(wait_for_stdin_to_close);
    workers(1).block_on(wait).unwrap();
    ExitCode::SUCCESS
}

fn is_reported_once(child: Child) {
    let report = child.error_line();
    assert!(report.contains("has blocked the only thread") && report.contains(file!()), "{report}");
    child.close_stdin();
    let ended = child.wait();
    assert!(ended.status.success() && ended.stderr.is_empty(), "{ended:?}");
}

#[test]
fn on_the_only_worker_of_another_runtime() {
    in_child(|| workers(1).block_on(Effect::<_>::sync(stall)).unwrap(), is_reported_once);
}

#[cfg(feature = "tokio")]
#[test]
fn in_a_task_of_current_thread_tokio() {
    let program = || {
        let tokio = tokio::runtime::Builder::new_current_thread().build().unwrap();
        tokio.block_on(tokio.spawn(async { stall() })).unwrap()
    };
    in_child(program, is_reported_once);
}
