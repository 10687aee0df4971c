//! One worker's loop: which task runs next, and what to do when there is none.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crossbeam_deque::Worker as Deque;
use parking::Parker;

use super::Runnable;
use super::idle::Rest;
use super::pool::{Hot, Pool, PoolId, settle};
use crate::support::{random, shard};

/// Tasks in a row from the slot, after which the next goes to the back of the queue.
const SLOT_STREAK: u32 = 8;
/// Polls between looks at the injector while there is local work.
const INJECTOR_INTERVAL: u64 = 4;
/// Polls between looks at the timers.
const TIMER_INTERVAL: u64 = 64;
/// Polls between a busy worker's looks for stuck ones.
const PATROL_INTERVAL: u64 = 4096;
/// How long a worker must stay in one poll to count as stuck.
const STUCK_AFTER: Duration = Duration::from_millis(1);
/// Rounds of stealing before a worker sleeps.
const SEARCH_ROUNDS: u32 = 8;
/// Spins between those rounds.
const SEARCH_PAUSE: u32 = 64;

scoped_tls::scoped_thread_local!(static WORKER: Worker);

thread_local! {
    static POOL: Cell<Option<PoolId>> = const { Cell::new(None) };
}

/// The pool that this thread works for.
#[inline]
pub(crate) fn current_pool() -> Option<PoolId> {
    POOL.get()
}

/// Queues a task on this thread's worker.
pub(super) fn push_local(runnable: Runnable, yielded: bool) {
    WORKER.with(|worker| {
        let unslotted = if yielded { Some(runnable) } else { worker.offer_slot(runnable) };
        if let Some(runnable) = unslotted {
            // A task that yields with nothing else to run would only be chased from core to core.
            let is_spare = !yielded || !worker.queue.is_empty();
            worker.queue.push(runnable);
            if is_spare {
                worker.pool.unpark(worker.pool.idle.notify_loosely());
            }
        }
        if !worker.is_watched.replace(true) {
            worker.pool.unpark(worker.pool.idle.post_watcher());
        }
    });
}

/// The parts of a worker that must exist before its pool does.
pub(super) struct Seat {
    pub(super) queue: Deque<Runnable>,
    pub(super) parker: Parker,
}

impl Seat {
    pub(super) fn new() -> Self {
        Self { queue: Deque::new_fifo(), parker: Parker::new() }
    }

    pub(super) fn into_worker(self, pool: Arc<Pool>, index: usize) -> Worker {
        Worker {
            last_patrol: RefCell::new((Instant::now(), vec![0; pool.remotes.len()])),
            pool,
            index,
            queue: self.queue,
            parker: self.parker,
            slot_may_be_full: Cell::new(false),
            streak: Cell::new(0),
            is_watched: Cell::new(false),
        }
    }
}

pub(super) struct Worker {
    pool: Arc<Pool>,
    index: usize,
    queue: Deque<Runnable>,
    parker: Parker,
    slot_may_be_full: Cell<bool>,
    streak: Cell<u32>,
    /// Whether a watcher has been asked for since this worker last slept.
    is_watched: Cell<bool>,
    /// When it was, and each worker's count of polls then.
    last_patrol: RefCell<(Instant, Vec<u64>)>,
}

/// Adds one to a counter that only this thread writes.
#[inline]
fn bump(counter: &AtomicU64) -> u64 {
    let count = counter.load(Ordering::Relaxed) + 1;
    counter.store(count, Ordering::Relaxed);
    count
}

impl Worker {
    pub(super) fn run(&self) {
        shard::pin_thread(self.index);
        POOL.set(Some(self.pool.id));
        WORKER.set(self, || {
            let mut polls = 0;
            while !self.pool.is_closed() {
                if let Some(runnable) = self.next(polls).or_else(|| self.find_work()) {
                    polls = bump(&self.hot().polls);
                    runnable.run();
                }
            }
        });
        POOL.set(None);
        self.pool.drain();
    }

    #[inline]
    fn hot(&self) -> &Hot {
        &self.pool.remotes[self.index].hot
    }

    /// The first task of a poll gets the slot, so tasks start in the order they were woken.
    #[inline]
    fn offer_slot(&self, runnable: Runnable) -> Option<Runnable> {
        if self.slot_may_be_full.replace(true) {
            Some(runnable)
        } else {
            self.hot().slot.swap(Some(runnable))
        }
    }

