//! Workloads whose tasks compute, so that a second core is worth having.

use std::hint::black_box;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use fibrant::{Effect, Runtime};

use crate::peers::{Peer, Receiver, Sender};
use crate::scheduling::{sum, sum_below};

/// The microseconds of work in one run of a workload.
const TOTAL: u64 = 40_000;
const CPU_ITEMS: u64 = 200;
const CPU_ITEM_MICROS: u64 = 300;

/// Taken from the fastest of several tries, which is the one that was not disturbed.
static ROUNDS_PER_MICRO: LazyLock<u64> = LazyLock::new(|| {
    let time = |_| {
        let start = Instant::now();
        churn(100_000);
        start.elapsed().as_nanos() as u64
    };
    100_000 * 1000 / (0..50).map(time).min().unwrap()
});

#[inline(never)]
fn churn(rounds: u64) {
    black_box(
        (0..rounds).fold(black_box(1_u64), |state, _| (state ^ (state >> 7)).wrapping_mul(5)),
    );
}

/// Gives `value` back after a fixed amount of work, so that time off the core does not count as work.
fn work(micros: u64, value: u64) -> u64 {
    churn(micros * *ROUNDS_PER_MICRO);
    value
}

/// Two stages that each work for `micros` on an item, joined by a channel of eight.
pub async fn pipeline<P: Peer>(peer: P, micros: u64) -> u64 {
    let (items, mut total) = (TOTAL / micros / 2, 0);
    let (outbox, mut inbox) = P::bounded(8);
    peer.detach(async move {
        for item in 0..items {
            outbox.put(work(micros, item)).await;
        }
    });
    while let Some(item) = inbox.take().await {
        total += work(micros, item);
    }
    assert_eq!(total, sum_below(items));
    items
}

pub async fn fork_half<P: Peer>(peer: P, micros: u64) -> u64 {
    for round in 0..TOTAL / micros {
        let half = peer.spawn(async move { work(micros / 2, round) });
        assert_eq!(work(micros / 2, 1) + half.await, round + 1);
    }
    TOTAL / micros
}

pub async fn fork_four<P: Peer>(peer: P, micros: u64) -> u64 {
    for round in 0..TOTAL / micros {
        let parts = (0..4).map(|_| peer.spawn(async move { work(micros / 4, round) }));
        assert_eq!(sum(parts.collect()).await, 4 * round);
    }
    TOTAL / micros
}

pub fn for_each_par(runtime: &Runtime) -> u64 {
    let each = |item| Effect::<_>::sync(move || work(CPU_ITEM_MICROS, item));
    let values = runtime.block_on(Effect::for_each_par(0..CPU_ITEMS, each)).unwrap();
    assert!(values.into_iter().eq(0..CPU_ITEMS));
    CPU_ITEMS
}

/// What two cores can do with no runtime at all.
pub fn on_two_threads() -> u64 {
    let next = AtomicU64::new(0);
    let share = || {
        let items = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        items
            .take_while(|item| *item < CPU_ITEMS)
            .map(|item| work(CPU_ITEM_MICROS, item))
            .sum::<u64>()
    };
    let total = std::thread::scope(|threads| {
        let other = threads.spawn(share);
        share() + other.join().unwrap()
    });
    assert_eq!(total, sum_below(CPU_ITEMS));
    CPU_ITEMS
}
