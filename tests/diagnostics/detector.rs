//! The deadlock detector: what it must find, and what it must leave alone.

use std::future::poll_fn;
use std::net::UdpSocket;
use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use async_io::Async;
use fibrant::diagnostics::{DeadlockDetector, FiberInfo, Finding, WaitKind};
use fibrant::sync::{Latch, Mutex, Promise, Semaphore};
use fibrant::{
    Builder, Effect, FiberHandle, FiberStatus, Runtime, channel, fork, sleep, yield_now,
};
use futures::{FutureExt, StreamExt};

use crate::inspect::{assert_points_at, block, dump_when, wait_of};
use crate::support::{HOUR, MILLI, watchdog};

/// Twice what it takes to confirm a deadlock.
const ENOUGH_LOOKS: usize = 8;

/// A runtime with a detector, whose findings and looks arrive in order.
struct Watched {
    runtime: Runtime,
    /// `None` marks the end of a look.
    events: mpsc::Receiver<Option<Finding>>,
}

impl Watched {
    fn new() -> Self {
        Self::on(Runtime::builder().workers(2), HOUR)
    }

    fn on(builder: Builder, hog_threshold: Duration) -> Self {
        let (found, events) = mpsc::channel();
        let looked = found.clone();
        let detector = DeadlockDetector::new()
            .interval(MILLI)
            .hog_threshold(hog_threshold)
            .on_finding(move |finding| _ = found.send(Some(finding)))
            .after_each_look(move || _ = looked.send(None));
        Self { runtime: builder.detect_deadlocks(detector).build().unwrap(), events }
    }

    fn next_finding(&self) -> Finding {
        self.events.iter().flatten().next().unwrap()
    }

    #[track_caller]
    fn next_cycle(&self) -> Vec<FiberInfo> {
        let finding = self.next_finding();
        let text = finding.to_string();
        match finding {
            Finding::Cycle { fibers, .. } => {
                let heading = match fibers.len() {
                    1 => "deadlock: a fiber waits for itself\n#".to_owned(),
                    count => format!("deadlock: a cycle of {count} fibers\n#"),
                };
                assert!(text.starts_with(&heading), "{text}");
                fibers
            }
            other => panic!("{other}"),
        }
    }

    /// Checks that nothing has been found so far, or is by the end of a whole look from now.
    #[track_caller]
    fn assert_quiet_look(&self) {
        let earlier: Vec<_> = self.events.try_iter().collect();
        if let Some(finding) =
            earlier.into_iter().chain(self.events.iter().take(2)).flatten().next()
        {
            panic!("a false report: {finding}");
        }
    }

    /// Checks that nothing is found in enough looks, each of which sees every fiber at rest.
    #[track_caller]
    fn assert_quiet(&self) {
        for _ in 0..ENOUGH_LOOKS {
            dump_when(
                || self.runtime.dump(),
                |dump| dump.fibers().iter().all(|fiber| fiber.status == FiberStatus::Waiting),
            );
            self.assert_quiet_look();
        }
    }
}

/// The first cycle found in `effect`, which must be the only finding.
fn cycle_in<A: Send + 'static>(effect: Effect<A>) -> Vec<FiberInfo> {
    watchdog(|| {
        let watched = Watched::new();
        let _root = watched.runtime.spawn(effect);
        let cycle = watched.next_cycle();
        watched.assert_quiet();
        for (fiber, next) in cycle.iter().zip(cycle.iter().cycle().skip(1)) {
            assert!(wait_of(fiber).fiber == Some(next.id) || next.parent == Some(fiber.id));
        }
        cycle
    })
}

fn kinds(cycle: &[FiberInfo]) -> Vec<WaitKind> {
    cycle.iter().map(|fiber| wait_of(fiber).kind).collect()
}

fn assert_suspected(kind: WaitKind, effect: Effect<()>) {
    watchdog(move || {
        let watched = Watched::new();
        let _root = watched.runtime.spawn(effect);
        let finding = watched.next_finding();
        let Finding::Suspected { dump, .. } = &finding else { panic!("{finding}") };
        assert_eq!(wait_of(&dump.fibers()[0]).kind, kind);
        assert!(finding.to_string().starts_with("suspected deadlock"));
        watched.assert_quiet();
    });
}

