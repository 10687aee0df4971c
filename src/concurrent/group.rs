//! Cancellation groups.
//!
//! A group holds its fibers, and each fiber holds the group until it ends and takes itself out. A group
//! holds its parent, and its children weakly. No two groups' locks are held at once.
//!
//! A member cannot end while it, or a fiber under it, is in `cancel_and_wait`. So each such call is
//! listed as a [`WaitCall`], and two that would wait for each other both leave the other's member out.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::future::poll_fn;
use std::panic::Location;
use std::pin::pin;
use std::sync::{Arc, PoisonError, Weak};
use std::task::{Wake, Waker};

use futures_util::future::select;
use slab::Slab;

use crate::cause::{FiberId, Interruption, Origin};
use crate::fiber::{Ended, FiberHandle};
use crate::support::deep_drop;
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::turn;
use crate::wait::Condition;

/// A set of fibers that are interrupted together, whichever scopes they belong to.
///
/// Fibers can be linked, moved and unlinked while they run, and leave by themselves when they end.
/// Dropping a group cancels nothing.
///
/// ```
/// use fibrant::{CancelGroup, Effect, Runtime};
///
/// let runtime = Runtime::new()?;
/// let server = CancelGroup::new();
/// let session = server.child();
/// let download = runtime.spawn(Effect::<()>::never()).handle();
/// session.link(&download);
///
/// futures::executor::block_on(server.cancel_and_wait());
/// assert!(download.is_done());
/// # Ok::<(), std::io::Error>(())
/// ```
#[doc(alias("CancellationToken", "TaskTracker"))]
#[derive(Clone, Default)]
pub struct CancelGroup(Arc<Group>);

#[derive(Default)]
struct Group {
    /// The parent, and this group's key among its children.
    parent: Option<(Arc<Group>, usize)>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Each fiber, with the key of the waker that takes it out.
    members: BTreeMap<FiberId, (FiberHandle, usize)>,
    children: Slab<Weak<Group>>,
    cancelled: Option<Interruption>,
}

struct Unlink(Arc<Group>, FiberId);

impl Wake for Unlink {
    fn wake(self: Arc<Self>) {
        let _member = self.0.state.lock().members.remove(&self.1);
    }
}

impl CancelGroup {
    /// An empty group.
    pub fn new() -> Self {
        Self::default()
    }

    /// A group that is cancelled when this one is, and can also be cancelled alone.
    ///
    /// ```
    /// use fibrant::CancelGroup;
    ///
    /// let server = CancelGroup::new();
    /// let (first, second) = (server.child(), server.child());
    /// first.cancel();
    /// assert!(!server.is_cancelled() && !second.is_cancelled());
    /// server.cancel();
    /// assert!(second.is_cancelled());
    /// ```
    #[doc(alias = "child_token")]
    #[must_use]
    pub fn child(&self) -> Self {
        let mut state = self.0.state.lock();
        let cancelled = state.cancelled;
        Self(Arc::new_cyclic(|child| Group {
            parent: Some((Arc::clone(&self.0), state.children.insert(child.clone()))),
            state: Mutex::new(State { cancelled, ..State::default() }),
        }))
    }

    /// Adds a fiber. If the group has been cancelled, the fiber is interrupted.
    ///
    /// ```
    /// use fibrant::{CancelGroup, Effect, spawn};
    ///
    /// # futures::executor::block_on(async {
    /// let session = CancelGroup::new();
    /// let download = spawn(Effect::<()>::never());
    /// session.link(&download.handle());
    /// session.cancel();
    /// assert!(download.await.unwrap_err().is_interrupted());
    /// # });
    /// ```
    pub fn link(&self, fiber: &FiberHandle) {
        let unlink = Waker::from(Arc::new(Unlink(Arc::clone(&self.0), fiber.id())));
        let mut key = None;
        let _ = fiber.0.poll_done(&mut key, &unlink);
        let Some(key) = key else { return };
        let mut state = self.0.state.lock();
        let earlier = state.members.insert(fiber.id(), (fiber.clone(), key));
        let cancelled = state.cancelled;
        drop(state);
        if let Some((_, key)) = earlier {
            fiber.0.stop_watching(key);
        }
        if let Some(why) = cancelled {
            fiber.0.interrupt(why);
        }
        // It may have ended, and tried to leave, before it was in.
        if fiber.is_done() {
            unlink.wake();
        }
    }

