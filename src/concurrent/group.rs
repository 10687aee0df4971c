//! Cancellation groups.
//!
//! A group holds its fibers, and each fiber holds the group until it ends and takes itself out. A group
//! holds its parent, and its children weakly. No two groups' locks are held at once.

use std::collections::BTreeMap;
use std::fmt;
use std::panic::Location;
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};

use slab::Slab;

use crate::cause::{FiberId, Interruption, Origin};
use crate::fiber::{Ended, FiberHandle};
use crate::support::deep_drop;
use crate::support::shim::Mutex;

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
    pub fn link(&self, fiber: &FiberHandle) {
        let unlink = Waker::from(Arc::new(Unlink(Arc::clone(&self.0), fiber.id())));
        let mut key = None;
        let _ = fiber.0.poll_done(&mut key, &unlink);
        let Some(key) = key else { return };
        let mut state = self.0.state.lock();
        let earlier = state.members.insert(fiber.id(), (fiber.clone(), key));
        let cancelled = state.cancelled;
        drop(state);
        earlier.into_iter().for_each(|(_, key)| fiber.0.stop_watching(key));
        cancelled.into_iter().for_each(|why| fiber.0.interrupt(why));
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
    /// are linked meanwhile. It does not wait for the caller's own fiber, or one that the caller is under.
    #[track_caller]
    pub fn cancel_and_wait(&self) -> impl Future<Output = ()> + Send + use<> {
        let (group, site) = (self.clone(), Location::caller());
        async move {
            let caller = FiberHandle::current();
            let is_above_caller = |fiber: &FiberHandle| {
                caller.as_ref().is_some_and(|caller| fiber.0.encloses(&caller.0))
            };
            loop {
                let mut fibers = group.cancel_tree(Interruption::new(Origin::Request, site));
                fibers.retain(|fiber| !fiber.is_done() && !is_above_caller(fiber));
                if fibers.is_empty() {
                    return;
                }
                for fiber in fibers {
                    Ended::new(fiber.0, site).await;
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
        let (mut groups, mut fibers) = (vec![Arc::clone(&self.0)], Vec::new());
        while let Some(group) = groups.pop() {
            let mut state = group.state.lock();
            state.cancelled.get_or_insert(why);
            fibers.extend(state.members.values().map(|(fiber, _)| fiber.clone()));
            groups.extend(state.children.iter().filter_map(|(_, child)| child.upgrade()));
        }
        fibers.iter().for_each(|fiber| fiber.0.interrupt(why));
        fibers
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
