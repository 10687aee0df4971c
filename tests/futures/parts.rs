//! Small effects and steps that these tests share.

use std::future::pending;

use fibrant::{Effect, Fiber, fork};

use crate::support::{Log, yield_times};

tokio::task_local!(pub static REQUEST: u32);

pub fn plain<A: Send + 'static>(body: impl Future<Output = A> + Send + 'static) -> Effect<A> {
    Effect::from_future(body)
}

/// Records "waiting", and then waits for ever.
pub fn hang(log: &Log) -> Effect<()> {
    log.note("waiting").flat_map(|()| Effect::never())
}

/// [`hang`] as a plain future.
pub async fn hang_plainly<T>(log: &Log) -> T {
    log.push("waiting");
    pending().await
}

/// Records `event` after a wait, as real cleanup does.
pub async fn note_later(log: &Log, event: &str) {
    yield_times(3).await;
    log.push(event);
}

/// Forks `body`, and lets it run until it has recorded "waiting".
pub async fn fork_waiting<A: Send + 'static>(
    log: &Log,
    body: impl Future<Output = A> + Send + 'static,
) -> Fiber<A> {
    let fiber = fork(plain(body));
    log.wait_for("waiting").await;
    fiber
}

/// Interrupts `body` once it has recorded "waiting", and checks that nothing else went wrong.
pub async fn interrupt_waiting(log: &Log, body: impl Future<Output = ()> + Send + 'static) {
    let exit = fork_waiting(log, body).await.interrupt().await;
    assert!(exit.as_ref().is_err_and(|cause| cause.is_interrupted_only()), "{exit:?}");
}

/// Polls `future` until `is_over` holds, and then drops it, as a lost `select!` does.
pub async fn lose(future: impl IntoFuture, is_over: impl FnMut() -> bool) {
    tokio::select! {
        biased;
        _ = future.into_future() => unreachable!(),
        () = crate::support::yield_until(is_over) => {}
    }
}

/// Runs `body` in a plain task on each flavour of tokio.
pub fn in_tokio_tasks<F: Future<Output = ()> + Send + 'static>(body: fn() -> F) {
    use tokio::runtime::Builder;

    crate::support::watchdog(move || {
        for mut builder in [Builder::new_current_thread(), Builder::new_multi_thread()] {
            let tokio = builder.worker_threads(2).enable_all().build().unwrap();
            tokio.block_on(tokio.spawn(body())).unwrap();
        }
    });
}

/// The same, and under a plain `block_on`.
pub fn outside_fibers<F: Future<Output = ()> + Send + 'static>(body: fn() -> F) {
    in_tokio_tasks(body);
    crate::support::watchdog(move || futures::executor::block_on(body()));
}

/// Runs `body` in a fiber on every host, and outside any fiber.
pub fn anywhere<F: Future<Output = ()> + Send + 'static>(body: fn() -> F) {
    crate::support::on_every_host(body);
    outside_fibers(body);
}
