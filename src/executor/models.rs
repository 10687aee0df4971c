//! Loom's view of workers that fall asleep as work arrives. A counter stands in for the queues.

use std::sync::Arc;

use loom::sync::Condvar;
use loom::thread::spawn;

use super::idle::{Idle, SleepMode};
use crate::support::modelling::model_within;
use crate::support::shim::Mutex;
use crate::support::shim::atomic::{AtomicUsize, Ordering};

struct Pool {
    idle: Idle,
    /// As with the real queues, a push is only a release and a look only an acquire.
    pushed: AtomicUsize,
    taken: AtomicUsize,
    /// One for each worker, and then the standby's.
    parkers: Vec<Parker>,
    reactor: Option<Mutex<Reactor>>,
}

/// Loom has no time, so a wait with a timeout ends only on an interval that the model has let pass.
#[derive(Default)]
struct Parker {
    state: Mutex<ParkerState>,
    changed: Condvar,
}

#[derive(Default)]
struct ParkerState {
    is_unparked: bool,
    intervals: u32,
}

impl Parker {
    fn unpark(&self) {
        self.state.lock().is_unparked = true;
        self.changed.notify_one();
    }

    /// Enough for the standby to find the reactor unused for a whole interval.
    fn let_time_pass(&self) {
        self.state.lock().intervals = 2;
        self.changed.notify_one();
    }

    fn park(&self, has_timeout: bool) {
        let mut state = self.state.lock();
        while !std::mem::take(&mut state.is_unparked) {
            if has_timeout && state.intervals > 0 {
                state.intervals -= 1;
                return;
            }
            state = self.changed.wait(state).unwrap();
        }
    }
}

/// An event is seen only by the thread that is inside.
#[derive(Default)]
struct Reactor {
    has_event: bool,
    inside: Option<usize>,
}

impl Pool {
    fn new(workers: usize, has_reactor: bool) -> Arc<Self> {
        Arc::new(Self {
            idle: Idle::new(workers, has_reactor),
            pushed: 0.into(),
            taken: 0.into(),
            parkers: (0..=workers).map(|_| Parker::default()).collect(),
            reactor: has_reactor.then(Mutex::default),
        })
    }

    fn unpark(&self, worker: Option<usize>) {
        if let Some(worker) = worker {
            self.parkers[worker].unpark();
        }
    }

    fn push(&self) {
        self.pushed.fetch_add(1, Ordering::Release);
        self.unpark(self.idle.notify());
    }

    fn has_work(&self) -> bool {
        self.taken.load(Ordering::Acquire) < self.pushed.load(Ordering::Acquire)
    }

    fn take(&self) -> bool {
        let next = |taken| (taken < self.pushed.load(Ordering::Acquire)).then_some(taken + 1);
        self.taken.fetch_update(Ordering::AcqRel, Ordering::Acquire, next).is_ok()
    }

    fn raise_event(&self) {
        let mut reactor = self.reactor.as_ref().unwrap().lock();
        reactor.has_event = true;
        self.unpark(reactor.inside);
    }

    /// Waits for an event or an unpark, and says whether there was an event.
    fn wait_in_reactor(&self, thread: usize) -> bool {
        let shared = self.reactor.as_ref().unwrap();
        let mut reactor = shared.lock();
        assert_eq!(reactor.inside.replace(thread), None, "two threads are in the reactor");
        if !reactor.has_event {
            drop(reactor);
            self.parkers[thread].park(false);
            reactor = shared.lock();
        }
        reactor.inside = None;
        std::mem::take(&mut reactor.has_event)
    }

