//! Following the clock of a tokio runtime that is paused.

use std::panic;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use fibrant::select::select;
use fibrant::testing::TestRuntime;
use fibrant::{Effect, Runtime, Schedule, Task, fork, host, interval, now, sleep};
use futures::executor::block_on;
use tokio::runtime::Builder;
use tokio::time::{advance, pause, resume};

use crate::support::polling::park;
use crate::support::{HOUR, Log, MILLI, SECOND, watchdog};

fn paused() -> tokio::runtime::Runtime {
    Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

fn unpaused() -> tokio::runtime::Runtime {
    Builder::new_current_thread().enable_time().build().unwrap()
}

fn nap(duration: Duration) -> Effect<()> {
    Effect::from_future(sleep(duration))
}

/// Runs `body` on a paused tokio, in each way that code can get there.
fn on_paused_tokio<F: Future<Output = ()> + Send + 'static>(body: fn() -> F) {
    watchdog(move || {
        let effect = || Effect::<()>::from_future(body());
        paused().block_on(body());
        paused().block_on(async {
            tokio::spawn(body()).await.unwrap();
            effect().await.unwrap();
            Effect::new(async move { fork(Effect::<()>::from_future(body())).join().await })
                .await
                .unwrap();
            host::single_future(effect()).await.unwrap();
            let runtime = Runtime::builder().executor(tokio::runtime::Handle::current());
            runtime.build().unwrap().spawn(effect()).await.unwrap();
        });
    });
}

#[test]
fn sleep_now_and_intervals_follow_it() {
    on_paused_tokio(|| async {
        let (ours, theirs) = (now(), tokio::time::Instant::now());
        assert_eq!(ours, theirs.into_std().into());
        sleep(HOUR).await;
        assert_eq!((ours.elapsed(), theirs.elapsed()), (HOUR, HOUR));
        let mut ticks = interval(HOUR);
        for hours in 1..4 {
            assert_eq!((ticks.tick().await - ours, ours.elapsed()), (hours * HOUR, hours * HOUR));
        }
    });
}

#[test]
fn the_shorter_of_a_timeout_and_a_sleep_wins_whoever_made_each() {
    on_paused_tokio(|| async {
        let start = now();
        assert!(tokio::time::timeout(2 * HOUR, nap(HOUR)).await.is_ok());
        assert!(tokio::time::timeout(HOUR, nap(2 * HOUR)).await.is_err());
        let theirs = |hours| Effect::<()>::from_future(tokio::time::sleep(hours * HOUR));
        assert_eq!(theirs(2).timeout(HOUR).await, Ok(None));
        assert_eq!(theirs(1).timeout(2 * HOUR).await, Ok(Some(())));
        assert_eq!(start.elapsed(), 4 * HOUR);
    });
}

#[test]
fn schedules_follow_it() {
    on_paused_tokio(|| async {
        let (start, task) = (now(), Task::new(|| nap(SECOND)));
        task.repeat(Schedule::fixed(HOUR).max_attempts(3)).await.unwrap();
        assert_eq!(start.elapsed(), 2 * HOUR + SECOND);
    });
}

#[test]
fn a_running_blocking_closure_holds_it_still() {
    on_paused_tokio(|| async {
        let start = now();
        let job = Effect::<_>::blocking(|signal| Ok(signal.wait_timeout(5 * MILLI)));
        assert_eq!(job.timeout(HOUR).await, Ok(Some(false)));
        assert_eq!(start.elapsed(), Duration::ZERO);
        sleep(HOUR).await;
    });
}

#[test]
fn a_sleep_that_began_before_the_pause_follows_advance_and_one_after_resume_runs_on() {
    watchdog(|| {
        unpaused().block_on(async {
            let (first, second) = (tokio::spawn(sleep(HOUR)), tokio::spawn(sleep(9 * HOUR)));
            tokio::task::yield_now().await;
            pause();
            advance(HOUR / 2).await;
            tokio::task::yield_now().await;
            assert!(!first.is_finished());
            advance(HOUR).await;
            tokio::task::yield_now().await;
            assert!(first.is_finished());
            second.await.unwrap();

            let before = now();
            resume();
            sleep(MILLI).await;
            assert!((MILLI..HOUR).contains(&before.elapsed()));
        });
    });
}

