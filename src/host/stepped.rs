//! Fibers that do the same every time, for code that is replayed from a journal.
//!
//! `fibrant-durable` is built on this. Journals outlive releases, so these rules are fixed:
//!
//! - Each fiber has a [`path`]: that of the fiber that forked it, and its number among that one's forks.
//! - Runnable fibers take turns in the order of their paths, round and round until all wait. The order
//!   in which they were woken plays no part.
//! - A fiber runs until it waits. There is no yield budget, and only every 256th yield in a row lets
//!   another fiber run.
//! - Each fiber draws its jitter and its fair selects from a seed of its own, made from its path.
//! - Time moves only when the owner moves it.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::ops::Bound;
use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use crate::cause::{Defect, Exit, Interruption, Origin};
use crate::diagnostics::Dump;
use crate::executor::Inbox;
use crate::fiber::{
    Fiber, FiberHandle, Host, IntoEffect, Launch, Record, Roots, RuntimeRef, Settings,
};
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::support::{random, unwind};
use crate::time::{Clock, NEVER, Ticks, ticks_after};

/// Turns in a row after which a fiber that keeps yielding lets the others run.
const STREAK: u32 = 256;
/// Turns after which the owner's thread is given back.
const TURNS_PER_POLL: u32 = 256;
/// Turns without a pause after which the fibers are taken to loop for ever.
const ENDLESS: u32 = 1 << 20;

type Path = Arc<[u32]>;

scoped_tls::scoped_thread_local!(static RUNNING: Path);

/// The place of the running fiber in the tree of a [`Stepped`], or `None` outside one.
pub fn path() -> Option<Vec<u32>> {
    RUNNING.is_set().then(|| RUNNING.with(|path| path.to_vec()))
}

/// An effect whose fibers run only when its owner says so, by [fixed rules](self).
///
/// Dropping it abandons the fibers, as a crash would: destructors run, and finalizers do not.
///
/// ```
/// use std::task::{Context, Poll, Waker};
/// use std::time::Duration;
///
/// use fibrant::Effect;
/// use fibrant::host::stepped::Stepped;
///
/// let hour = Duration::from_secs(3600);
/// let mut stepped = Stepped::new(1, Effect::<_>::succeed("late").delay(hour));
/// let cx = &mut Context::from_waker(Waker::noop());
/// assert_eq!(stepped.poll_idle(cx), Poll::Ready(Ok(None)));
/// assert_eq!(stepped.next_deadline(), Some(hour));
/// stepped.advance_to(hour);
/// assert_eq!(stepped.poll_idle(cx), Poll::Ready(Ok(Some(Ok("late")))));
/// ```
pub struct Stepped<A, E = Infallible> {
    root: Fiber<A, E>,
    roots: Roots,
    scheduler: Scheduler,
    start: Ticks,
    /// The fiber that ran last since all waited, and how many turns in a row it has had.
    last: Option<(Path, u32)>,
    /// Turns since all waited.
    turns: u32,
    site: Site,
}

#[derive(Clone)]
struct Scheduler(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    seed: u64,
    fibers: BTreeMap<Path, Member>,
    runnable: BTreeSet<Path>,
    /// Fibers that no fiber has forked.
    tops: u32,
    defect: Option<Defect>,
    owner: Option<Waker>,
}

struct Member {
    inbox: Arc<Inbox>,
    record: Arc<Record>,
    waker: Waker,
    forks: u32,
    chance: u64,
}

struct MemberWaker(Scheduler, Path);

impl<A: Send + 'static, E: Debug + Send + 'static> Stepped<A, E> {
    /// Makes the first fiber, which has not run yet.
    #[track_caller]
    pub fn new(seed: u64, effect: impl IntoEffect<A, E>) -> Self {
        let scheduler = Scheduler(Arc::new(Mutex::new(State { seed, ..State::default() })));
        let settings = Settings { yield_after: u32::MAX, is_replayed: true, ..Settings::default() };
        let owner = scheduler.clone();
        let host = Host::Inboxes(Box::new(move |inbox, record| owner.add(inbox, record)));
        let (roots, site) = (Roots::new(host, Clock::stopped(), settings, 1), Location::caller());
        let launch = || effect.into_fiber(Launch::new(roots.local(), site, None));
        let (root, start) = (enter(&roots, launch), roots.shared().clock.now());
        Self { root, roots, scheduler, start, last: None, turns: 0, site }
    }

