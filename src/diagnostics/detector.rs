//! Finding deadlocks in a running program.
//!
//! A fiber's published wait is only a hint: it may be in a `select!` with a socket that we cannot see.
//! So suspects are first polled once more under audit, which counts who keeps their waker. A finding
//! needs every fiber in it to pass that audit and then to sit in the same turn for two looks, which
//! proves that there was a moment when all were waiting at once.

use std::collections::HashMap;
use std::fmt;
use std::time::{Duration, Instant};

use super::cycles::WaitGraph;
use super::dump::{FiberSnapshot, snapshot_fibers};
use super::{Dump, FiberInfo};
use crate::cause::FiberId;
use crate::fiber::{FiberStatus, RuntimeShared};
use crate::support::{span, unwind};

/// Something that the [`DeadlockDetector`] found. Each is reported once, and prints readably.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Finding {
    /// A certain deadlock: each fiber waits only to join the next, or for a lock that the next holds, and
    /// the last waits for the first. A race or parallel combinator counts as a join if all of its
    /// branches are stuck.
    #[non_exhaustive]
    Cycle {
        /// The fibers, in that order.
        fibers: Vec<FiberInfo>,
    },
    /// A suspected deadlock: every fiber waits on this crate's primitives, and no timer is set. A thread
    /// outside the runtime may yet wake one.
    #[non_exhaustive]
    Suspected {
        /// Every fiber of the runtime.
        dump: Dump,
    },
    /// A fiber has run without yielding, and so held its thread, past the threshold.
    #[non_exhaustive]
    Hog {
        /// The fiber.
        fiber: FiberInfo,
        /// The least time for which it has run.
        held: Duration,
    },
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cycle { fibers } => {
                match fibers.len() {
                    1 => f.write_str("deadlock: a fiber waits for itself")?,
                    count => write!(f, "deadlock: a cycle of {count} fibers")?,
                }
                fibers.iter().try_for_each(|fiber| write!(f, "\n{fiber}"))
            }
            Self::Suspected { dump } => {
                write!(f, "suspected deadlock: nothing in the runtime can wake its {dump}")
            }
            Self::Hog { fiber, held } => {
                write!(f, "a fiber has held its thread for {held:.0?}\n{fiber}")
            }
        }
    }
}

/// Watches a runtime for deadlocks from a thread of its own. Give it to
/// [`Builder::detect_deadlocks`](crate::Builder::detect_deadlocks).
///
/// A fiber that waits on I/O, a timer, a blocking job or a live callback is never reported as
/// deadlocked. Each look visits every fiber, and a deadlock takes up to four looks to confirm.
///
/// ```
/// use std::time::Duration;
/// use fibrant::Runtime;
/// use fibrant::diagnostics::DeadlockDetector;
///
/// let detector = DeadlockDetector::new()
///     .interval(Duration::from_secs(5))
///     .on_finding(|finding| eprintln!("{finding}"));
/// let runtime = Runtime::builder().detect_deadlocks(detector).build()?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[must_use = "a detector does nothing until it is given to a `Builder`"]
pub struct DeadlockDetector {
    pub(crate) interval: Duration,
    hog_threshold: Duration,
    on_finding: Box<dyn FnMut(Finding) + Send>,
    after_look: Box<dyn FnMut() + Send>,
    seen: HashMap<FiberId, Seen>,
}

/// What earlier looks know of a fiber.
struct Seen {
    /// Its turn, its status, whom it waits for, and how many children it has.
    state: (u32, FiberStatus, Option<FiberId>, usize),
    since: Instant,
    is_unchanged: bool,
    is_reported: bool,
}

impl Default for DeadlockDetector {
    fn default() -> Self {
        Self::new()
    }
}

impl DeadlockDetector {
    /// A detector that looks every second, and logs what it finds as unobserved failures are by default.
    pub fn new() -> Self {
        Self {
            interval: Duration::from_secs(1),
            hog_threshold: Duration::from_secs(1),
            on_finding: Box::new(|finding| span::log_error(&finding)),
            after_look: Box::new(|| {}),
            seen: HashMap::new(),
        }
    }

    /// Sets the time between looks.
    pub fn interval(self, interval: Duration) -> Self {
        Self { interval, ..self }
    }

    /// Sets how long a fiber may hold its thread before it is named. The default is one second.
    pub fn hog_threshold(self, hog_threshold: Duration) -> Self {
        Self { hog_threshold, ..self }
    }

    /// Sets what is done with each finding, on the detector's thread.
    pub fn on_finding(self, f: impl FnMut(Finding) + Send + 'static) -> Self {
        Self { on_finding: Box::new(f), ..self }
    }

    /// Calls `f` after each look, once its findings have been reported. It serves as a heartbeat, and
    /// lets a test know that the detector has had its chance.
    pub fn after_each_look(self, f: impl FnMut() + Send + 'static) -> Self {
        Self { after_look: Box::new(f), ..self }
    }

