//! Telling a destructor that the code which used its value was cancelled.
//!
//! There are two cases. The value is dropped *with* the cancelled code, which a flag on the thread
//! shows. Or it was only lent to that code, as to the body of a timeout, and is dropped later in the
//! usual way. Nothing says what a future has borrowed, so a [`Witness`] counts every cancellation in
//! the tasks that have used the value.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;

use smallvec::SmallVec;

use super::Current;
use crate::fiber::tree::Record;
use crate::tokio_context::task_number;
use crate::turn::{self, TaskId};

const SHARD_COUNT: usize = 64;
/// A value that more live tasks than this have used is presumed to have seen a cancellation.
const MAX_WATCHES: usize = 64;
const UNUSED: u64 = u64::MAX;

thread_local! {
    static IS_CANCELLING: Cell<bool> = const { Cell::new(false) };
    /// The foreign task that is polling a root fiber in place.
    static HOST: Cell<Option<TaskId>> = const { Cell::new(None) };
}

/// Spares a program that has never watched a task from finding out which one is running.
static IS_ANY_USED: AtomicBool = AtomicBool::new(false);

static SHARDS: [Shard; SHARD_COUNT] =
    [const { Shard { is_used: AtomicBool::new(false), counts: Mutex::new(BTreeMap::new()) } };
        SHARD_COUNT];

/// While it lives, whatever this thread drops is being cancelled.
pub(crate) struct Cancelling(bool);

impl Cancelling {
    pub(crate) fn begin() -> Self {
        note_cancellation();
        Self(IS_CANCELLING.replace(true))
    }
}

impl Drop for Cancelling {
    fn drop(&mut self) {
        IS_CANCELLING.set(self.0);
    }
}

/// While it lives, the running fiber is part of a foreign task.
///
/// Outside a fiber each timeout is a root of its own, so only that task connects it to its caller.
pub(crate) struct HostTask(Option<TaskId>);

impl HostTask {
    #[inline]
    pub(crate) fn enter(waker: &Waker) -> Self {
        Self(HOST.replace(Some(TaskId::of_waker(waker))))
    }
}

impl Drop for HostTask {
    #[inline]
    fn drop(&mut self) {
        HOST.set(self.0);
    }
}

/// Says that the running task is stopping some of its work before the end.
#[inline]
pub(crate) fn note_cancellation() {
    // The task itself began any watch on it, so it cannot read a stale `false`, here or in a shard.
    if IS_ANY_USED.load(Ordering::Relaxed) {
        count_cancellation();
    }
}

fn count_cancellation() {
    for task in running_tasks() {
        let shard = shard_of(task);
        if shard.is_used.load(Ordering::Relaxed)
            && let Some(count) = shard.lock().get_mut(&task)
        {
            count.cancellations += 1;
        }
    }
}

/// Every name that the running code has. A root fiber that is polled in place is also part of its host's task.
fn running_tasks() -> impl Iterator<Item = TaskId> {
    let (fiber, host) = (TaskId::of_fiber(), HOST.get());
    let tokio = if fiber.is_none() || host.is_some() { task_number() } else { None };
    [fiber, host, tokio.map(TaskId::of_tokio)].into_iter().flatten()
}

fn shard_of(task: TaskId) -> &'static Shard {
    &SHARDS[task.hash() % SHARDS.len()]
}

/// The counts of some of the tasks that are watched. Other tasks have none.
struct Shard {
    /// Spares the lock to a program that watches nothing.
    is_used: AtomicBool,
    counts: Mutex<BTreeMap<TaskId, Count>>,
}

#[derive(Default)]
struct Count {
    watches: usize,
    cancellations: u64,
}

