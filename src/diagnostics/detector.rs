//! Finding deadlocks in a running program.
//!
//! A fiber's published wait is only a hint: it may be in a `select!` with a socket that we cannot see.
//! So suspects are first polled once more under audit, which counts who keeps their waker. A finding
//! needs every fiber in it to pass that audit and then to sit in the same turn for two looks, which
//! proves that there was a moment when all were waiting at once.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::time::{Duration, Instant};

use super::dump::{Sighting, sight};
use super::{Dump, FiberInfo, WaitKind};
use crate::cause::FiberId;
use crate::fiber::life::FiberStatus;
use crate::fiber::place::Env;
use crate::support::{span, unwind};

/// Something that the [`DeadlockDetector`] found. Each is reported once, and prints readably.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Finding {
    /// A certain deadlock: each fiber waits only to join the next, or for a lock that the next holds, and
    /// the last waits for the first.
    Cycle(Vec<FiberInfo>),
    /// A suspected deadlock: every fiber waits on this crate's primitives, and no timer is set. A thread
    /// outside the runtime may yet wake one.
    Suspected(Dump),
    /// A fiber has run without yielding, and so held its thread, for at least this long.
    Hog(FiberInfo, Duration),
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cycle(fibers) => {
                write!(f, "deadlock: a cycle of {} fibers", fibers.len())?;
                fibers.iter().try_for_each(|fiber| write!(f, "\n{fiber}"))
            }
            Self::Suspected(dump) => {
                write!(f, "suspected deadlock: nothing in the runtime can wake its {dump}")
            }
            Self::Hog(fiber, held) => {
                write!(f, "a fiber has held its thread for {held:.0?}: {fiber}")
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
    seen: HashMap<FiberId, Seen>,
}

/// What earlier looks know of a fiber.
struct Seen {
    /// Its turn, its status, and whom it waits for.
    state: (u32, FiberStatus, Option<FiberId>),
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

    pub(crate) fn look(&mut self, env: &Env) {
        let fibers = sight(env);
        self.remember(&fibers);
        for fiber in fibers.iter().filter(|fiber| fiber.info.status == FiberStatus::Running) {
            let seen = &self.seen[&fiber.info.id];
            let held = seen.since.elapsed();
            if seen.is_unchanged && held >= self.hog_threshold {
                self.report(&[fiber], || Finding::Hog(fiber.info.clone(), held));
            }
        }
        let cycles = cycles(&fibers);
        for cycle in &cycles {
            if self.confirm(cycle) {
                self.report(cycle, || {
                    Finding::Cycle(cycle.iter().map(|fiber| fiber.info.clone()).collect())
                });
            }
        }
        let all: Vec<&Sighting> = fibers.iter().collect();
        let is_explained =
            cycles.iter().flatten().any(|fiber| fiber.glimpse.is_sealed != Some(false));
        if !is_explained && self.is_standstill(&fibers, env) && self.confirm(&all) {
            self.report(&all, || {
                Finding::Suspected(Dump(fibers.iter().map(|fiber| fiber.info.clone()).collect()))
            });
        }
    }

    fn remember(&mut self, fibers: &[Sighting]) {
        let (mut earlier, now) = (std::mem::take(&mut self.seen), Instant::now());
        self.seen.extend(fibers.iter().map(|Sighting { info, glimpse, .. }| {
            let state =
                (glimpse.turn, info.status, info.waiting_on.as_ref().and_then(|wait| wait.fiber));
            let unchanged = earlier.remove(&info.id).filter(|seen| seen.state == state);
            let fresh = Seen { state, since: now, is_unchanged: false, is_reported: false };
            (info.id, unchanged.map_or(fresh, |seen| Seen { is_unchanged: true, ..seen }))
        }));
    }

    fn is_standstill(&self, fibers: &[Sighting], env: &Env) -> bool {
        let is_stuck = |fiber: &Sighting| {
            fiber.info.waiting_on.as_ref().is_some_and(|wait| {
                !wait.kind.ends_unaided()
                    && wait.fiber.is_none_or(|awaited| self.seen.contains_key(&awaited))
            })
        };
        fibers.iter().all(is_stuck)
            && env.clock.pending_timers() == 0
            && env.blocking.stats().unfinished == 0
    }

    /// Whether the fibers are known to be stuck. If that is still open, it has them audited.
    fn confirm(&self, fibers: &[&Sighting]) -> bool {
        let may_be_stuck = |fiber: &&Sighting| {
            self.seen[&fiber.info.id].is_unchanged && fiber.glimpse.is_sealed != Some(false)
        };
        if !fibers.iter().all(may_be_stuck) {
            return false;
        }
        let unaudited = fibers.iter().filter(|fiber| fiber.glimpse.is_sealed.is_none());
        unaudited.inspect(|fiber| fiber.record.request_audit()).count() == 0
    }

    fn report(&mut self, fibers: &[&Sighting], finding: impl FnOnce() -> Finding) {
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

/// The cycles among fibers that each seem to wait for one other.
fn cycles(fibers: &[Sighting]) -> Vec<Vec<&Sighting>> {
    let edges = fibers.iter().filter_map(|fiber| {
        let wait = fiber
            .info
            .waiting_on
            .as_ref()
            .filter(|wait| matches!(wait.kind, WaitKind::Fiber | WaitKind::Lock))?;
        // Before an audit, the other waits may be ones that the fiber has given up.
        let is_sole = !wait.is_one_of_several || fiber.glimpse.is_sealed.is_none();
        Some((fiber.info.id, (fiber, wait.fiber.filter(|_| is_sole)?)))
    });
    let edges: HashMap<FiberId, (&Sighting, FiberId)> = edges.collect();
    let (mut visited, mut cycles) = (HashSet::new(), Vec::new());
    for start in fibers {
        let (mut path, mut next) = (Vec::new(), start.info.id);
        while let Some((fiber, awaited)) = edges.get(&next).filter(|_| visited.insert(next)) {
            path.push(*fiber);
            next = *awaited;
        }
        cycles.extend(
            path.iter().position(|fiber| fiber.info.id == next).map(|entry| path.split_off(entry)),
        );
    }
    cycles
}

impl fmt::Debug for DeadlockDetector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeadlockDetector")
            .field("interval", &self.interval)
            .field("hog_threshold", &self.hog_threshold)
            .finish_non_exhaustive()
    }
}