    /// Runs the fibers until all wait. Once all have ended it gives the exit, and only once. Daemons
    /// are interrupted when the first fiber ends.
    ///
    /// `Pending` is only a yield. The latest `cx` is also woken if an error comes about later.
    ///
    /// A shutdown interrupts the root fibers one at a time. If the caller is one that it has yet to
    /// reach, that is done here, so that the caller need not journal what the end of another has caused.
    ///
    /// # Errors
    /// What replay could not repeat: a panic, even a caught one, [`blocking`](crate::Effect::blocking),
    /// a wake from outside [`enter`](Self::enter), or a million turns without a pause. No fiber takes
    /// another turn after that.
    pub fn poll_idle(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Exit<A, E>>, Defect>> {
        if let Some(FiberHandle(owner)) = FiberHandle::current() {
            owner.shared().hasten_shutdown(&owner);
        }
        let _stale = unwind::replace_waker(&mut self.scheduler.0.lock().owner, cx.waker());
        let Self { root, roots, scheduler, last, turns, site, .. } = self;
        let poll = enter(roots, || {
            let mut has_ended = false;
            for _ in 0..TURNS_PER_POLL {
                if let Some(path) = scheduler.choose(last)? {
                    *turns += 1;
                    scheduler.take_turn(&path, *turns == ENDLESS);
                    continue;
                }
                if root.is_done() {
                    let why = Interruption::new(Origin::Shutdown, site);
                    let cx = &mut Context::from_waker(Waker::noop());
                    has_ended = roots.poll_close(why, cx).is_ready();
                }
                if scheduler.0.lock().runnable.is_empty() {
                    (*last, *turns) = (None, 0);
                    return Poll::Ready(Ok(has_ended.then(|| root.try_take()).flatten()));
                }
            }
            Poll::Pending
        });
        if poll.is_pending() {
            cx.waker().wake_by_ref();
        }
        poll
    }

    /// Calls `f`, which may wake the fibers, such as by completing a promise that they wait for.
    pub fn enter<R>(&mut self, f: impl FnOnce() -> R) -> R {
        enter(&self.roots, f)
    }

    /// Interrupts the first fiber.
    #[track_caller]
    pub fn interrupt(&mut self) {
        let site = Location::caller();
        enter(&self.roots, || self.root.record.interrupt(Interruption::new(Origin::Request, site)));
    }

    /// When the earliest timer is due, counted from the start.
    pub fn next_deadline(&self) -> Option<Duration> {
        let deadline = self.roots.shared().clock.next_deadline().filter(|ticks| *ticks != NEVER)?;
        Some(Duration::from_nanos(deadline.saturating_sub(self.start)))
    }

    /// Moves the time on to `time` after the start, unless it is later already. That wakes the fibers
    /// whose timers are due, and runs none.
    pub fn advance_to(&mut self, time: Duration) {
        enter(&self.roots, || self.roots.shared().clock.advance_to(ticks_after(self.start, time)));
    }

    /// Makes sleeps and timeouts that begin before `time` count from it. Call it before you pass missed
    /// deadlines one by one, so that what they set off has its full length.
    pub fn catch_up_to(&mut self, time: Duration) {
        self.roots.shared().clock.set_destination(ticks_after(self.start, time));
    }

    /// Lists the fibers and what each is doing.
    pub fn dump(&self) -> Dump {
        Dump::of(self.roots.shared())
    }
}

impl<A, E> Drop for Stepped<A, E> {
    fn drop(&mut self) {
        // Entered, or the fiber that drops this would take over the effects that these were awaiting,
        // and run their finalizers. Destructors may start more fibers, hence the loop.
        enter(&self.roots, || {
            loop {
                let fibers = std::mem::take(&mut self.scheduler.0.lock().fibers);
                if fibers.is_empty() {
                    break;
                }
                // All are cancelled before any is dropped, as a destructor may wake another.
                fibers.values().rev().for_each(|member| member.record.drop_task());
                fibers.values().rev().for_each(|member| member.inbox.close());
            }
        });
        let _owner = self.scheduler.0.lock().owner.take();
    }
}

impl<A, E> Debug for Stepped<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stepped").finish_non_exhaustive()
    }
}