    /// Says whether the reactor gave the worker a task.
    fn sleep(&self, worker: usize, was_searching: bool, may_enter: bool) -> bool {
        self.unpark(self.idle.start_sleeping(worker, was_searching, || self.has_work()));
        let mut has_task = false;
        loop {
            let (mode, standby) = self.idle.sleep_mode(worker, may_enter);
            self.unpark(standby);
            match mode {
                SleepMode::Search => break,
                SleepMode::Watch | SleepMode::Sleep => self.parkers[worker].park(false),
                SleepMode::Reactor => {
                    has_task = self.wait_in_reactor(worker);
                    if has_task {
                        self.unpark(self.idle.stop_sleeping(worker));
                    }
                }
            }
        }
        if self.reactor.is_some() && !has_task {
            self.unpark(self.idle.post_watcher());
        }
        has_task
    }

    /// Finds one task, and is then stuck in it.
    fn work(&self, worker: usize, may_enter: bool) {
        let mut is_searching = self.idle.start_searching();
        while !(is_searching && self.take() || self.sleep(worker, is_searching, may_enter)) {
            is_searching = true;
        }
        self.unpark(self.idle.stop_searching(|| self.has_work()));
    }

    /// Makes a task of each event that it takes, until `is_last` says that none is wanted.
    fn stand_by(&self, may_workers_enter: bool, is_last: impl Fn() -> bool) {
        let standby = self.idle.standby();
        loop {
            let (mode, sleeper) = self.idle.standby_mode(may_workers_enter);
            self.unpark(sleeper);
            match mode {
                SleepMode::Reactor if !self.wait_in_reactor(standby) => {}
                SleepMode::Reactor if is_last() => return,
                SleepMode::Reactor => self.push(),
                SleepMode::Watch => self.parkers[standby].park(true),
                SleepMode::Sleep | SleepMode::Search => self.parkers[standby].park(false),
            }
        }
    }
}

fn every_worker_gets_a_task(workers: usize, preemptions: usize) {
    model_within(preemptions, move || {
        let pool = Pool::new(workers, false);
        let start = |worker| {
            let pool = Arc::clone(&pool);
            spawn(move || pool.work(worker, false))
        };
        let threads: Vec<_> = (0..workers).map(start).collect();
        (0..workers).for_each(|_| pool.push());
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        assert!(!pool.has_work());
    });
}

/// Each worker gets stuck in a task that raises an event, so the last event is left to the standby.
fn every_event_is_taken(workers: usize, preemptions: usize, may_enter: bool, first: fn(&Pool)) {
    model_within(preemptions, move || {
        let (pool, stuck) = (Pool::new(workers, true), Arc::new(AtomicUsize::new(0)));
        let start = |worker| {
            let (pool, stuck) = (Arc::clone(&pool), Arc::clone(&stuck));
            spawn(move || {
                pool.work(worker, may_enter);
                stuck.fetch_add(1, Ordering::Relaxed);
                pool.raise_event();
                pool.parkers[workers].let_time_pass();
            })
        };
        let mut threads: Vec<_> = (0..workers).map(start).collect();
        pool.parkers[workers].let_time_pass();
        let outside = Arc::clone(&pool);
        threads.push(spawn(move || first(&outside)));
        pool.stand_by(may_enter, || stuck.load(Ordering::Relaxed) == workers);
        threads.into_iter().for_each(|thread| thread.join().unwrap());
    });
}

#[test]
fn the_standby_takes_the_reactor_of_a_worker_that_an_event_got_stuck() {
    every_event_is_taken(1, 2, true, Pool::raise_event);
}

#[test]
fn the_standby_takes_the_reactor_of_a_worker_that_a_push_got_stuck() {
    every_event_is_taken(1, 2, true, Pool::push);
}

#[test]
fn the_standby_keeps_the_reactor_that_a_worker_may_not_enter() {
    every_event_is_taken(1, 2, false, Pool::raise_event);
}

#[test]
fn a_sleeper_takes_the_reactor_of_a_stuck_worker() {
    every_event_is_taken(2, 1, true, Pool::raise_event);
}

#[test]
fn a_push_wakes_a_worker_that_is_falling_asleep() {
    every_worker_gets_a_task(1, 5);
}

#[test]
fn a_searcher_that_finds_work_wakes_another_for_the_rest() {
    every_worker_gets_a_task(2, 2);
}