    #[inline]
    fn next(&self, polls: u64) -> Option<Runnable> {
        if polls.is_multiple_of(INJECTOR_INTERVAL)
            && let Some(runnable) = self.look_around(polls)
        {
            return Some(runnable);
        }
        if self.slot_may_be_full.replace(false)
            && let Some(runnable) = self.hot().slot.take()
        {
            if self.streak.get() < SLOT_STREAK || self.queue.is_empty() {
                self.streak.set(self.streak.get().saturating_add(1));
                return Some(runnable);
            }
            self.queue.push(runnable);
        }
        self.streak.set(0);
        self.queue.pop()
    }

    /// Keeps local work from starving timers, the injector and the tasks behind a stuck worker.
    fn look_around(&self, polls: u64) -> Option<Runnable> {
        if polls.is_multiple_of(TIMER_INTERVAL) {
            self.pool.clock.fire_due();
        }
        if polls.is_multiple_of(PATROL_INTERVAL)
            && let Some(runnable) = self.patrol()
        {
            return Some(runnable);
        }
        if self.pool.injector.is_empty() { None } else { settle(|| self.pool.injector.steal()) }
    }

    /// Searches, and sleeps between searches. `None` means that the pool has closed.
    fn find_work(&self) -> Option<Runnable> {
        let idle = &self.pool.idle;
        let mut is_searching = idle.start_searching();
        while !self.pool.is_closed() {
            let found = if is_searching { self.search() } else { None };
            if let Some(runnable) = found.or_else(|| self.sleep(is_searching)) {
                if idle.stop_searching() {
                    self.pool.notify_if_work_remains();
                }
                return Some(runnable);
            }
            is_searching = true;
        }
        None
    }

    fn search(&self) -> Option<Runnable> {
        for _ in 0..SEARCH_ROUNDS {
            let injected = || settle(|| self.pool.injector.steal_batch_and_pop(&self.queue));
            if let Some(runnable) =
                injected().or_else(|| self.others().find_map(|victim| self.steal(victim)))
            {
                return Some(runnable);
            }
            (0..SEARCH_PAUSE).for_each(|_| std::hint::spin_loop());
        }
        None
    }

    /// The other workers, from a random one on.
    fn others(&self) -> impl Iterator<Item = usize> {
        let count = self.pool.remotes.len();
        let first = random::below(count);
        (first..count).chain(0..first).filter(|&worker| worker != self.index)
    }

    fn steal(&self, victim: usize) -> Option<Runnable> {
        let stealer = &self.pool.remotes[victim].stealer;
        if stealer.is_empty() {
            return None;
        }
        let runnable = settle(|| stealer.steal_batch_and_pop(&self.queue))?;
        bump(&self.hot().steals);
        Some(runnable)
    }

    /// Takes work from a worker that has been in one poll since the last patrol.
    fn patrol(&self) -> Option<Runnable> {
        let (when, seen) = &mut *self.last_patrol.borrow_mut();
        if when.elapsed() < STUCK_AFTER {
            return None;
        }
        *when = Instant::now();
        let mut found = None;
        for victim in self.others() {
            let hot = &self.pool.remotes[victim].hot;
            let polls = hot.polls.load(Ordering::Relaxed);
            if std::mem::replace(&mut seen[victim], polls) == polls && found.is_none() {
                found = hot.slot.take().or_else(|| self.steal(victim));
            }
        }
        found
    }

    /// Sleeps until there may be work. It counts as searching afterwards, unless the pool has closed.
    fn sleep(&self, was_searching: bool) -> Option<Runnable> {
        let idle = &self.pool.idle;
        self.is_watched.set(false);
        bump(&self.hot().parks);
        idle.lie_down(self.index, was_searching);
        self.pool.notify_if_work_remains();
        while !self.pool.is_closed() {
            match idle.rest(self.index) {
                Rest::Search => break,
                Rest::Sleep => self.parker.park(),
                Rest::Watch => {
                    self.parker.park_timeout(STUCK_AFTER);
                    if let Some(runnable) = self.patrol() {
                        self.pool.unpark(idle.get_up(self.index));
                        return Some(runnable);
                    }
                }
            }
        }
        None
    }
}
