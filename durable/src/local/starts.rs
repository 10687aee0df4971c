//! When an attempt may begin a step: once a crash would be counted, and within `max_steps`.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use fibrant::Sleep;
use fibrant::sync::{Permit, Semaphore};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::transaction::Progress;
use crate::journal::{Op, Outcome};
use crate::lock::lock;

/// A suspect's open steps begin one by one, until one takes longer than this. A run that is innocent then
/// makes progress even in processes that are killed as soon as they get busy.
const PACE: Duration = Duration::from_millis(100);

/// The permits of one attempt's running steps. The writer's report holds a clone, as a step may outlive
/// the journal of an attempt that has been killed.
pub(super) type Permits = Arc<Mutex<HashMap<Op, Permit>>>;

/// What must happen before the attempt's first step, in case that kills the process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Caution {
    None,
    /// The file must say that the run is running steps.
    Count,
    /// The same, and its steps keep a [`PACE`].
    Suspect,
    AwaitCount,
    /// The steps that the replay leaves open must not run.
    Refuse,
}

pub(super) enum Start {
    Execute(Op),
    /// The step was interrupted while it waited for a permit, and no attempt has ever run it.
    Interrupt(Op),
    Count,
    Refuse,
}

pub(super) struct Starts {
    caution: Caution,
    limit: Option<Limit>,
    /// The steps that have no result, and that this attempt has not run.
    unstarted: BTreeSet<Op>,
    running: usize,
    /// The steps whose results are on their way to the disk.
    proposed: BTreeSet<Op>,
    pace: Option<Sleep>,
    /// The steps that were open when the attempt was counted and have not ended, and whether any step has.
    counted: Option<(BTreeSet<Op>, bool)>,
}

struct Limit {
    semaphore: Semaphore,
    permits: Permits,
    /// Only one step of a run waits at a time, so that runs take turns.
    wait: Option<BoxFuture<'static, Permit>>,
    /// No earlier attempt can have run this op, or a later one.
    first_new: Op,
    aborted: Vec<Op>,
}

impl Starts {
    pub(super) fn new(caution: Caution, limit: Option<(Semaphore, Permits)>) -> Self {
        let limit = limit.map(|(semaphore, permits)| Limit {
            semaphore,
            permits,
            wait: None,
            first_new: Op::MAX,
            aborted: Vec::new(),
        });
        let (unstarted, proposed) = (BTreeSet::new(), BTreeSet::new());
        Self { caution, limit, unstarted, running: 0, proposed, pace: None, counted: None }
    }

    pub(super) fn is_any_running(&self) -> bool {
        self.running > 0
    }

    /// Whether every step that this attempt has begun has its result in the journal.
    pub(super) fn is_idle(&self) -> bool {
        self.running == 0 && self.proposed.is_empty()
    }

    pub(super) fn add(&mut self, op: Op, is_new: bool) {
        self.unstarted.insert(op);
        if let Some(limit) = self.limit.as_mut().filter(|_| is_new) {
            limit.first_new = limit.first_new.min(op);
        }
    }

    pub(super) fn abort(&mut self, op: Op) {
        if let Some(limit) = self.limit.as_mut().filter(|limit| op >= limit.first_new) {
            limit.aborted.push(op);
        }
    }

    /// The journal has the result of `op`.
    pub(super) fn done(&mut self, op: Op) {
        self.unstarted.remove(&op);
        self.proposed.remove(&op);
    }

    /// This attempt has a result for `op`.
    pub(super) fn end(&mut self, op: Op) {
        self.proposed.insert(op);
        if !self.unstarted.remove(&op) {
            self.running -= 1;
            let _permit = self.limit.as_ref().and_then(|limit| lock(&limit.permits).remove(&op));
        }
    }

    /// What the end of `op` shows about the crashes that are counted against the run, if that is news.
    pub(super) fn progress(&mut self, op: Op, outcome: &Outcome) -> Option<Progress> {
        let (open, has_any_ended) = self.counted.as_mut()?;
        open.remove(&op);
        // After each restart a timeout may interrupt the fatal step, only for a retry to run it again.
        if matches!(outcome, Outcome::Interrupted) && self.caution == Caution::AwaitCount {
            return None;
        } else if open.is_empty() {
            self.counted = None;
            return Some(Progress::All);
        }
        (!std::mem::replace(has_any_ended, true)).then_some(Progress::Part)
    }

    /// Gives up the place in the queue for a permit.
    pub(super) fn leave_queue(&mut self) {
        self.limit.iter_mut().for_each(|limit| limit.wait = None);
    }

    /// Call it only once the replay is over.
    pub(super) fn poll_next(&mut self, is_counted: bool, cx: &mut Context<'_>) -> Option<Start> {
        let Some(&op) = self.unstarted.first() else {
            if self.caution == Caution::Refuse {
                self.caution = Caution::Count;
            }
            self.pace = None;
            self.leave_queue();
            return None;
        };
        if !matches!(self.caution, Caution::AwaitCount | Caution::None) {
            self.counted = Some((self.unstarted.clone(), false));
        }
        match self.caution {
            Caution::Refuse => {
                self.caution = Caution::None;
                return Some(Start::Refuse);
            }
            Caution::Count | Caution::Suspect => {
                self.pace = (self.caution == Caution::Suspect).then(|| fibrant::sleep(PACE));
                self.caution = Caution::AwaitCount;
                return Some(Start::Count);
            }
            Caution::AwaitCount if !is_counted => return None,
            Caution::AwaitCount | Caution::None => {}
        }
        match (self.is_idle(), &mut self.pace) {
            (true, Some(pace)) => *pace = fibrant::sleep(PACE),
            (false, Some(pace)) => {
                if pace.poll_unpin(cx).is_pending() {
                    return None;
                }
                self.pace = None;
            }
            (_, None) => {}
        }
        if let Some(limit) = &mut self.limit {
            let Poll::Ready(permit) = limit.poll_permit(cx) else {
                let mut aborted = std::iter::from_fn(|| limit.aborted.pop());
                return aborted.find(|op| self.unstarted.contains(op)).map(Start::Interrupt);
            };
            lock(&limit.permits).insert(op, permit);
        }
        self.unstarted.remove(&op);
        self.running += 1;
        Some(Start::Execute(op))
    }
}

impl Limit {
    fn poll_permit(&mut self, cx: &mut Context<'_>) -> Poll<Permit> {
        let wait = self.wait.get_or_insert_with(|| {
            let semaphore = self.semaphore.clone();
            async move { semaphore.acquire(1).await }.boxed()
        });
        let permit = std::task::ready!(wait.poll_unpin(cx));
        self.wait = None;
        Poll::Ready(permit)
    }
}
