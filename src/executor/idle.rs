//! Which workers sleep, and who wakes them.
//!
//! A worker is running, searching or asleep. New work wakes a sleeper only if nobody is searching.
//! That loses no wake-up because each side puts a `SeqCst` fence between its write and its read:
//! a pusher writes the queue and reads the counts, a worker writes the counts and reads the queues.
//!
//! A worker may also keep work to itself without telling anyone. For that case one sleeper, the
//! watcher, wakes at intervals while any worker is awake, and robs those that are stuck.
//!
//! Methods return the worker to unpark, if any. The caller unparks it, outside the lock.

use crate::support::shim::Mutex;
use crate::support::shim::atomic::{AtomicUsize, Ordering, fence};

const SEARCHER: usize = 1;
const SLEEPER: usize = 1 << (usize::BITS / 2);

pub(super) struct Idle {
    workers: usize,
    /// Searchers in the low half and sleepers in the high half, which changes only under the lock.
    counts: AtomicUsize,
    asleep: Mutex<Sleepers>,
}

#[derive(Default)]
struct Sleepers {
    sleepers: Vec<usize>,
    watcher: Option<usize>,
}

/// What a worker that went to sleep should do now.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum SleepMode {
    /// It has been woken, and counts as searching.
    Search,
    Watch,
    Sleep,
}

impl Idle {
    pub(super) fn new(workers: usize) -> Self {
        Self { workers, counts: AtomicUsize::new(0), asleep: Mutex::default() }
    }

    /// Call after making work visible.
    pub(super) fn notify(&self) -> Option<usize> {
        fence(Ordering::SeqCst);
        self.notify_loosely()
    }

    /// May miss a worker that is just falling asleep, so the caller must run the work if nobody does.
    #[inline]
    pub(super) fn notify_loosely(&self) -> Option<usize> {
        if self.wants_waking() { self.wake_one() } else { None }
    }

    #[inline]
    fn wants_waking(&self) -> bool {
        let counts = self.counts.load(Ordering::Relaxed);
        counts >= SLEEPER && counts.is_multiple_of(SLEEPER)
    }

    fn wake_one(&self) -> Option<usize> {
        let mut asleep = self.asleep.lock();
        if !self.wants_waking() {
            return None;
        }
        let watcher = asleep.watcher;
        let position = asleep.sleepers.iter().rposition(|&worker| Some(worker) != watcher);
        Some(self.wake_at(&mut asleep, position.unwrap_or(0)))
    }

    fn wake_at(&self, asleep: &mut Sleepers, position: usize) -> usize {
        let worker = asleep.sleepers.remove(position);
        asleep.watcher.take_if(|watcher| *watcher == worker);
        self.counts.fetch_sub(SLEEPER - SEARCHER, Ordering::Relaxed);
        worker
    }

    /// Starts a search, unless half of the workers are at it already.
    pub(super) fn start_searching(&self) -> bool {
        let wanted = 2 * (self.counts.load(Ordering::Relaxed) % SLEEPER) < self.workers;
        if wanted {
            self.counts.fetch_add(SEARCHER, Ordering::Relaxed);
        }
        wanted
    }

    pub(super) fn is_only_searcher(&self) -> bool {
        self.counts.load(Ordering::Relaxed) % SLEEPER == SEARCHER
    }

    /// Ends a search that found work. Pushers have relied on it, so the last searcher looks for more.
    pub(super) fn stop_searching(&self, has_work: impl FnOnce() -> bool) -> Option<usize> {
        let was_last = self.counts.fetch_sub(SEARCHER, Ordering::Relaxed) % SLEEPER == 1;
        if was_last { self.look_again(has_work) } else { None }
    }

    /// Counts `worker` as asleep, and looks at the queues once more.
    pub(super) fn start_sleeping(
        &self,
        worker: usize,
        was_searching: bool,
        has_work: impl FnOnce() -> bool,
    ) -> Option<usize> {
        let mut asleep = self.asleep.lock();
        asleep.sleepers.push(worker);
        self.counts.fetch_add(SLEEPER - usize::from(was_searching), Ordering::Relaxed);
        drop(asleep);
        self.look_again(has_work)
    }

    fn look_again(&self, has_work: impl FnOnce() -> bool) -> Option<usize> {
        fence(Ordering::SeqCst);
        if has_work() { self.notify() } else { None }
    }

    pub(super) fn sleep_mode(&self, worker: usize) -> SleepMode {
        let mut asleep = self.asleep.lock();
        if !asleep.sleepers.contains(&worker) {
            return SleepMode::Search;
        }
        if asleep.sleepers.len() == self.workers {
            asleep.watcher.take_if(|watcher| *watcher == worker);
            return SleepMode::Sleep;
        }
        if *asleep.watcher.get_or_insert(worker) == worker {
            SleepMode::Watch
        } else {
            SleepMode::Sleep
        }
    }

    /// Counts the watcher as searching, and passes its post on.
    pub(super) fn stop_watching(&self, worker: usize) -> Option<usize> {
        let mut asleep = self.asleep.lock();
        if let Some(position) = asleep.sleepers.iter().position(|&sleeper| sleeper == worker) {
            self.wake_at(&mut asleep, position);
        }
        drop(asleep);
        self.post_watcher()
    }

    /// Makes sure of a watcher until the caller next sleeps.
    pub(super) fn post_watcher(&self) -> Option<usize> {
        let mut asleep = self.asleep.lock();
        if asleep.watcher.is_some() {
            return None;
        }
        asleep.watcher = asleep.sleepers.first().copied();
        asleep.watcher
    }
}
