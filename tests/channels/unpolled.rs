//! A task never waits behind a waiter of its own that it has stopped polling.

use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use fibrant::select::select;
use fibrant::sync::{Hub, Latch, Mutex, Ref, Semaphore};
use fibrant::{Effect, Either, channel, fork, sleep};
use futures::future::{BoxFuture, join, join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use crate::support::{Log, SECOND, on_every_host, on_virtual_time, watchdog};

/// Polls `future` until it is past the yield budget, which lets it through in its second turn.
async fn start<F: Future + Unpin>(mut future: F) -> F {
    for _ in 0..2 {
        assert!(futures::poll!(&mut future).is_pending());
        fibrant::yield_now().await;
    }
    future
}

type Wait = BoxFuture<'static, ()>;

/// Something of which there is none at first. Each wait that completes leaves one for the next.
struct Contended {
    wait: Arc<dyn Fn() -> Wait + Send + Sync>,
    release: Box<dyn FnOnce() + Send>,
}

fn contended<S: Send + Sync + 'static>(
    subject: Arc<S>,
    wait: fn(Arc<S>) -> Wait,
    release: impl FnOnce() + Send + 'static,
) -> Contended {
    Contended { wait: Arc::new(move || wait(Arc::clone(&subject))), release: Box::new(release) }
}

type Ends = (channel::Sender<()>, channel::Receiver<()>);

fn item(wait: fn(Arc<Ends>) -> Wait) -> Contended {
    let ends = Arc::new(channel::unbounded());
    contended(Arc::clone(&ends), wait, move || ends.0.try_send(()).unwrap())
}

fn every_primitive() -> Vec<Contended> {
    let (mutex, semaphore) = (Arc::new(Mutex::new(())), Arc::new(Semaphore::new(2)));
    let (guard, permit) = (mutex.try_lock_owned(), semaphore.try_acquire(2));
    let (room, hub) = (Arc::new(channel::bounded::<()>(1)), Hub::new(1));
    let (slot, subscriber) = (room.0.clone().try_reserve_owned().unwrap(), hub.subscribe());
    hub.try_publish(()).unwrap();
    vec![
        contended(mutex, |mutex| async move { drop(mutex.lock().await) }.boxed(), || drop(guard)),
        contended(semaphore, |s| async move { drop(s.acquire(2).await) }.boxed(), || drop(permit)),
        item(|ends| {
            async move { ends.1.recv().map(|_| ends.0.try_send(()).unwrap()).await }.boxed()
        }),
        item(|ends| {
            Box::pin(async move {
                select((ends.1.recv(), Latch::new(1).wait())).await;
                ends.0.try_send(()).unwrap();
            })
        }),
        contended(room, |ends| async move { drop(ends.0.reserve().await) }.boxed(), || drop(slot)),
        contended(
            Arc::new((hub, subscriber.clone())),
            |ends| {
                async move { ends.0.publish(()).map(|_| ends.1.try_recv().unwrap()).await }.boxed()
            },
            move || subscriber.try_recv().unwrap(),
        ),
    ]
}

/// Gives `wait` a waker of its own.
fn apart(wait: Wait) -> Wait {
    FuturesUnordered::from_iter([wait]).collect().boxed()
}

const WRAPPERS: [fn(Wait) -> Wait; 2] = [|wait| wait, apart];

#[test]
fn a_wait_that_starts_after_the_grant_passes_an_unpolled_one() {
    on_every_host(|| async {
        for Contended { wait, release } in every_primitive() {
            let left = start(wait()).await;
            release();
            wait().await;
            left.await;
        }
    });
}

#[test]
fn a_wait_that_is_parked_before_the_grant_passes_unpolled_ones_on_either_side() {
    on_virtual_time(|| async {
        for (outer, inner) in WRAPPERS.into_iter().flat_map(|a| WRAPPERS.map(|b| (a, b))) {
            for Contended { wait, release } in every_primitive() {
                let before = [start(outer(wait())).await, start(outer(wait())).await];
                let needed = start(inner(wait())).await;
                let after = start(outer(wait())).await;
                fork(Effect::<()>::sync(release).delay(SECOND));
                needed.await;
                join(join_all(before), after).await;
            }
        }
    });
}

/// Starts `wait` in a fiber that then ends.
async fn start_elsewhere(wait: Wait) -> Wait {
    fork(Effect::<_>::from_future(start(wait))).await.unwrap()
}