fn assert_never_reported<A: Send + 'static>(effect: Effect<A>) {
    watchdog(|| {
        let watched = Watched::new();
        let root = watched.runtime.spawn(effect);
        watched.assert_quiet();
        assert!(!root.is_done());
    });
}

/// Fibers in a ring, each of which holds its own lock and wants the next one's.
fn ring(size: usize) -> Effect<Vec<()>> {
    let locks: Arc<[_]> = (0..size).map(Mutex::new).collect();
    let seated = Latch::new(size);
    Effect::for_each_par(0..size, move |seat| {
        let (locks, seated) = (Arc::clone(&locks), seated.clone());
        block(async move {
            let _own = locks[seat].lock().await;
            seated.count_down();
            seated.wait().await;
            drop(locks[(seat + 1) % size].lock().await);
        })
    })
}

/// Holds a lock while it runs what `wait` makes of an effect that needs that lock.
fn holding_lock<A: Send + 'static>(
    wait: impl FnOnce(Arc<Mutex<()>>) -> Effect<A> + Send + 'static,
) -> Effect<()> {
    let lock = Arc::new(Mutex::new(()));
    block(async move {
        let _guard = lock.lock().await;
        wait(Arc::clone(&lock)).await
    })
}

fn take(lock: Arc<Mutex<()>>) -> Effect<()> {
    block(async move { drop(lock.lock().await) })
}

/// Waits on a socket that nobody writes to.
async fn silence() {
    let socket = Async::<UdpSocket>::bind(([127, 0, 0, 1], 0)).unwrap();
    socket.readable().await.unwrap();
}

#[test]
fn a_cycle_of_locks_is_certain_and_is_reported_once_with_each_fiber_and_place() {
    let cycle = cycle_in(ring(3));
    assert_eq!(kinds(&cycle), [WaitKind::Lock; 3]);
    for fiber in &cycle {
        assert_points_at(fiber.forked_at, "Effect::for_each_par");
        assert_points_at(wait_of(fiber).location.unwrap(), "lock().await);");
    }
}

#[test]
fn a_cycle_of_joins_is_certain() {
    let cycle = cycle_in(block(async {
        let parent = FiberHandle::current().unwrap();
        fork(block(parent.ended())).join().await
    }));
    assert_eq!(kinds(&cycle), [WaitKind::Fiber; 2]);
}

#[test]
fn a_cycle_through_a_join_and_a_lock_is_certain() {
    let cycle = cycle_in(holding_lock(|lock| fork(take(lock)).join()));
    assert_eq!(kinds(&cycle), [WaitKind::Fiber, WaitKind::Lock]);
}

#[test]
fn a_fiber_that_locks_twice_is_a_cycle_of_one() {
    assert_eq!(kinds(&cycle_in(holding_lock(take))), [WaitKind::Lock]);
}

#[test]
fn a_cycle_through_a_parallel_combinator_is_certain() {
    let stuck = holding_lock(|lock| {
        let _bystander = fork(block(sleep(HOUR)));
        Effect::for_each_par(0..3, move |_| take(Arc::clone(&lock)))
    });
    assert_eq!(kinds(&cycle_in(stuck)), [WaitKind::Children, WaitKind::Lock]);
}

#[test]
fn a_cycle_is_found_after_its_fiber_gave_up_other_waits() {
    let cycle = cycle_in(holding_lock(|lock| {
        block(async move {
            let (_sender, receiver) = channel::bounded::<u8>(1);
            tokio::select! {
                biased;
                _ = receiver.recv() => {}
                () = sleep(HOUR) => {}
                () = std::future::ready(()) => {}
            }
            drop(lock.lock().await);
        })
    }));
    assert!(!wait_of(&cycle[0]).is_one_of_several);
}