    /// Takes a fiber out, and says whether it was in.
    pub fn unlink(&self, fiber: &FiberHandle) -> bool {
        let member = self.0.state.lock().members.remove(&fiber.id());
        member.map(|(_, key)| fiber.0.stop_watching(key)).is_some()
    }

    /// Moves a fiber from this group to `other`, and says whether it was here to move.
    pub fn transfer(&self, fiber: &FiberHandle, other: &Self) -> bool {
        self.unlink(fiber).then(|| other.link(fiber)).is_some()
    }

    /// Interrupts the fibers of this group and of those nested in it, now and from now on.
    #[track_caller]
    pub fn cancel(&self) {
        self.cancel_tree(Interruption::new(Origin::Request, Location::caller()));
    }

    /// [Cancels](Self::cancel) when first polled, then waits until those fibers have ended, and any that
    /// are linked meanwhile.
    ///
    /// It does not wait for the caller's own fiber, or one that the caller is under. Nor do two callers
    /// wait for each other, so every member may call it, from a finalizer or a child fiber too.
    ///
    /// # Cancel safety
    /// Once it has been polled the group stays cancelled. Dropping the future only ends the wait.
    #[track_caller]
    pub fn cancel_and_wait(&self) -> impl Future<Output = ()> + Send + use<> {
        let (group, site) = (self.clone(), Location::caller());
        async move {
            let caller = FiberHandle::current();
            let call = caller.map(|caller| WaitCall::list(caller, group.clone()));
            loop {
                let mut fibers = group.cancel_tree(Interruption::new(Origin::Request, site));
                fibers.retain(|fiber| !fiber.is_done());
                if let Some(Listed(call)) = &call {
                    call.leave_out_mutual_waits(&mut fibers);
                }
                if fibers.is_empty() {
                    // It may not have waited, and a loop round it must still yield.
                    return poll_fn(turn::poll_budget).await;
                }
                for fiber in fibers {
                    match &call {
                        Some(Listed(call)) => call.wait_for(fiber, site).await,
                        None => Ended::new(fiber.0, site).await,
                    }
                }
            }
        }
    }

    /// Whether this group, or one that it is nested in, has been cancelled.
    pub fn is_cancelled(&self) -> bool {
        self.0.state.lock().cancelled.is_some()
    }

    /// The number of fibers in this group itself.
    pub fn len(&self) -> usize {
        // A fiber's joiner may learn of its end before the fiber has taken itself out.
        self.0.state.lock().members.values().filter(|(fiber, _)| !fiber.is_done()).count()
    }

    /// Whether this group itself has no fiber.
    pub fn is_empty(&self) -> bool {
        self.0.state.lock().members.values().all(|(fiber, _)| fiber.is_done())
    }

    fn cancel_tree(&self, why: Interruption) -> Vec<FiberHandle> {
        let fibers = self.members_of_tree(|state| _ = state.cancelled.get_or_insert(why));
        for fiber in &fibers {
            fiber.0.interrupt(why);
        }
        fibers
    }

    /// The fibers of this group and of those nested in it. `visit` runs under each group's lock.
    fn members_of_tree(&self, visit: impl Fn(&mut State)) -> Vec<FiberHandle> {
        let (mut groups, mut fibers) = (vec![Arc::clone(&self.0)], Vec::new());
        while let Some(group) = groups.pop() {
            let mut state = group.state.lock();
            visit(&mut state);
            fibers.extend(state.members.values().map(|(fiber, _)| fiber.clone()));
            groups.extend(state.children.iter().filter_map(|(_, child)| child.upgrade()));
        }
        fibers
    }
}