/// Runs `f` in the runtime of `roots`, where the budget of a surrounding tokio task cannot be seen.
fn enter<R>(roots: &Roots, f: impl FnOnce() -> R) -> R {
    let f = || roots.local().runtime().enter(f);
    #[cfg(feature = "tokio")]
    let f = || {
        let unconstrained = tokio::task::coop::unconstrained(async { f() });
        futures_util::FutureExt::now_or_never(unconstrained).expect("the block has no await")
    };
    f()
}

/// SplitMix64's finalizer, written out so that no dependency can change it.
fn mix(seed: u64, index: u32) -> u64 {
    let mut bits = seed.wrapping_add(0x9e37_79b9_7f4a_7c15_u64.wrapping_mul(u64::from(index) + 1));
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

impl Scheduler {
    /// Takes the next fiber out of the runnable ones.
    fn choose(&self, last: &mut Option<(Path, u32)>) -> Result<Option<Path>, Defect> {
        let mut state = self.0.lock();
        if let Some(defect) = &state.defect {
            return Err(defect.clone());
        }
        let from = match last {
            Some((path, streak)) if *streak < STREAK => Bound::Included(&**path),
            Some((path, _)) => Bound::Excluded(&**path),
            None => Bound::Unbounded,
        };
        let later = state.runnable.range::<[u32], _>((from, Bound::Unbounded)).next();
        let Some(next) = later.or(state.runnable.first()).cloned() else { return Ok(None) };
        state.runnable.remove(&next);
        let streak = last.take().filter(|(path, _)| *path == next).map_or(0, |(_, n)| n % STREAK);
        *last = Some((Arc::clone(&next), streak + 1));
        Ok(Some(next))
    }

    fn take_turn(&self, path: &Path, is_endless: bool) {
        let state = self.0.lock();
        let Member { inbox, record, waker, chance, .. } = &state.fibers[path];
        let (inbox, record, waker) = (Arc::clone(inbox), Arc::clone(record), waker.clone());
        let chance = Cell::new(*chance);
        drop(state);
        let turn = || inbox.pop().into_iter().for_each(|runnable| runnable.run());
        let defect = Defect::first_noted_in(|| RUNNING.set(path, || random::seeded(&chance, turn)));
        let endless = || Defect::new("a million turns were taken without a wait", record.site);
        let mut state = self.0.lock();
        state.defect = state.defect.take().or(defect).or_else(|| is_endless.then(endless));
        if record.is_done() {
            let _ended = state.fibers.remove(path);
            return drop(state);
        }
        state.fibers.entry(Arc::clone(path)).and_modify(|member| member.chance = chance.get());
        drop(state);
        inbox.wake_when_filled(&waker);
    }

    fn add(&self, inbox: Arc<Inbox>, record: Arc<Record>) {
        let mut path = path().unwrap_or_default();
        let mut guard = self.0.lock();
        let state = &mut *guard;
        let forks = match state.fibers.get_mut(&*path) {
            Some(parent) => &mut parent.forks,
            None => {
                path.clear();
                &mut state.tops
            }
        };
        path.push(std::mem::replace(forks, forks.wrapping_add(1)));
        let (chance, path) = (path.iter().copied().fold(state.seed, mix), Path::from(path));
        let waker = Waker::from(Arc::new(MemberWaker(self.clone(), Arc::clone(&path))));
        state.fibers.insert(path, Member { inbox, record, waker: waker.clone(), forks: 0, chance });
        drop(guard);
        waker.wake();
    }
}

impl Wake for MemberWaker {
    fn wake(self: Arc<Self>) {
        let Self(scheduler, path) = &*self;
        let mut state = scheduler.0.lock();
        let Some(Member { record, .. }) = state.fibers.get(path) else { return };
        if RuntimeRef::is_entered(record.shared()) {
            state.runnable.insert(Arc::clone(path));
            return;
        }
        // Such a wake comes at a moment that no journal records, so the fiber must not act on it.
        let (_, seen) = record.snapshot();
        let future = seen.future.map_or_else(String::new, |name| format!(" in `{}`", name()));
        let message = format!(
            "a wait on {}{future} was ended from outside, which replay cannot repeat",
            seen.wait.kind
        );
        let defect = Defect::new(message, seen.wait.site.unwrap_or(record.site));
        state.defect.get_or_insert(defect);
        let owner = state.owner.take();
        drop(state);
        owner.into_iter().for_each(unwind::wake);
    }
}
