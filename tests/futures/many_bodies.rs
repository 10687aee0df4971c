//! How `future::for_each_n` shares its turns among its bodies.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::Poll;

use fibrant::sync::Latch;
use fibrant::{Effect, future};
use futures::executor::block_on;
use tokio::task::coop::consume_budget;

use crate::support::{watchdog, yield_times};

/// A step that waits for budget, and is not excused after one refusal.
async fn spend(on_tokio: bool) -> Result<(), ()> {
    if on_tokio {
        consume_budget().await;
        return Ok(());
    }
    future::for_each_n([(); 4], 4, async |()| Ok(())).await.map(drop)
}

/// Runs `body` on each budget, as the main future of a tokio runtime.
fn on_both_budgets<F: Future<Output = ()> + 'static>(body: impl Fn(bool) -> F + Send + 'static) {
    watchdog(move || {
        let tokio = tokio::runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
        tokio.block_on(body(false));
        tokio.block_on(body(true));
    });
}

#[test]
fn a_saturated_body_does_not_starve_the_others() {
    on_both_budgets(|on_tokio| async move {
        for bodies in [2, 3, 10] {
            let is_over = &AtomicBool::new(false);
            let all = future::for_each_n(0..bodies, bodies, |index| async move {
                while index == 0 && !is_over.load(SeqCst) {
                    if on_tokio {
                        consume_budget().await
                    } else {
                        Effect::<()>::unit().await.unwrap()
                    }
                }
                spend(on_tokio).await?;
                is_over.store(true, SeqCst);
                Ok::<_, ()>(())
            });
            assert_eq!(all.await.map(|values| values.len()), Ok(bodies));
        }
    });
}

#[test]
fn bodies_that_all_wake_at_once_are_polled_a_linear_number_of_times() {
    const BODIES: usize = 8000;
    on_both_budgets(|on_tokio| async move {
        let (polls, gate) = (&AtomicUsize::new(0), &Latch::new(BODIES));
        let all = future::for_each_n(0..BODIES, usize::MAX, |_| async move {
            let mut body = pin!(async {
                gate.count_down();
                gate.wait().await;
                spend(on_tokio).await
            });
            poll_fn(|cx| {
                polls.fetch_add(1, SeqCst);
                body.as_mut().poll(cx)
            })
            .await
        });
        all.await.unwrap();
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