#[test]
fn each_cycle_is_found_while_the_rest_of_the_runtime_is_busy() {
    watchdog(|| {
        let watched = Watched::new();
        let _busy = watched.runtime.spawn(block(crate::support::yield_until(|| false)));
        let _stuck = watched.runtime.spawn(ring(2).zip_par(ring(4)));
        let mut sizes = [watched.next_cycle().len(), watched.next_cycle().len()];
        sizes.sort_unstable();
        assert_eq!(sizes, [2, 4]);
    });
}

#[cfg(feature = "tokio")]
#[test]
fn a_cycle_is_found_on_a_foreign_host() {
    watchdog(|| {
        let tokio = tokio::runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
        let watched = Watched::on(Runtime::builder().executor(tokio.handle().clone()), HOUR);
        let _root = watched.runtime.spawn(ring(2));
        assert_eq!(watched.next_cycle().len(), 2);
    });
}

#[test]
fn fibers_that_all_wait_on_our_primitives_are_suspected() {
    let (_sender, receiver) = channel::bounded::<u8>(1);
    let (sender, _receiver) = channel::rendezvous();
    let permits = Semaphore::new(1);
    let _held = permits.try_acquire(1);
    assert_suspected(WaitKind::Receive, receiver.recv_effect().map(drop));
    assert_suspected(WaitKind::Send, sender.send_effect(1).ignore());
    assert_suspected(WaitKind::Permits, permits.acquire_effect(1).map(drop));
    assert_suspected(WaitKind::Event, Promise::new().wait_effect());
    assert_suspected(WaitKind::DroppedCallback, Effect::async_callback(drop));
    assert_suspected(WaitKind::Children, Effect::never().race(Latch::new(1).wait_effect()));
    let either = async move { fibrant::select::select((receiver.recv(), receiver.recv())).await };
    assert_suspected(WaitKind::Receive, block(either));
}

#[test]
fn a_cycle_through_a_guard_that_may_have_moved_is_only_suspected() {
    let lock = Arc::new(Mutex::new(()));
    assert_suspected(WaitKind::Lock, lock.lock_effect().zip(lock.lock_effect()).map(drop));
}

#[test]
fn an_outside_thread_can_end_a_suspected_deadlock() {
    watchdog(|| {
        let (watched, (sender, receiver)) = (Watched::new(), channel::bounded(1));
        let reader = watched.runtime.spawn(receiver.recv_effect::<()>());
        assert!(matches!(watched.next_finding(), Finding::Suspected { .. }));
        sender.try_send(7).unwrap();
        assert_eq!(futures::executor::block_on(reader), Ok(Some(7)));
    });
}

#[test]
fn an_empty_runtime_is_never_reported() {
    watchdog(|| Watched::new().assert_quiet());
}

#[test]
fn waiting_on_io_is_never_reported() {
    assert_never_reported(block(silence()).zip_par(Latch::new(1).wait_effect()));
}

#[test]
fn waiting_on_a_timer_is_never_reported() {
    assert_never_reported(block(sleep(HOUR)).zip_par(Latch::new(1).wait_effect()));
    assert_never_reported(Latch::new(1).wait_effect().timeout(HOUR));
    assert_never_reported(holding_lock(|lock| take(lock).timeout(HOUR)));
    assert_never_reported(holding_lock(|lock| take(lock).race(block(sleep(HOUR)))));
}

#[test]
fn waiting_on_a_live_callback_is_never_reported() {
    let (keep, _kept) = mpsc::channel();
    assert_never_reported(Effect::<()>::async_callback(move |callback| {
        keep.send(callback).unwrap()
    }));
}

#[test]
fn waiting_on_a_blocking_job_is_never_reported() {
    assert_never_reported(Effect::blocking(|signal| Ok(signal.wait_timeout(HOUR))));
}

#[test]
fn waiting_on_a_fiber_of_another_runtime_is_never_reported() {
    let other = crate::support::workers(1);
    assert_never_reported(other.spawn(block(sleep(HOUR))).join());
}

