//! How `future::for_each_n` shares its turns among its bodies.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::Poll;

use fibrant::sync::{Latch, Mutex};
use fibrant::{Effect, future};
use futures::executor::block_on;
use tokio::task::coop::consume_budget;

use crate::support::{run, watchdog, yield_times};

/// A step that waits for budget, and is not excused after one refusal.
async fn spend(on_tokio: bool) -> Result<(), ()> {
    if on_tokio {
        consume_budget().await;
        return Ok(());
    }
    future::for_each_n([(); 4], 4, async |()| Ok(())).await.map(drop)
}

#[test]
fn saturated_bodies_do_not_starve_the_others() {
    /// One body needs a little budget, and all the others use what they can until it has had that.
    async fn starve(bodies: usize, victim: usize, on_tokio: bool) {
        let is_over = &AtomicBool::new(false);
        let all = future::for_each_n(0..bodies, bodies, |index| async move {
            while index != victim && !is_over.load(SeqCst) {
                if on_tokio { consume_budget().await } else { Effect::<()>::unit().await.unwrap() }
            }
            spend(on_tokio).await?;
            is_over.store(true, SeqCst);
            Ok::<_, ()>(())
        });
        assert_eq!(all.await.map(|values| values.len()), Ok(bodies));
    }
    watchdog(|| {
        let tokio = tokio::runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
        for (bodies, victim) in [(2, 1), (3, 1), (3, 2), (10, 4)] {
            for on_tokio in [false, cfg!(feature = "tokio")] {
                // Tokio orders the wakes of those that it refuses differently in a task.
                tokio.block_on(starve(bodies, victim, on_tokio));
                tokio.block_on(tokio.spawn(starve(bodies, victim, on_tokio))).unwrap();
            }
        }
    });
}

#[test]
fn a_body_among_saturated_ones_keeps_its_turn_at_a_lock() {
    run(async {
        let (lock, is_over, rounds) = (Mutex::new(()), AtomicBool::new(false), AtomicUsize::new(0));
        let rival = async {
            while !is_over.load(SeqCst) && rounds.fetch_add(1, SeqCst) < 100 {
                let _held = lock.lock().await;
                yield_times(1).await;
            }
            is_over.store(true, SeqCst);
        };
        let bodies = future::for_each_n(0..20, 20, |index| {
            let (lock, is_over) = (&lock, &is_over);
            async move {
                while index > 0 && !is_over.load(SeqCst) {
                    Effect::<(), ()>::unit().await?;
                }
                drop(lock.lock().await);
                is_over.store(true, SeqCst);
                Ok::<_, ()>(())
            }
        });
        futures::join!(rival, bodies).1?;
        assert!(rounds.load(SeqCst) <= 3, "it waited for {rounds:?} rounds");
        Ok::<_, ()>(())
    })
    .unwrap();
}

#[test]
fn bodies_that_all_wake_at_once_are_polled_a_linear_number_of_times() {
    const BODIES: usize = 8000;
    watchdog(|| {
        let (polls, gate) = (&AtomicUsize::new(0), &Latch::new(BODIES));
        let all = future::for_each_n(0..BODIES, usize::MAX, |_| async move {
            let mut body = pin!(async {
                gate.count_down();
                gate.wait().await;
                spend(false).await
            });
            poll_fn(|cx| {
                polls.fetch_add(1, SeqCst);
                body.as_mut().poll(cx)
            })
            .await
        });
        block_on(all).unwrap();
        assert!(polls.load(SeqCst) < 3 * BODIES, "{polls:?} polls");
    });
}

#[test]
fn wakes_for_bodies_that_have_ended_give_the_next_no_extra_turns() {
    watchdog(|| {
        let mut all = pin!(future::for_each_n(0..=100, 1, async |index| {
            if index < 100 {
                poll_fn(|cx| Poll::Ready(cx.waker().clone())).await.wake();
            } else {
                yield_times(50).await;
            }
            Ok::<_, ()>(())
        }));
        let mut turns = 0;
        let counted = poll_fn(|cx| {
            turns += 1;
            all.as_mut().poll(cx)
        });
        block_on(counted).unwrap();
        assert_eq!(turns, 51);
    });
}