/// Runs `test` on each primitive, in a fiber that has never waited in a queue.
fn in_new_fibers<F: Future<Output = ()> + Send + 'static>(test: fn(Contended) -> F) {
    on_virtual_time(move || async move {
        for contended in every_primitive() {
            fork(Effect::<()>::from_future(test(contended))).await.unwrap();
        }
    });
}

#[test]
fn a_wait_passes_an_unpolled_one_that_has_come_from_another_fiber() {
    in_new_fibers(|Contended { wait, release }| async move {
        let left = start_elsewhere(wait()).await;
        let needed = start(wait()).await;
        let left = start(left).await;
        release();
        needed.await;
        left.await;
    });
}

#[test]
fn a_wait_passes_an_unpolled_one_after_its_fiber_has_ended_the_waits_of_others() {
    in_new_fibers(|Contended { wait, release }| async move {
        let left = start(wait()).await;
        let never = || async { drop(Semaphore::new(0).acquire(1).await) }.boxed();
        drop(start_elsewhere(never()).await);
        drop(start(start_elsewhere(never()).await).await);
        release();
        wait().await;
        left.await;
    });
}

#[test]
fn a_wait_passes_any_number_of_unpolled_ones() {
    on_virtual_time(|| async {
        for Contended { wait, release } in every_primitive() {
            let mut left = FuturesUnordered::from_iter((0..30).map(|_| wait()));
            let mut pause = sleep(SECOND);
            assert!(matches!(
                futures::future::select(left.next(), Pin::new(&mut pause)).await,
                futures::future::Either::Right(_)
            ));
            fork(Effect::<()>::sync(release).delay(SECOND));
            wait().await;
            assert_eq!(left.count().await, 30);
        }
    });
}

#[test]
fn another_task_between_the_two_waits_keeps_its_turn() {
    on_virtual_time(|| async {
        for is_granted_first in [false, true] {
            for Contended { wait, release } in every_primitive() {
                let (log, _left) = (Log::default(), start(wait()).await);
                let other = log.clone();
                fork(Effect::<()>::from_future(wait().map(move |()| other.push("other"))));
                sleep(SECOND).await;
                if is_granted_first {
                    release();
                } else {
                    fork(Effect::<()>::sync(release).delay(SECOND));
                }
                wait().await;
                assert_eq!(log.take(), ["other"]);
            }
        }
    });
}

#[test]
fn waits_of_one_task_that_are_all_polled_keep_their_order() {
    on_virtual_time(|| async {
        for is_unordered in [false, true] {
            for Contended { wait, release } in every_primitive() {
                let (order, mut waits) = (Ref::new(Vec::new()), Vec::new());
                for n in 0..12 {
                    let order = order.clone();
                    waits.push(start(wait().map(move |()| order.update(|o| o.push(n)))).await);
                }
                // The last to come is polled first.
                waits.reverse();
                release();
                if is_unordered {
                    FuturesUnordered::from_iter(waits).count().await;
                } else {
                    join_all(waits).await;
                }
                assert_eq!(order.get(), Vec::from_iter(0..12));
            }
        }
    });
}

#[test]
fn a_slow_task_is_not_passed_by_another() {
    on_virtual_time(|| async {
        for Contended { wait, release } in every_primitive() {
            let slow = start(wait()).await;
            release();
            let other = fork(Effect::<()>::from_future(wait()));
            sleep(SECOND).await;
            assert!(!other.is_done());
            slow.await;
            other.await.unwrap();
        }
    });
}

#[test]
fn items_keep_their_order_past_an_unpolled_receive() {
    on_every_host(|| async {
        for form in 0..4 {
            let (tx, rx) = channel::unbounded();
            let left = [start(rx.recv()).await, start(rx.recv()).await];
            let mut early = if form == 0 { Some(start(rx.recv()).await) } else { None };
            (1..=4).for_each(|n| tx.try_send(n).unwrap());
            drop(tx);
            let mut received = Vec::new();
            while let Some(item) = match (early.take(), form) {
                (Some(early), _) => early.await,
                (_, 2) => select(rx.recv()).await,
                (_, 3) => rx.clone().next().await,
                _ => rx.recv().await,
            } {
                received.push(item);
            }
            assert_eq!(received, [1, 2, 3, 4]);
            assert_eq!(join_all(left).await, [None, None]);
        }
    });
}