    pub(crate) fn look(&mut self, shared: &RuntimeShared) {
        // Read first, so that a slow look never counts against a fiber.
        let started = Instant::now();
        let fibers = snapshot_fibers(shared);
        self.remember(&fibers);
        self.find_hogs(&fibers, started);
        if !self.find_cycles(&fibers) {
            self.find_standstill(&fibers, shared);
        }
        drop(fibers);
        (self.after_look)();
    }

    fn remember(&mut self, fibers: &[FiberSnapshot]) {
        let (mut earlier, now) = (std::mem::take(&mut self.seen), Instant::now());
        let mut children: HashMap<FiberId, usize> = HashMap::new();
        for parent in fibers.iter().filter_map(|fiber| fiber.info.parent) {
            *children.entry(parent).or_default() += 1;
        }
        self.seen.extend(fibers.iter().map(|FiberSnapshot { info, snapshot, .. }| {
            let awaited = info.waiting_on.as_ref().and_then(|wait| wait.fiber);
            let children = children.get(&info.id).copied().unwrap_or(0);
            let state = (snapshot.turn, info.status, awaited, children);
            let unchanged = earlier.remove(&info.id).filter(|seen| seen.state == state);
            let fresh = Seen { state, since: now, is_unchanged: false, is_reported: false };
            (info.id, unchanged.map_or(fresh, |seen| Seen { is_unchanged: true, ..seen }))
        }));
    }

    fn find_hogs(&mut self, fibers: &[FiberSnapshot], now: Instant) {
        for fiber in fibers.iter().filter(|fiber| fiber.info.status == FiberStatus::Running) {
            let seen = &self.seen[&fiber.info.id];
            let held = now.saturating_duration_since(seen.since);
            if seen.is_unchanged && held >= self.hog_threshold {
                self.report(&[fiber], || Finding::Hog { fiber: fiber.info.clone(), held });
            }
        }
    }

    /// Says whether there is a cycle, or may be one.
    fn find_cycles(&mut self, fibers: &[FiberSnapshot]) -> bool {
        let is_proven = |fiber: &FiberSnapshot| {
            fiber.snapshot.is_sealed == Some(true) && !fiber.snapshot.has_several_waits
        };
        // Before an audit, the other waits may be ones that the fiber has given up.
        let suspects = WaitGraph::among(fibers, |fiber| {
            self.may_be_stuck(fiber) && (fiber.snapshot.is_sealed.is_none() || is_proven(fiber))
        });
        if suspects.fibers().is_empty() {
            return false;
        }
        audit(suspects.fibers());
        let proven = WaitGraph::among(fibers, |fiber| self.may_be_stuck(fiber) && is_proven(fiber));
        for cycle in proven.cycles() {
            self.report(&cycle, || Finding::Cycle { fibers: describe(&cycle) });
        }
        true
    }

    fn find_standstill(&mut self, fibers: &[FiberSnapshot], shared: &RuntimeShared) {
        let all: Vec<&FiberSnapshot> = fibers.iter().collect();
        if self.is_standstill(fibers, shared) && audit(&all) == 0 {
            self.report(&all, || Finding::Suspected { dump: Dump(describe(&all)) });
        }
    }

    fn may_be_stuck(&self, fiber: &FiberSnapshot) -> bool {
        self.seen[&fiber.info.id].is_unchanged && fiber.snapshot.is_sealed != Some(false)
    }

    fn is_standstill(&self, fibers: &[FiberSnapshot], shared: &RuntimeShared) -> bool {
        let is_stuck = |fiber: &FiberSnapshot| {
            fiber.info.waiting_on.as_ref().is_some_and(|wait| {
                !wait.kind.ends_unaided()
                    && wait.fiber.is_none_or(|awaited| self.seen.contains_key(&awaited))
            })
        };
        fibers.iter().all(|fiber| is_stuck(fiber) && self.may_be_stuck(fiber))
            && shared.clock.pending_timers() == 0
            && shared.blocking.stats().unfinished == 0
    }

    fn report(&mut self, fibers: &[&FiberSnapshot], finding: impl FnOnce() -> Finding) {
        let mut is_news = false;
        for fiber in fibers {
            self.seen
                .entry(fiber.info.id)
                .and_modify(|seen| is_news |= !std::mem::replace(&mut seen.is_reported, true));
        }
        if is_news {
            unwind::contain(|| (self.on_finding)(finding()));
        }
    }
}

/// Asks for an audit of each fiber that has not had one, and says how many those are.
fn audit(fibers: &[&FiberSnapshot]) -> usize {
    let unaudited = fibers.iter().filter(|fiber| fiber.snapshot.is_sealed.is_none());
    unaudited.inspect(|fiber| fiber.record.request_audit()).count()
}

fn describe(fibers: &[&FiberSnapshot]) -> Vec<FiberInfo> {
    fibers.iter().map(|fiber| fiber.info.clone()).collect()
}

impl fmt::Debug for DeadlockDetector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeadlockDetector")
            .field("interval", &self.interval)
            .field("hog_threshold", &self.hog_threshold)
            .finish_non_exhaustive()
    }
}
