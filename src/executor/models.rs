//! Loom's view of workers that fall asleep as work arrives. A counter stands in for the queues.

use std::sync::Arc;

use loom::sync::Notify;
use loom::thread::spawn;

use super::idle::{Idle, SleepMode};
use crate::support::modelling::model_within;
use crate::support::shim::atomic::{AtomicUsize, Ordering};

struct Pool {
    idle: Idle,
    /// As with the real queues, a push is only a release and a look only an acquire.
    pushed: AtomicUsize,
    taken: AtomicUsize,
    parkers: Vec<Notify>,
}

impl Pool {
    fn new(workers: usize) -> Arc<Self> {
        let parkers = (0..workers).map(|_| Notify::new()).collect();
        Arc::new(Self { idle: Idle::new(workers), pushed: 0.into(), taken: 0.into(), parkers })
    }

    fn unpark(&self, worker: Option<usize>) {
        worker.into_iter().for_each(|worker| self.parkers[worker].notify());
    }

    fn push(&self, total: usize) {
        self.pushed.store(total, Ordering::Release);
        self.unpark(self.idle.notify());
    }

    fn has_work(&self) -> bool {
        self.taken.load(Ordering::Acquire) < self.pushed.load(Ordering::Acquire)
    }

    fn take(&self) -> bool {
        let next = |taken| (taken < self.pushed.load(Ordering::Acquire)).then_some(taken + 1);
        self.taken.fetch_update(Ordering::AcqRel, Ordering::Acquire, next).is_ok()
    }

    /// Finds one task, and is then stuck in it.
    fn work(&self, worker: usize) {
        let mut is_searching = self.idle.start_searching();
        while !(is_searching && self.take()) {
            self.unpark(self.idle.start_sleeping(worker, is_searching, || self.has_work()));
            while self.idle.sleep_mode(worker) != SleepMode::Search {
                self.parkers[worker].wait();
            }
            is_searching = true;
        }
        self.unpark(self.idle.stop_searching(|| self.has_work()));
    }
}

fn every_worker_gets_a_task(workers: usize, preemptions: usize) {
    model_within(preemptions, move || {
        let pool = Pool::new(workers);
        let start = |worker| {
            let pool = Arc::clone(&pool);
            spawn(move || pool.work(worker))
        };
        let threads: Vec<_> = (0..workers).map(start).collect();
        (1..=workers).for_each(|total| pool.push(total));
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        assert!(!pool.has_work());
    });
}

#[test]
fn a_push_wakes_a_worker_that_is_falling_asleep() {
    every_worker_gets_a_task(1, 5);
}

#[test]
fn a_searcher_that_finds_work_wakes_another_for_the_rest() {
    every_worker_gets_a_task(2, 2);
}