#[test]
fn a_sleep_that_leaves_it_for_another_runtime_waits_only_for_what_was_left() {
    watchdog(|| {
        for is_shut_down in [false, true] {
            let tokio = paused();
            tokio.block_on(sleep(HOUR));
            let parked = tokio.block_on(futures::future::lazy(|_| park(sleep(MILLI))));
            let _kept = (!is_shut_down).then_some(tokio);
            block_on(parked.future);
        }
    });
}

#[test]
fn a_test_runtime_keeps_its_own_time_and_bundled_workers_keep_real_time() {
    watchdog(|| {
        let tokio = paused();
        let bundled = Runtime::builder().workers(1).tokio_context(tokio.handle().clone());
        let bundled = bundled.build().unwrap();
        assert_eq!(bundled.block_on(nap(MILLI)), Ok(()));
        tokio.block_on(async {
            let (outside, runtime) = (now(), TestRuntime::new(0));
            let inside = runtime.now();
            assert_eq!(runtime.block_on(nap(HOUR).map(|()| now())), Ok(inside + HOUR));
            assert_eq!(now(), outside);
        });
    });
}

#[test]
fn a_blocking_form_in_spawn_blocking_sleeps_in_real_time() {
    watchdog(|| {
        let tokio = paused();
        tokio.block_on(tokio.spawn_blocking(|| select(sleep(MILLI)).wait_blocking())).unwrap();
    });
}

#[test]
fn a_sleep_ends_in_the_context_of_a_runtime_that_is_idle_or_has_shut_down() {
    watchdog(|| {
        let tokio = unpaused();
        let handle = tokio.handle().clone();
        let _entered = handle.enter();
        block_on(sleep(MILLI));
        drop(tokio);
        block_on(sleep(MILLI));
    });
}

#[test]
fn a_runtime_without_timers_works_and_the_panic_hook_hears_nothing_of_it() {
    watchdog(|| {
        let (heard, here) = (Log::default(), thread::current().id());
        // Other tests' threads may be looking for timers, and so changing the hook, at the same moment.
        let is_heard =
            || panic::catch_unwind(|| panic!("a test")).is_err() && heard.take() == ["panic"];
        while !is_heard() {
            let (log, original) = (heard.clone(), panic::take_hook());
            panic::set_hook(Box::new(move |info| match thread::current().id() == here {
                true => log.push("panic"),
                false => original(info),
            }));
        }
        for is_paused in [false, true] {
            let tokio = Builder::new_current_thread().start_paused(is_paused).build().unwrap();
            assert_eq!(tokio.block_on(nap(HOUR).timeout(MILLI).into_future()), Ok(None));
        }
        assert_eq!(heard.take(), [""; 0]);
    });
}

#[test]
fn the_time_can_be_read_while_a_threads_locals_are_destroyed() {
    struct ReadsTheTime(mpsc::Sender<fibrant::Instant>);
    impl Drop for ReadsTheTime {
        fn drop(&mut self) {
            self.0.send(now()).unwrap();
        }
    }
    thread_local!(static LAST: std::cell::OnceCell<ReadsTheTime> = const { std::cell::OnceCell::new() });
    let (sender, read) = mpsc::channel();
    thread::spawn(|| {
        LAST.with(|last| _ = last.set(ReadsTheTime(sender)));
        paused().block_on(sleep(HOUR));
    });
    read.recv().unwrap();
}

#[test]
fn an_instant_of_tokio_is_the_same_moment_here() {
    let tokio =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    tokio.unwrap().block_on(async {
        let deadline = tokio::time::Instant::now() + crate::support::HOUR;
        fibrant::sleep_until(deadline.into()).await;
        assert_eq!(tokio::time::Instant::from(fibrant::now()), tokio::time::Instant::now());
        assert!(fibrant::now() >= deadline.into());
    });
}