#[test]
fn a_lock_or_a_join_in_a_foreign_select_with_io_is_never_reported() {
    async fn or_io(wait: impl Future, is_io_first: bool) {
        if is_io_first {
            tokio::select! { biased; () = silence() => {}, _ = wait => {} }
        } else {
            tokio::select! { biased; _ = wait => {}, () = silence() => {} }
        }
    }
    for order in [true, false] {
        assert_never_reported(holding_lock(move |lock| {
            block(async move { or_io(lock.lock(), order).await })
        }));
        assert_never_reported(holding_lock(move |lock| {
            block(or_io(take(lock).into_future(), order))
        }));
        assert_never_reported(holding_lock(move |lock| block(or_io(fork(take(lock)), order))));
        assert_never_reported(holding_lock(move |lock| {
            block(or_io(fork(take(lock)).join().into_future(), order))
        }));
    }
}

#[test]
fn a_wait_that_is_polled_and_dropped_does_not_hide_io() {
    assert_never_reported(holding_lock(|lock| {
        block(async move {
            let (_stop, stopped) = channel::bounded::<()>(1);
            let (mut io, mut lock) = (pin!(silence()), pin!(lock.lock()));
            let either = poll_fn(|cx| {
                assert!(stopped.recv().poll_unpin(cx).is_pending());
                assert!(io.as_mut().poll(cx).is_pending());
                lock.as_mut().poll(cx).map(drop)
            });
            either.await;
        })
    }));
}

#[test]
fn io_that_arrives_just_as_the_detector_looks_does_not_hide_itself() {
    watchdog(|| {
        let watched = Watched::on(Runtime::builder().workers(1), HOUR);
        let (data, mut socket) = futures::channel::mpsc::unbounded::<()>();
        let (release, released) = mpsc::channel::<()>();
        let reader = watched.runtime.spawn(holding_lock(|lock| {
            block(async move {
                // It holds the only worker, so the detector's poll and the data's share one turn.
                fork(Effect::<_>::sync(move || released.recv()));
                let mut lock = pin!(lock.lock());
                loop {
                    tokio::select! { biased; _ = &mut lock => {}, Some(()) = socket.next() => {} }
                }
            })
        }));
        dump_when(
            || watched.runtime.dump(),
            |dump| dump.len() == 2 && reader.status() == FiberStatus::Runnable,
        );
        data.unbounded_send(()).unwrap();
        drop(release);
        watched.assert_quiet();
    });
}

#[test]
fn heavy_contention_that_makes_progress_is_never_reported() {
    watchdog(|| {
        let (watched, locks) = (Watched::new(), Arc::new([Mutex::new(()), Mutex::new(())]));
        let _workers = watched.runtime.spawn(Effect::for_each_par(0..8, move |_| {
            let locks = Arc::clone(&locks);
            block(async move {
                loop {
                    let _guards = (locks[0].lock().await, locks[1].lock().await);
                    fork(block(yield_now())).await.unwrap();
                }
            })
        }));
        (0..100).for_each(|_| watched.assert_quiet_look());
    });
}

#[test]
fn a_fiber_that_holds_its_worker_past_the_threshold_is_named_once() {
    watchdog(|| {
        let watched = Watched::on(Runtime::builder().workers(1), 20 * MILLI);
        let (release, released) = mpsc::channel::<()>();
        let hog = watched.runtime.spawn(Effect::<_>::sync(move || released.recv()).named("hog"));
        let Finding::Hog { fiber, held, .. } = watched.next_finding() else {
            panic!("it is not a hog")
        };
        assert_eq!(fiber.id, hog.id());
        assert!(held >= 20 * MILLI);
        (0..ENOUGH_LOOKS).for_each(|_| watched.assert_quiet_look());
        drop(release);
    });
}

#[test]
fn a_fiber_that_holds_its_worker_for_less_is_not_named() {
    watchdog(|| {
        let (watched, (release, released)) = (Watched::new(), mpsc::channel::<()>());
        let _brief = watched.runtime.spawn(Effect::<_>::sync(move || released.recv()));
        (0..ENOUGH_LOOKS).for_each(|_| watched.assert_quiet_look());
        drop(release);
    });
}

#[test]
fn a_detector_with_no_interval_is_refused() {
    let detector = DeadlockDetector::new().interval(Duration::ZERO);
    let error = Runtime::builder().detect_deadlocks(detector).build().unwrap_err();
    assert!(error.to_string().contains("`interval`"));
}
