//! A stop is never turned into an ordinary result that a loop can swallow.

use std::future::{pending, ready};

use fibrant::select::{select, select_any};
use fibrant::stream::{self, EffectStreamExt, TimedStreamExt};
use fibrant::supervisor::{FiberSet, Supervisor};
use fibrant::sync::{Hub, Latch, Mutex, Promise, Ref, Semaphore, Watch};
use fibrant::testing::{Checker, TestRuntime};
use fibrant::{
    Batcher, CancelGroup, Effect, FiberHandle, Pool, RcMap, Schedule, Task, channel, fork, future,
    host, now, sleep_until, wait_for_cleanup, yield_now,
};
use futures::{FutureExt, SinkExt, StreamExt};

use crate::support::{HOUR, Log, SECOND, on_virtual_time, watchdog};

/// Many times the rounds that the budget of one turn allows.
const TOO_MANY_ROUNDS: u32 = 2_000;

fn fails() -> impl Future<Output = Result<(), String>> {
    ready(Err("locked".to_owned()))
}

fn failing() -> Effect<(), String> {
    Effect::new(fails())
}

/// Awaits `round` again and again and ignores what it gives. Says whether every way to stop that works.
fn can_be_stopped<F: Future<Output = ()> + Send + 'static>(round: fn() -> F) -> bool {
    let endless = move |stops_itself: bool| {
        Effect::<()>::from_future(async move {
            for number in 0..TOO_MANY_ROUNDS {
                round().await;
                if stops_itself && number == 2 {
                    FiberHandle::current().unwrap().interrupt();
                }
            }
        })
    };
    // All these share one thread, so the others can stop the loop only if it yields.
    let stops = async move {
        let by_itself = fork(endless(true)).await.is_err();
        let by_a_signal = future::until(yield_now(), endless(false)).await.is_none();
        let by_a_race = endless(false).map(|()| false).race(Effect::succeed(true)).await?;
        Ok::<_, std::convert::Infallible>(by_itself && by_a_signal && by_a_race)
    };
    TestRuntime::with_yield_after(0, 16).block_on(stops).unwrap()
}

macro_rules! assert_loops_stop {
    ($($round:expr),* $(,)?) => {
        watchdog(|| {
            let mut endless = Vec::<&str>::new();
            $(if !can_be_stopped(|| async { _ = $round.await }) {
                endless.push(stringify!($round));
            })*
            assert!(endless.is_empty(), "a loop cannot be stopped round {endless:#?}");
        })
    };
}

#[test]
fn a_loop_round_any_borrowing_form_can_be_stopped() {
    assert_loops_stop![
        Schedule::recurs(0).retry(fails),
        Schedule::spaced(SECOND).max_attempts(3).retry(fails),
        Schedule::<String>::recurs(3).retry(|| ready(Ok(()))),
        future::timeout(HOUR, fails()),
        future::timeout_at(now(), pending::<()>()),
        future::until(ready(()), pending::<()>()),
        future::until(future::interrupted(), fails()),
        future::race(fails(), fails()),
        future::race_first(fails(), pending()),
        future::zip(fails(), fails()),
        future::zip(Effect::succeed(()).ensuring(Effect::from_future(yield_now())), fails()),
        future::timeout(HOUR, Effect::<()>::unit().ensuring(Effect::from_future(yield_now()))),
        future::for_each_n([(); 0], 1, |()| fails()),
        future::for_each_concurrent(futures::stream::empty::<()>(), 1, |()| fails()),
        future::for_each_concurrent(futures::stream::repeat(()), 2, |()| fails()),
        future::all((fails(), fails(), fails())),
        future::ensuring(fails(), ready(())),
        future::try_ensuring(fails(), fails().map(|_| Ok(()))),
        Schedule::recurs(0).start().wait(()),
        Schedule::forever().start().wait(()),
        future::settle(fails()).await.finally(|_| ready(Ok(()))),
        future::uninterruptible(fails()),
        host::graceful(fails(), HOUR, |_| {}),
    ];
}

#[test]
fn a_loop_round_any_effect_can_be_stopped() {
    assert_loops_stop![
        failing().sandbox(),
        failing().ignore(),
        failing().timeout(HOUR),
        failing().race(failing()),
        failing().disconnect(),
        failing().uninterruptible(),
        Effect::scoped(|_| failing()),
        Task::new(fails).retry(Schedule::recurs(2)),
        Task::new(fails).memo_ok().get(),
        Supervisor::one_for_one(Schedule::recurs(1)).child("child", Task::new(fails)).run(),
        futures::stream::iter([Err::<(), _>("bad".to_owned())]).run_collect(),
        host::single_future(failing()),
    ];
}

