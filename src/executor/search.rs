//! What a worker with no task does: it steals, sleeps, and watches for workers that are stuck.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::Runnable;
use super::idle::SleepMode;
use super::order::BACKLOG;
use super::patrol::STUCK_AFTER;
use super::pool::{WorkerShared, settle};
use super::worker::{Worker, bump};
use crate::support::random;

/// Rounds of stealing before a worker sleeps.
const SEARCH_ROUNDS: u32 = 8;
/// Spins between those rounds.
const SEARCH_PAUSE: u32 = 64;
/// How long a task must be likely to wait for moving it to another core to pay.
const WORTH_MOVING: Duration = Duration::from_micros(4);
/// How long a worker stays away after it found only tasks that were not worth moving.
const NAP: Duration = Duration::from_micros(100);
/// Polls within half of `WORTH_MOVING` that show a worker's tasks to be too small to move.
const TINY_POLLS: u64 = 4;

impl Worker {
    /// Searches, and sleeps between searches. `None` means that the pool has closed.
    pub(super) async fn find_work(&self) -> Option<Runnable> {
        // A socket whose task is stolen changes cores, so new events come before another worker's queue.
        if self.pool.may_workers_enter_reactor() && self.are_victims_moving() {
            self.look_at_reactor().await;
            if let Some(runnable) = self.next_local() {
                return Some(runnable);
            }
        }
        let idle = &self.pool.idle;
        let mut is_searching = idle.start_searching();
        while !self.pool.is_closed() {
            let mut found = if is_searching { self.search() } else { None };
            if found.is_none() {
                found = self.sleep(is_searching).await;
            }
            if let Some(runnable) = found {
                self.pool.unpark(idle.stop_searching(|| self.pool.has_work()));
                return Some(runnable);
            }
            is_searching = true;
        }
        None
    }

    /// Whether there are tasks to steal, all from workers that have begun a poll since the last call. The
    /// tasks of one that is stuck, or has lost its core, must not wait behind events that keep coming.
    fn are_victims_moving(&self) -> bool {
        let (mut has_victim, mut are_moving) = (false, true);
        for (worker, seen) in self.pool.shared.iter().zip(&self.polls_seen) {
            let polls = worker.hot.polls.load(Ordering::Relaxed);
            let has_tasks = worker.len() > 0;
            has_victim |= has_tasks;
            are_moving &= seen.replace(polls) != polls || !has_tasks;
        }
        has_victim && are_moving && self.pool.injector.is_empty() && !self.pool.is_closed()
    }

    fn search(&self) -> Option<Runnable> {
        let mut wants_nap = false;
        // While work comes from the reactor, a worker that spins here only leaves that unattended.
        // With nobody to rob, spinning would keep a thread that it has just woken from the core.
        let is_spin_useless = self.pool.idle.is_only_one_awake()
            || (self.pool.reactor.is_some() && self.pool.is_serving_events());
        let rounds = if is_spin_useless { 1 } else { SEARCH_ROUNDS };
        for round in 0..rounds {
            if round > 0 {
                (0..SEARCH_PAUSE).for_each(|_| std::hint::spin_loop());
            }
            if let Some(runnable) = settle(|| self.pool.injector.steal_batch_and_pop(&self.queue)) {
                return Some(runnable);
            }
            for victim in self.others().filter(|&worker| self.queued_on(worker) > 0) {
                if let Some(polls) = self.polls_if_keeping_up(victim) {
                    // A worker with longer polls has only just caught up, and will soon be behind again.
                    wants_nap |= polls >= TINY_POLLS;
                } else if let Some(runnable) = self.steal(victim) {
                    return Some(runnable);
                }
            }
        }
        // While it counts as searching, the busy worker does not wake it again for each new task.
        if wants_nap && self.pool.idle.is_only_searcher() {
            std::thread::sleep(NAP);
        }
        None
    }

