//! Nothing is allocated for a message once buffers and lists have grown to their working size.

use fibrant::channel::{self, Receiver, Sender};
use fibrant::select::select;
use fibrant::sync::{Hub, Mutex, Semaphore};
use fibrant::testing::TestRuntime;
use fibrant::{Effect, sleep, yield_now};
use futures::StreamExt;

use crate::support::{HOUR, watchdog};

const MESSAGES: usize = 4000;

/// Runs each effect as a fiber. Set-up and growth may allocate, but that is a small constant.
#[track_caller]
fn assert_steady(fibers: impl IntoIterator<Item = Effect<()>>) {
    let all = Effect::all(Vec::from_iter(fibers));
    let allocations = watchdog(|| {
        let runtime = TestRuntime::new(0);
        allocation_counter::measure(|| drop(runtime.block_on(all).unwrap())).count_total
    });
    assert!(allocations < 100, "{allocations} allocations for {MESSAGES} messages");
}

fn sending(tx: Sender<usize>) -> Effect<()> {
    Effect::from_future(async move {
        for n in 0..MESSAGES {
            tx.send(n).await.unwrap();
        }
    })
}

fn receiving(rx: Receiver<usize>) -> Effect<()> {
    Effect::from_future(async move { while rx.recv().await.is_some() {} })
}

#[test]
fn sending_and_receiving_allocate_nothing() {
    for capacity in [0, 1, 16, usize::MAX] {
        let (tx, rx) = channel::bounded(capacity);
        assert_steady([sending(tx.clone()), sending(tx), receiving(rx.clone()), receiving(rx)]);
    }
}

#[test]
fn streams_and_batches_allocate_nothing() {
    let (tx, rx) = channel::bounded(2);
    let [one, two] = [(); 2].map(|()| Effect::from_future(rx.clone().for_each(|_| async {})));
    let batches = Effect::from_future(async move {
        let mut batch = Vec::new();
        while rx.recv_many(&mut batch, 4).await > 0 {
            batch.clear();
        }
    });
    assert_steady([sending(tx), one, two, batches]);
}

#[test]
fn selects_on_both_sides_allocate_nothing() {
    let ((a_tx, a_rx), (b_tx, b_rx)) = (channel::rendezvous(), channel::rendezvous());
    let sides = [(a_tx, b_rx), (b_tx, a_rx)].map(|(tx, rx)| {
        Effect::from_future(async move {
            for n in 0..MESSAGES {
                select((tx.send(n), rx.recv(), sleep(HOUR))).await;
            }
        })
    });
    assert_steady(sides);
}

#[test]
fn publishing_allocates_nothing() {
    let hub = Hub::new(2);
    let [one, two] = [(); 2].map(|()| receiving(hub.subscribe()));
    let publishing = Effect::from_future(async move {
        for n in 0..MESSAGES {
            hub.publish(n).await.unwrap();
        }
    });
    assert_steady([publishing, one, two]);
}

#[test]
fn contended_locks_and_permits_allocate_nothing() {
    let shared = std::sync::Arc::new((Semaphore::new(2), Mutex::new(())));
    assert_steady([(); 3].map(|()| {
        let shared = std::sync::Arc::clone(&shared);
        Effect::from_future(async move {
            for _ in 0..MESSAGES {
                let _held = (shared.0.acquire(1).await, shared.1.lock().await);
                yield_now().await;
            }
        })
    }));
}
