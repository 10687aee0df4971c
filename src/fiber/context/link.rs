//! How the failure of a linked fiber reaches its scope.
//!
//! The fiber leaves its cause in the scope's [`Link`], and tells whoever runs the scope's body. That one
//! interrupts the body, and takes the cause once the scope's fibers have ended.

use std::any::Any;
use std::sync::{Arc, Weak};
use std::task::Waker;

use crate::cause::{AnyError, Cause, Defect, Exit, Interruption, Origin, Reason};
use crate::fiber::tree::Record;
use crate::support::shim::Mutex;
use crate::support::shim::atomic::{AtomicBool, Ordering};
use crate::support::site::Site;
use crate::support::unwind;
use crate::support::waker_id::WakerId;
use crate::turn;

#[derive(Default)]
pub(crate) struct Link(Mutex<State>);

#[derive(Default)]
struct State {
    cause: Option<Cause<AnyError>>,
    /// Where the first fiber to fail was forked.
    site: Option<Site>,
    target: Target,
}

#[derive(Default)]
enum Target {
    /// Nobody listens yet, or any more. Whoever runs the body will look for itself.
    #[default]
    Unknown,
    /// The scope at this index among those that the listener has open.
    Listener(Arc<Failures>, usize),
    Fiber(Weak<Record>),
    /// The scope has no body, so its failures are those of the scope around it.
    Outer(Arc<Link>),
}

impl Link {
    /// The link of the scope that `fiber` itself is.
    pub(crate) fn of_fiber(fiber: &Arc<Record>) -> Arc<Self> {
        let target = Target::Fiber(Arc::downgrade(fiber));
        Arc::new(Self(Mutex::new(State { target, ..State::default() })))
    }

    /// Takes the cause of the linked fiber that was forked at `site`.
    pub(crate) fn fail(self: &Arc<Self>, cause: Cause<AnyError>, site: Site) {
        let mut link = Arc::clone(self);
        loop {
            let mut state = link.0.lock();
            let (listener, fiber) = match &state.target {
                Target::Outer(outer) => {
                    let outer = Arc::clone(outer);
                    drop(state);
                    link = outer;
                    continue;
                }
                // Under the link's lock, so that it cannot reach a later scope with the same index.
                Target::Listener(failures, index) => (failures.push(*index, site), None),
                Target::Fiber(fiber) => (None, fiber.upgrade()),
                Target::Unknown => (None, None),
            };
            state.cause = Some(cause.after(state.cause.take()));
            state.site.get_or_insert(site);
            drop(state);
            if let Some(listener) = listener {
                unwind::wake(listener);
            }
            if let Some(fiber) = fiber {
                fiber.interrupt(Interruption::new(Origin::Linked, site));
            }
            return;
        }
    }

    /// From now on, failures are those of `outer`. So are any so far.
    pub(crate) fn forward_to(&self, outer: &Arc<Self>) {
        let forwarding = State { target: Target::Outer(Arc::clone(outer)), ..State::default() };
        let State { cause, site, .. } = std::mem::replace(&mut *self.0.lock(), forwarding);
        if let Some((cause, site)) = cause.zip(site) {
            outer.fail(cause, site);
        }
    }

    pub(crate) fn take_cause(&self) -> Option<Cause<AnyError>> {
        self.0.lock().cause.take()
    }

    /// Adds the failures to `exit`, in place of `own`, the interruption that they caused.
    pub(crate) fn add_to<A, E: Any>(
        &self,
        exit: Exit<A, E>,
        own: Option<Interruption>,
        site: Site,
    ) -> Exit<A, E> {
        let Some(cause) = self.take_cause() else { return exit };
        let cause = cause.retype(|error| {
            Some(Reason::Die(Defect::new(format!("a linked fiber failed: {error:?}"), site)))
        });
        let cause = cause.expect("no reason was removed");
        let mut rest = None;
        // The value is of no use now, and a panic in its destructor has been printed.
        unwind::contain(|| {
            rest = exit.err().and_then(|rest| rest.without(|why| Some(*why) == own))
        });
        Err(rest.into_iter().fold(cause, Cause::then))
    }
}

/// The scopes of one listener in which a linked fiber has failed.
#[derive(Default)]
struct Failures {
    is_any: AtomicBool,
    state: Mutex<FailureList>,
}

#[derive(Default)]
struct FailureList {
    scopes: Vec<(usize, Site)>,
    listener: Option<Waker>,
}

impl Failures {
    /// Gives the waker to wake.
    fn push(&self, index: usize, site: Site) -> Option<Waker> {
        let mut state = self.state.lock();
        state.scopes.push((index, site));
        self.is_any.store(true, Ordering::Release);
        state.listener.clone()
    }
}

/// Hears of failures in any number of open scopes, at the cost of one look for each poll.
#[derive(Default)]
pub(crate) struct LinkListener {
    failures: Arc<Failures>,
    waker: WakerId,
}

impl LinkListener {
    /// Listens to the scope at `index`, unless it does already. [`poll`](Self::poll) must follow.
    pub(crate) fn watch(&self, link: &Link, index: usize) {
        let mut state = link.0.lock();
        if let Target::Unknown = state.target {
            state.target = Target::Listener(Arc::clone(&self.failures), index);
            let failed = state.site;
            drop(state);
            if let Some(site) = failed {
                self.failures.push(index, site);
            }
        }
    }

    /// Stops listening to the scope at `index`, whose place the next scope will take.
    pub(crate) fn forget(&mut self, link: &Link, index: usize) {
        link.0.lock().target = Target::Unknown;
        self.failures.state.lock().scopes.retain(|(failed, _)| *failed != index);
    }

    /// Before waiting: the scopes that have failed since the last call, each with its request to stop.
    pub(crate) fn poll(&mut self, waker: &Waker) -> Vec<(usize, Interruption)> {
        if std::mem::replace(&mut self.waker, WakerId::of(waker)) != self.waker {
            let waker = waker.clone();
            let _stale = self.failures.state.lock().listener.replace(waker);
        }
        // After the waker is in place, so that no failure slips in between.
        if !self.failures.is_any.load(Ordering::Acquire) {
            turn::note_waker(waker, false);
            return Vec::new();
        }
        let mut state = self.failures.state.lock();
        self.failures.is_any.store(false, Ordering::Relaxed);
        let request = |(index, site)| {
            (index, Interruption::new(Origin::Linked, site).at_level(index as u32 + 1))
        };
        state.scopes.drain(..).map(request).collect()
    }
}
