//! Which workers sleep, and who wakes them.
//!
//! A worker is running, searching or asleep. New work wakes a sleeper only if nobody is searching.
//! That loses no wake-up because each side puts a `SeqCst` fence between its write and its read:
//! a pusher writes the queue and reads the counts, a worker writes the counts and reads the queues.
//!
//! A worker may also keep work to itself without telling anyone. For that case one sleeper, the
//! watcher, wakes at intervals while any worker is awake, and robs those that are stuck.
//!
//! If the pool has a reactor, one sleeper waits inside it. A worker that leaves it to run a task does
//! not pass it on, unless its last absences were long. In case it is not back soon, such a pool has one
//! more thread, the standby, which is its watcher. When that finds the reactor unused for a whole interval,
//! it has a sleeper take it, or takes it itself until a worker asks for it. Meanwhile a sleeper watches.
//!
//! Methods return the thread to unpark, if any. The caller unparks it, outside the lock.

use crate::support::shim::Mutex;
use crate::support::shim::atomic::{AtomicUsize, Ordering, fence};

const SEARCHER: usize = 1;
const SLEEPER: usize = 1 << (usize::BITS / 2);

pub(super) struct Idle {
    workers: usize,
    has_reactor: bool,
    /// Searchers in the low half and sleepers in the high half, which changes only under the lock.
    counts: AtomicUsize,
    asleep: Mutex<Sleepers>,
}

#[derive(Default)]
struct Sleepers {
    sleepers: Vec<usize>,
    watcher: Option<usize>,
    /// The one thread that may be inside the reactor: a sleeper, a busy worker or the standby.
    in_reactor: Option<usize>,
    /// Whether a worker has left the reactor since the standby last looked.
    was_reactor_used: bool,
}

impl Sleepers {
    fn leave_reactor(&mut self, worker: usize) {
        self.was_reactor_used |= self.in_reactor.take_if(|holder| *holder == worker).is_some();
    }

    fn stop_watching(&mut self, thread: usize) {
        self.watcher.take_if(|watcher| *watcher == thread);
    }
}

/// What a sleeping worker, or the standby, should do now.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum SleepMode {
    /// It has been woken, and counts as searching.
    Search,
    /// Wait inside the reactor. The next call for a mode gives the reactor up.
    Reactor,
    /// Sleep for one interval, then look for stuck workers.
    Watch,
    Sleep,
}

impl Idle {
    pub(super) fn new(workers: usize, has_reactor: bool) -> Self {
        Self { workers, has_reactor, counts: AtomicUsize::new(0), asleep: Mutex::default() }
    }

    /// The standby's number, which follows those of the workers.
    pub(super) fn standby(&self) -> usize {
        self.workers
    }

    /// Whether any worker is searching or asleep.
    #[inline]
    pub(super) fn has_idle_worker(&self) -> bool {
        self.counts.load(Ordering::Relaxed) != 0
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
        // Another pusher may have woken a searcher since the look without the lock.
        if self.wants_waking() { self.wake_least_needed(&mut asleep) } else { None }
    }

    /// Wakes a sleeper even if a worker is searching.
    pub(super) fn wake_any(&self) -> Option<usize> {
        self.wake_least_needed(&mut self.asleep.lock())
    }

    fn wake_least_needed(&self, asleep: &mut Sleepers) -> Option<usize> {
        let has_no_duty =
            |&worker: &usize| ![asleep.watcher, asleep.in_reactor].contains(&Some(worker));
        let position = asleep.sleepers.iter().rposition(has_no_duty).unwrap_or(0);
        (!asleep.sleepers.is_empty()).then(|| self.wake_at(asleep, position))
    }