#[test]
fn a_parked_stream_gets_the_item_of_an_unpolled_receive() {
    on_virtual_time(|| async {
        let (tx, rx) = channel::rendezvous();
        let _left = start(rx.recv()).await;
        fork(tx.send_effect(1).delay(SECOND));
        let mut stream = rx.clone();
        assert_eq!(FuturesUnordered::from_iter([stream.next()]).next().await, Some(Some(1)));
    });
}

#[test]
fn a_select_whose_item_was_taken_back_can_win_by_another_branch() {
    on_every_host(|| async {
        let ((tx, rx), stop) = (channel::unbounded(), Latch::new(1));
        let left = start(select((rx.recv(), stop.wait()))).await;
        tx.try_send(1).unwrap();
        assert_eq!(rx.recv().await, Some(1));
        stop.count_down();
        assert_eq!(left.await, Either::Right(()));
    });
}

#[test]
fn a_send_passes_an_unpolled_reserve_and_follows_an_unpolled_send() {
    on_every_host(|| async {
        let (tx, rx) = channel::bounded(1);
        tx.try_send(1).unwrap();
        let _left = (start(tx.send(2)).await, start(tx.reserve()).await);
        let other = rx.clone();
        let reader = fork(Effect::<Vec<_>>::from_future(other.take(3).collect()));
        tx.send(3).await.unwrap();
        assert_eq!(reader.await.unwrap(), [1, 2, 3]);
    });
}

#[test]
fn a_small_request_passes_a_large_one_of_its_task_only_if_that_is_unpolled() {
    on_virtual_time(|| async {
        let (semaphore, log) = (Semaphore::new(1), Log::default());
        let left = start(semaphore.acquire(2)).await;
        drop(semaphore.acquire(1).await);
        drop(left);

        let large = start(semaphore.acquire(2)).await.map(|_| log.push("large"));
        let small = semaphore.acquire(1).map(|_| log.push("small"));
        let more = sleep(SECOND).map(|()| semaphore.add_permits(1));
        futures::join!(small, large, more);
        assert_eq!(log.take(), ["large", "small"]);
    });
}

#[test]
fn many_waits_of_one_task_are_each_polled_a_bounded_number_of_times() {
    const WAITS: usize = 2000;
    watchdog(|| {
        let polls = crate::support::run(Effect::<_>::from_future(async {
            let (semaphore, polls) = (Semaphore::new(3), Ref::new(0));
            let counted = |_| async {
                let mut acquire = semaphore.acquire(1);
                let poll = |cx: &mut std::task::Context<'_>| -> Poll<_> {
                    polls.update(|polls| *polls += 1);
                    acquire.poll_unpin(cx)
                };
                let _permit = std::future::poll_fn(poll).await;
                fibrant::yield_now().await;
            };
            futures::stream::iter(0..WAITS).map(counted).buffer_unordered(WAITS / 2).count().await;
            polls.get()
        }));
        let polls = polls.unwrap();
        assert!(polls < 24 * WAITS, "{polls} polls");
    });
}

#[test]
fn items_of_several_dropped_receives_come_back_in_order() {
    on_every_host(|| async {
        let (tx, rx) = channel::unbounded();
        let left = [start(rx.recv()).await, start(rx.recv()).await, start(rx.recv()).await];
        (1..=4).for_each(|n| tx.try_send(n).unwrap());
        drop(left);
        assert_eq!(rx.take(4).collect::<Vec<_>>().await, [1, 2, 3, 4]);
    });
}

#[cfg(feature = "tokio")]
#[test]
fn a_tokio_task_is_one_task_with_its_effects_and_behind_any_waker() {
    watchdog(|| {
        let tokio = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let task = tokio.spawn(async {
            for Contended { wait, release } in every_primitive() {
                let left = start(apart(wait())).await;
                let effect = start(Effect::<()>::from_future(wait()).into_future()).await;
                release();
                wait().await;
                let ((), Ok(())) = join(left, effect).await;
            }
        });
        tokio.block_on(task).unwrap();
    });
}

#[test]
fn with_no_runtime_a_task_is_its_waker() {
    watchdog(|| {
        futures::executor::block_on(async {
            for Contended { wait, release } in every_primitive() {
                let _left = start(wait()).await;
                release();
                wait().await;
            }
        });
    });
}
