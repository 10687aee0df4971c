//! Effects and hosts that several topics use.

use std::fmt::Debug;
use std::thread;

use fibrant::sync::Latch;
use fibrant::{Effect, EffectFuture, fork, sleep};

use crate::support::polling::park;
use crate::support::{Log, MILLI, watchdog};

/// What a [`family`] logs when it is interrupted.
pub const CLEANED_IN_ORDER: [&str; 3] = ["body", "child", "resource"];

/// A resource and a forked child that never end, all with finalizers that wait. The latch opens once
/// the child runs.
pub fn family(log: &Log) -> (Effect<()>, Latch) {
    let slowly = |event| log.note(event).delay(MILLI);
    let [body, child, resource] = CLEANED_IN_ORDER.map(slowly);
    let started = Latch::new(1);
    let starting = started.clone();
    let parent = Effect::new(async move {
        fork(hang_after(&starting).ensuring(child));
        Effect::never().await
    });
    let family = Effect::scoped(|scope| {
        scope.defer(resource);
        parent.ensuring(body)
    });
    (family, started)
}

/// Counts `started` down, and never ends.
pub fn hang_after(started: &Latch) -> Effect<()> {
    let started = started.clone();
    Effect::sync(move || started.count_down()).flat_map(|()| Effect::never())
}

/// Runs `effect` up to its first wait.
pub fn started<E: Debug + Send + 'static>(effect: Effect<(), E>) -> EffectFuture<(), E> {
    park(effect.into_future()).future
}

/// Waits for what the operating system or another library gives no event for.
pub async fn eventually(mut condition: impl FnMut() -> bool) {
    while !condition() {
        sleep(MILLI).await;
    }
}

/// The name of this thread.
pub fn thread_name() -> String {
    thread::current().name().unwrap_or_default().to_owned()
}

/// Calls `test` with a current-thread tokio runtime, and then a multi-thread one with one worker.
pub fn on_both_tokios(test: impl Fn(tokio::runtime::Runtime) + Send + 'static) {
    use tokio::runtime::Builder;

    watchdog(move || {
        test(Builder::new_current_thread().enable_all().build().unwrap());
        test(Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap());
    });
}

/// The number of threads in this process.
#[cfg(target_os = "linux")]
pub fn thread_count() -> usize {
    std::fs::read_dir("/proc/self/task").unwrap().count()
}