    fn wake_at(&self, asleep: &mut Sleepers, position: usize) -> usize {
        let worker = asleep.sleepers.remove(position);
        asleep.stop_watching(worker);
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

    /// Whether all workers but one are asleep.
    pub(super) fn is_only_one_awake(&self) -> bool {
        self.counts.load(Ordering::Relaxed) / SLEEPER + 1 == self.workers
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

    /// `may_enter` says whether workers may wait in the reactor at present.
    pub(super) fn sleep_mode(&self, worker: usize, may_enter: bool) -> (SleepMode, Option<usize>) {
        let mut asleep = self.asleep.lock();
        asleep.leave_reactor(worker);
        if !asleep.sleepers.contains(&worker) {
            return (SleepMode::Search, None);
        }
        if self.can_standby_watch(&asleep) {
            // It may have watched while the standby was in the reactor.
            asleep.stop_watching(worker);
            return match asleep.in_reactor {
                Some(_) => (SleepMode::Sleep, None),
                // Somebody must be in the reactor before every worker sleeps.
                None if !may_enter => (SleepMode::Sleep, Some(self.standby())),
                None => {
                    asleep.in_reactor = Some(worker);
                    (SleepMode::Reactor, None)
                }
            };
        }
        // Events that the standby takes have to cross threads, so it is called out of the reactor.
        let recalled = (self.has_reactor && may_enter).then_some(self.standby());
        if asleep.sleepers.len() == self.workers {
            asleep.stop_watching(worker);
            return (SleepMode::Sleep, recalled);
        }
        let is_watcher = *asleep.watcher.get_or_insert(worker) == worker;
        (if is_watcher { SleepMode::Watch } else { SleepMode::Sleep }, recalled)
    }

    fn can_standby_watch(&self, asleep: &Sleepers) -> bool {
        self.has_reactor && asleep.in_reactor != Some(self.standby())
    }

    /// The standby's [`sleep_mode`](Self::sleep_mode).
    pub(super) fn standby_mode(&self, may_workers_enter: bool) -> (SleepMode, Option<usize>) {
        let (mut asleep, standby) = (self.asleep.lock(), self.standby());
        asleep.in_reactor.take_if(|holder| *holder == standby);
        let was_used = std::mem::take(&mut asleep.was_reactor_used);
        let mut taker = None;
        if asleep.in_reactor.is_none() && !(was_used && may_workers_enter) {
            taker = asleep.sleepers.last().copied().filter(|_| may_workers_enter);
            if taker.is_none() {
                // No sleeper needs a watcher's post passed on: there is none, or it is the only worker.
                asleep.stop_watching(standby);
                asleep.in_reactor = Some(standby);
                return (SleepMode::Reactor, None);
            }
        }
        // Staying on for one more interval after any use spares a wake-up for each request.
        if asleep.in_reactor.is_some() && !was_used && asleep.sleepers.len() == self.workers {
            asleep.watcher = None;
            return (SleepMode::Sleep, None);
        }
        asleep.watcher = Some(standby);
        (SleepMode::Watch, taker)
    }

    /// Lets a busy worker into the reactor, unless another thread is there. The error has the standby
    /// if that is the one: workers that never sleep would otherwise leave it there for good.
    pub(super) fn try_enter_reactor(&self, worker: usize) -> Result<(), Option<usize>> {
        let mut asleep = self.asleep.lock();
        match *asleep.in_reactor.get_or_insert(worker) {
            holder if holder == worker => Ok(()),
            holder if holder == self.standby() => {
                // Or it would find the reactor unused, and go straight back in.
                asleep.was_reactor_used = true;
                Err(Some(holder))
            }
            _ => Err(None),
        }
    }

    pub(super) fn leave_reactor(&self, worker: usize) {
        self.asleep.lock().leave_reactor(worker);
    }

    /// A sleeper that will take the reactor if it is unparked.
    pub(super) fn reactor_taker(&self) -> Option<usize> {
        let asleep = self.asleep.lock();
        asleep.sleepers.last().copied().filter(|_| asleep.in_reactor.is_none())
    }

    /// Counts a sleeper that has come by work of its own as searching, and makes sure of a watcher.
    pub(super) fn stop_sleeping(&self, worker: usize) -> Option<usize> {
        let mut asleep = self.asleep.lock();
        if let Some(position) = asleep.sleepers.iter().position(|&sleeper| sleeper == worker) {
            self.wake_at(&mut asleep, position);
        }
        self.choose_watcher(&mut asleep)
    }

    /// Makes sure of a watcher until the caller next sleeps.
    pub(super) fn post_watcher(&self) -> Option<usize> {
        self.choose_watcher(&mut self.asleep.lock())
    }

    fn choose_watcher(&self, asleep: &mut Sleepers) -> Option<usize> {
        if asleep.watcher.is_some() {
            return None;
        }
        let standby = self.can_standby_watch(asleep).then_some(self.standby());
        asleep.watcher = standby.or(asleep.sleepers.first().copied());
        asleep.watcher
    }
}
