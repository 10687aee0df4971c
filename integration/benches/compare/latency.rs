//! How late a fiber runs while the workers are busy, and what an idle runtime burns.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::peers::{Host, Peer, Receiver, Sender};

const SAMPLES: usize = 2000;

/// Runs `probe` beside sixteen fibers that each work for 10 µs and then yield.
fn p99_under_load<H: Host>(host: &H, probe: impl FnOnce() -> Vec<Duration>) -> Duration {
    let is_over = Arc::new(AtomicBool::new(false));
    let worker = |is_over: Arc<AtomicBool>| async move {
        while !is_over.load(Ordering::Relaxed) {
            let start = Instant::now();
            while start.elapsed() < Duration::from_micros(10) {}
            H::Peer::yield_now().await;
        }
    };
    let load: Vec<_> = (0..16).map(|_| host.submit(worker(Arc::clone(&is_over)))).collect();
    let mut delays = probe();
    is_over.store(true, Ordering::Relaxed);
    load.into_iter().for_each(futures_lite::future::block_on);
    assert_eq!(delays.len(), SAMPLES);
    delays.sort();
    delays[SAMPLES * 99 / 100]
}

/// From a send on an outside thread to the receiver running.
pub fn wake_up<H: Host>(host: &H) -> Duration {
    p99_under_load(host, || {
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
    p99_under_load(host, || {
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

/// The CPU time that the process's other threads take in one second. It needs Linux.
pub fn idle_cpu() -> Option<Duration> {
    let spent = || {
        let this = std::fs::read_link("/proc/thread-self").ok()?;
        let threads = std::fs::read_dir("/proc/self/task").ok()?.flatten();
        let others = threads.filter(|thread| this.file_name() != Some(&thread.file_name()));
        let nanos = others.map(|thread| {
            let counts = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
            counts.split(' ').next()?.parse::<u64>().ok()
        });
        nanos.sum::<Option<u64>>().map(Duration::from_nanos)
    };
    std::thread::sleep(Duration::from_millis(100));
    let before = spent()?;
    std::thread::sleep(Duration::from_secs(1));
    spent()?.checked_sub(before)
}