/// One call of `cancel_and_wait` in a fiber.
struct WaitCall {
    caller: FiberHandle,
    group: CancelGroup,
    /// The members that it does not wait for. They stay here after their own calls have returned.
    left_out: Mutex<BTreeSet<FiberId>>,
    changed: Condition,
}

type Calls = BTreeMap<FiberId, Vec<Arc<WaitCall>>>;

/// Every call, by its caller. The list is global, as the two of a pair may wait on different groups.
fn with_calls<R>(f: impl FnOnce(&mut Calls) -> R) -> R {
    static CALLS: std::sync::Mutex<Calls> = std::sync::Mutex::new(BTreeMap::new());
    f(&mut CALLS.lock().unwrap_or_else(PoisonError::into_inner))
}

/// Takes its call off the list when it is dropped.
struct Listed(Arc<WaitCall>);

impl WaitCall {
    /// A call is listed before it looks for others, so of two that start at once one finds the other.
    fn list(caller: FiberHandle, group: CancelGroup) -> Listed {
        let (id, (left_out, changed)) = (caller.id(), Default::default());
        let call = Arc::new(Self { caller, group, left_out, changed });
        with_calls(|calls| calls.entry(id).or_default().push(Arc::clone(&call)));
        Listed(call)
    }

    /// The calls that keep `member` from ending.
    fn under(member: &FiberHandle) -> Vec<Arc<Self>> {
        let (mut unvisited, mut found) = (vec![Arc::clone(&member.0)], Vec::new());
        while let Some(fiber) = unvisited.pop() {
            with_calls(|all| found.extend(all.get(&fiber.id).into_iter().flatten().cloned()));
            unvisited.extend(fiber.children());
        }
        found
    }

    /// Removes the `members` that cannot end before this call has returned.
    fn leave_out_mutual_waits(&self, members: &mut Vec<FiberHandle>) {
        members.retain(|member| !member.0.encloses(&self.caller.0));
        // Kept by group, or n members that all call would take n³ steps.
        let mut above_caller = BTreeMap::new();
        for member in members.iter() {
            for other in Self::under(member) {
                let above = above_caller
                    .entry(Arc::as_ptr(&other.group.0))
                    .or_insert_with(|| self.members_above_caller(&other.group));
                // It decides for both, since the other may have looked before this one was listed.
                if !above.is_empty() {
                    self.leave_out(&[member.id()]);
                    other.leave_out(above);
                }
            }
        }
        let left_out = self.left_out.lock().clone();
        members.retain(|member| !left_out.contains(&member.id()));
    }

    fn members_above_caller(&self, group: &CancelGroup) -> Vec<FiberId> {
        let members = group.members_of_tree(|_| {});
        let above = members.iter().filter(|member| member.0.encloses(&self.caller.0));
        above.map(FiberHandle::id).collect()
    }

    fn leave_out(&self, members: &[FiberId]) {
        self.left_out.lock().extend(members);
        self.changed.notify();
    }

    /// Waits until `member` has ended or is left out.
    async fn wait_for(&self, member: FiberHandle, site: Site) {
        let (id, wait) = (member.id(), member.0.wait_at(site));
        let left_out = self.changed.until(wait, || self.left_out.lock().contains(&id));
        select(Ended::new(member.0, site), pin!(left_out)).await;
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        let id = self.0.caller.id();
        with_calls(|calls| {
            let own = calls.entry(id).or_default();
            own.retain(|call| !Arc::ptr_eq(call, &self.0));
            if own.is_empty() {
                calls.remove(&id);
            }
        });
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        if let Some((parent, key)) = self.parent.take() {
            parent.state.lock().children.remove(key);
            deep_drop::drop_link(parent);
        }
    }
}

impl fmt::Debug for CancelGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CancelGroup")
            .field("len", &self.len())
            .field("is_cancelled", &self.is_cancelled())
            .finish()
    }
}
