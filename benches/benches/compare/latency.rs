//! How late a fiber runs while the workers are busy, and what an idle runtime burns.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fibrant_bench::figure::p99;

use crate::peers::{Host, Item, Peer, Receiver, Sender};
use crate::suite::cpu_time;

const SAMPLES: usize = 1000;

/// Set when the load is to stop.
pub type IsOver = Arc<AtomicBool>;

/// Works for 10 µs at a time, and yields in between.
pub async fn polite_load<P: Peer>(_: P, is_over: IsOver) {
    while !is_over.load(Ordering::Relaxed) {
        let start = Instant::now();
        while start.elapsed() < Duration::from_micros(10) {}
        P::yield_now().await;
    }
}

/// Is always ready, so that only the runtime's budget makes it yield.
pub async fn greedy_load<P: Peer>(_: P, is_over: IsOver) {
    let (outbox, mut inbox) = P::bounded(1);
    while !is_over.load(Ordering::Relaxed) {
        outbox.put(()).await;
        inbox.take().await;
    }
}

/// Runs `probe` beside sixteen fibers of `load`.
fn p99_under<H: Host, F: Future<Output = ()> + Item>(
    host: &H,
    load: fn(H::Peer, IsOver) -> F,
    probe: impl FnOnce() -> Vec<Duration>,
) -> Duration {
    let is_over = IsOver::default();
    let load: Vec<_> =
        (0..16).map(|_| host.submit(load(host.peer(), Arc::clone(&is_over)))).collect();
    let delays = probe();
    is_over.store(true, Ordering::Relaxed);
    load.into_iter().for_each(futures_lite::future::block_on);
    assert_eq!(delays.len(), SAMPLES);
    p99(delays)
}

/// From a send on an outside thread to the receiver running.
pub fn wake_up<H: Host, F: Future<Output = ()> + Item>(
    host: &H,
    load: fn(H::Peer, IsOver) -> F,
) -> Duration {
    p99_under(host, load, || {
        let (outbox, mut inbox) = H::Peer::unbounded::<Instant>();
        let receiver = host.submit(async move {
            let mut delays = Vec::new();
            while let Some(sent) = inbox.take().await {
                delays.push(sent.elapsed());
            }
            delays
        });
        for _ in 0..SAMPLES {
            std::thread::sleep(Duration::from_micros(500));
            outbox.put_now(Instant::now());
        }
        drop(outbox);
        futures_lite::future::block_on(receiver)
    })
}

/// From the end of a sleep of a millisecond to its fiber running.
pub fn timer_lateness<H: Host>(host: &H) -> Duration {
    const NAP: Duration = Duration::from_millis(1);
    p99_under(host, polite_load, || {
        host.run(async {
            let mut delays = Vec::new();
            for _ in 0..SAMPLES {
                let start = Instant::now();
                H::Peer::sleep(NAP).await;
                delays.push(start.elapsed() - NAP);
            }
            delays
        })
    })
}

/// The CPU time that the process takes in one second, which includes waking this thread.
pub fn idle_cpu() -> Duration {
    std::thread::sleep(Duration::from_millis(200));
    let before = cpu_time();
    std::thread::sleep(Duration::from_secs(1));
    cpu_time() - before
}