impl Shard {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<TaskId, Count>> {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Keeps one task's cancellations counted.
struct Watch {
    task: TaskId,
    start: u64,
    /// The task, if it is a fiber.
    record: Option<Arc<Record>>,
}

impl Watch {
    fn begin(task: TaskId) -> Self {
        let record = Current::with(|fiber| {
            fiber.filter(|_| TaskId::of_fiber() == Some(task)).map(|fiber| Arc::clone(fiber.record))
        });
        let shard = shard_of(task);
        let mut counts = shard.lock();
        shard.is_used.store(true, Ordering::Relaxed);
        // Written only once, so that it stays in the cache of every core.
        if !IS_ANY_USED.load(Ordering::Relaxed) {
            IS_ANY_USED.store(true, Ordering::Relaxed);
        }
        let count = counts.entry(task).or_default();
        count.watches += 1;
        Self { task, start: count.cancellations, record }
    }

    fn saw_cancellation(&self) -> bool {
        shard_of(self.task).lock()[&self.task].cancellations != self.start
    }

    fn is_over(&self) -> bool {
        self.record.as_ref().is_some_and(|record| record.is_done())
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let shard = shard_of(self.task);
        let mut counts = shard.lock();
        let count = counts.get_mut(&self.task).expect("a watched task has a count");
        count.watches -= 1;
        if count.watches == 0 {
            counts.remove(&self.task);
            shard.is_used.store(!counts.is_empty(), Ordering::Relaxed);
        }
    }
}

/// Goes with a value, and says whether some use of that value may have been cut off.
pub(crate) struct Witness {
    /// The foreign task that took the value. A use outside any fiber has no waker to name it by.
    taker: Option<TaskId>,
    /// The fiber that took the value, if it had been asked to stop already, as in a finalizer.
    stopping_taker: Option<u64>,
    /// Spares the lock to all but the first use in a row by one task.
    last_user: AtomicU64,
    /// `None` once the answer is yes.
    watches: Mutex<Option<SmallVec<[Watch; 1]>>>,
}

impl Witness {
    /// For a value that the task with this waker has just taken.
    pub(crate) fn new(waker: &Waker) -> Self {
        let (taker, stopping_taker) = Current::with(|fiber| match fiber {
            Some(fiber) => (HOST.get(), fiber.is_stop_requested().then(turn::current_fiber)),
            None => (Some(TaskId::of_waker(waker)), None),
        });
        Self {
            taker,
            stopping_taker,
            last_user: AtomicU64::new(UNUSED),
            watches: Mutex::new(Some(SmallVec::new())),
        }
    }

    /// From now on, cancellations in the running task count.
    #[inline]
    pub(crate) fn note_use(&self) {
        let fiber = turn::current_fiber();
        let user = if fiber == 0 { task_number().unwrap_or(0) } else { fiber };
        if self.last_user.load(Ordering::Relaxed) != user {
            self.watch(self.taker.filter(|_| fiber == 0));
            self.last_user.store(user, Ordering::Relaxed);
        }
    }

    fn watch(&self, also: Option<TaskId>) {
        let mut slot = self.watches.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(watches) = &mut *slot else { return };
        // A fiber that has ended can cancel nothing more, so a long loan need not remember it.
        let mut saw_cancellation = false;
        watches.retain(|watch| {
            let is_over = watch.is_over();
            saw_cancellation |= is_over && watch.saw_cancellation();
            !is_over
        });
        for task in running_tasks().chain(also) {
            if watches.iter().all(|watch| watch.task != task) {
                watches.push(Watch::begin(task));
            }
        }
        if saw_cancellation || watches.len() > MAX_WATCHES {
            *slot = None;
        }
    }

    /// For the value's destructor to ask.
    pub(crate) fn saw_cancellation(&mut self) -> bool {
        let is_requested = Current::with(|fiber| {
            fiber.is_some_and(|fiber| {
                // A masked request that is older than the loan has cut off no use of the value.
                let is_older = self.stopping_taker == Some(turn::current_fiber());
                fiber.interruption().is_some() || (fiber.is_stop_requested() && !is_older)
            })
        });
        let watches = self.watches.get_mut().unwrap_or_else(PoisonError::into_inner);
        is_requested
            || IS_CANCELLING.get()
            || std::thread::panicking()
            || watches.as_ref().is_none_or(|watches| watches.iter().any(Watch::saw_cancellation))
    }
}