#[test]
fn a_loop_round_any_primitive_that_is_closed_or_ready_can_be_stopped() {
    async fn closed_pool() {
        let pool = Pool::builder(1, failing, |()| Effect::unit()).build();
        pool.close().await;
        assert!(pool.get().await.is_err());
    }
    async fn closed_map() {
        let map = RcMap::new(|()| failing(), |()| Effect::unit());
        map.close().await;
        assert!(map.get(()).await.is_err());
    }
    async fn settled_promise() {
        let promise = Promise::<()>::new();
        promise.succeed(()).unwrap();
        _ = promise.wait().await;
    }
    fn receiver() -> channel::Receiver<()> {
        channel::unbounded().1
    }
    fn sender() -> channel::Sender<()> {
        channel::unbounded().0
    }
    fn watcher() -> fibrant::sync::Watcher<()> {
        Watch::new(()).subscribe()
    }
    assert_loops_stop![
        receiver().recv(),
        receiver().next(),
        receiver().recv_many(&mut Vec::new(), 1),
        sender().send(()),
        sender().reserve(),
        sender().reserve_owned(),
        sender().closed(),
        select((receiver().recv(), sender().send(()))),
        select_any([receiver().recv()]),
        Hub::new(1).publish(()),
        watcher().changed(),
        watcher().next(),
        watcher().wait_for(|()| true),
        Watch::new(()).closed(),
        Latch::new(0).wait(),
        settled_promise(),
        Semaphore::new(1).acquire(1),
        Mutex::new(()).lock(),
        sleep_until(now()),
        fibrant::interval(HOUR).tick(),
        CancelGroup::new().cancel_and_wait(),
        FiberSet::<()>::new().next_exit(),
        closed_pool(),
        closed_map(),
        Pool::builder(1, failing, |()| Effect::unit()).open_timeout(HOUR).build().get(),
        RcMap::new(|()| failing(), |()| Effect::unit()).get(()),
        Batcher::<_, (), _>::new(1, HOUR, |_| Effect::fail(())).get(()),
        sender().into_sink().send(()),
        wait_for_cleanup(),
        stream::from_producer::<(), _, _>(1, |_| fails()).next(),
        futures::stream::repeat(()).batched(2, HOUR).next(),
        futures::stream::iter([()]).debounced(HOUR).next(),
        futures::stream::iter([()]).throttled(HOUR).next(),
    ];
}

#[test]
fn a_loop_round_interrupted_can_be_stopped() {
    on_virtual_time(|| async {
        let spin = async {
            for _ in 0..100_000 {
                future::interrupted().await;
            }
        };
        assert_eq!(future::timeout(SECOND, spin).await, None);
    });
}

#[test]
fn retry_passes_a_stop_on_and_does_not_call_it_a_last_error() {
    on_virtual_time(|| async {
        let log = Log::default();
        let inner = log.clone();
        let worker = fork(Effect::<()>::from_future(async move {
            let attempt = || {
                inner.push("attempt");
                FiberHandle::current().unwrap().interrupt();
                fails()
            };
            _ = Schedule::spaced(SECOND).retry(attempt).await;
            inner.push("gave up");
        }));
        assert!(worker.await.unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), ["attempt"]);
    });
}

#[test]
fn a_timeout_stops_a_loop_round_retry_that_wakes_at_the_deadline() {
    on_virtual_time(|| async {
        let (backoff, attempts) = (Schedule::spaced(SECOND).max_attempts(5), Ref::new(0));
        let worker = async {
            while attempts.get() < 100 {
                _ = backoff.retry(|| fails().inspect(|_| attempts.update(|n| *n += 1))).await;
            }
        };
        assert_eq!(future::timeout(2 * SECOND, worker).await, None);
        assert!(attempts.get() <= 3, "{attempts:?}");
    });
}

#[test]
fn the_checker_finds_a_loop_that_swallows_a_stop() {
    let swallows = Task::<()>::new(|| async {
        yield_now().await;
        let fiber = FiberHandle::current().unwrap();
        while fiber.is_interrupted() {
            // It never gives its block the `Pending` that would end it.
            _ = Schedule::recurs(0).retry(fails).now_or_never();
        }
        Ok(())
    });
    let checker = Checker::new().max_turns(100).yield_after(2048);
    let found = watchdog(move || checker.interruptions(&swallows, |_| true).unwrap_err());
    assert!(found.fault.contains("the interruption was swallowed"), "{found}");
}