    fn queued_on(&self, worker: usize) -> usize {
        self.pool.shared[worker].len()
    }

    /// If `worker` gets through its whole queue sooner than a task could be moved, the polls that it makes
    /// in half that time.
    fn polls_if_keeping_up(&self, worker: usize) -> Option<u64> {
        if self.queued_on(worker) >= BACKLOG {
            return None;
        }
        let polls = || self.pool.shared[worker].hot.polls.load(Ordering::Relaxed);
        let (before, start) = (polls(), Instant::now());
        let polls_within = |span| {
            while start.elapsed() < span {
                std::hint::spin_loop();
            }
            polls().saturating_sub(before)
        };
        // Halfway, the answer is plain for a worker in one long poll, and for one that is far ahead.
        let (done, queued) = (polls_within(WORTH_MOVING / 2), || self.queued_on(worker) as u64);
        (done > 0 && (done > queued() || polls_within(WORTH_MOVING) > queued())).then_some(done)
    }

    /// The other workers, from a random one on.
    fn others(&self) -> impl Iterator<Item = usize> {
        let count = self.pool.shared.len();
        let first = random::below(count);
        (first..count).chain(0..first).filter(|&worker| worker != self.index)
    }

    fn steal(&self, victim: usize) -> Option<Runnable> {
        let WorkerShared { queue, stack, .. } = &self.pool.shared[victim];
        let runnable = settle(|| queue.steal_batch_and_pop(&self.queue).or_else(|| stack.steal()))?;
        bump(&self.hot.steals);
        Some(runnable)
    }

    /// Takes work from the workers that have been in one poll since the last patrol. It gives one task
    /// and queues the rest, for which the caller must find takers.
    pub(super) fn patrol(&self) -> Option<Runnable> {
        let stuck = self.last_patrol.borrow_mut().stuck_workers(&self.pool);
        let mut found = None;
        for victim in stuck.into_iter().filter(|&worker| worker != self.index) {
            let hot = &self.pool.shared[victim].hot;
            match (&found, hot.slot.take()) {
                (None, slot) => found = slot.or_else(|| self.steal(victim)),
                (Some(_), Some(runnable)) => self.queue.push(runnable),
                (Some(_), None) => {}
            }
        }
        found
    }

    /// Sleeps until there may be work. It counts as searching afterwards, unless the pool has closed.
    async fn sleep(&self, was_searching: bool) -> Option<Runnable> {
        let (pool, idle) = (&*self.pool, &self.pool.idle);
        self.hot.serves_events.store(false, Ordering::Relaxed);
        self.absence.end(self.hot.polls.load(Ordering::Relaxed));
        self.is_watched.set(false);
        bump(&self.hot.parks);
        pool.unpark(idle.start_sleeping(self.index, was_searching, || pool.has_work()));
        while !pool.is_closed() {
            let (mode, standby) = idle.sleep_mode(self.index, pool.may_workers_enter_reactor());
            pool.unpark(standby);
            match mode {
                SleepMode::Search => break,
                SleepMode::Sleep => self.parker.park(),
                SleepMode::Reactor => self.sleep_in_reactor().await,
                SleepMode::Watch => {
                    self.parker.park_timeout(STUCK_AFTER);
                    if let Some(runnable) = self.patrol() {
                        pool.unpark(idle.stop_sleeping(self.index));
                        return Some(runnable);
                    }
                }
            }
        }
        pool.reactor.as_ref()?;
        // It may have left the reactor empty, and may get stuck without ever queueing a task.
        self.ensure_watched();
        let woken = self.next_local()?;
        self.hot.serves_events.store(true, Ordering::Relaxed);
        if self.absence.is_likely_long() {
            pool.unpark(idle.reactor_taker());
        }
        // After the wake, whose own cost must not count towards another.
        self.absence.begin(self.hot.polls.load(Ordering::Relaxed));
        Some(woken)
    }
}
