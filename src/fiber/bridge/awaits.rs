//! What a block knows of the effects that it awaits, and how those effects find it.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::VecDeque;
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::task::{Wake, Waker};

use super::entry::{Entry, State, Work};
use super::registry::Registry;
use crate::cause::{AnyError, Cause, Interruption, Origin};
use crate::fiber::context::{Current, Mask, Stop};
use crate::fiber::tree::ErasedExit;
use crate::support::deep_drop;
use crate::support::site::Site;
use crate::support::waker_id::WakerId;
use crate::turn;

/// Late starts, for each effect that it was awaiting, after which a block may start no more. A loop of
/// work that only ever waits inside its finalizers could otherwise never be stopped.
const MAX_LATE_STARTS: usize = 4;

thread_local! {
    // Outside every block it is empty. Without a destructor it is quicker to reach, and always there.
    static BLOCK: ManuallyDrop<BlockContext> = const {
        ManuallyDrop::new(BlockContext {
            awaits: RefCell::new(None),
            guards: Cell::new(0),
            unguarded: Cell::new(Mask::NONE),
            is_refusing: Cell::new(false),
        })
    };
}

/// The innermost block, while its future is polled or dropped. Each block swaps its own state in, and
/// puts back what it found. Between two blocks that have no state, there is nothing to swap.
pub(super) struct BlockContext {
    pub(super) awaits: RefCell<Option<Box<Awaits>>>,
    /// The [`MaskGuard`](super::MaskGuard)s that are alive, and while there are any, the mask from before.
    pub(super) guards: Cell<i16>,
    pub(super) unguarded: Cell<Mask>,
    /// Whether the block is stopping, and so refuses new effects. A value that an effect delivers lifts
    /// this for the rest of the poll, so that a finalizer can still be put round that value.
    pub(super) is_refusing: Cell<bool>,
}

impl BlockContext {
    /// Calls `f` with this thread's context, whether or not a block is running.
    #[inline(always)]
    pub(super) fn of_thread<R>(f: impl FnOnce(&Self) -> R) -> R {
        // Unlike `with`, this is inlined whatever the size of `f`.
        BLOCK.try_with(|block| f(block)).expect("it has no destructor")
    }

    #[inline(always)]
    pub(super) fn is_blank(&self) -> bool {
        self.guards.get() == 0 && self.awaits.try_borrow_mut().is_ok_and(|awaits| awaits.is_none())
    }

    /// Calls `f` with the running block. There is none in a plain closure, even inside a fiber.
    #[inline]
    pub(super) fn with<R>(f: impl FnOnce(Option<(&Current, &Self)>) -> R) -> R {
        Current::with(|fiber| {
            Self::of_thread(|block| f(fiber.filter(|fiber| fiber.is_in_block()).zip(Some(block))))
        })
    }

    /// No user code may run while this is borrowed.
    #[inline]
    pub(super) fn awaits(&self, fiber: &Current) -> RefMut<'_, Awaits> {
        RefMut::map(self.awaits.borrow_mut(), |awaits| {
            &mut **awaits.get_or_insert_with(|| Awaits::new(fiber))
        })
    }

    /// Lists the work that `put` puts in an entry, whose future has just been polled with `waker`.
    /// Gives the entry, and the address of the registry.
    #[inline(always)]
    pub(super) fn list(
        &self,
        fiber: &Current,
        waker: &Waker,
        put: impl FnOnce(&mut State),
    ) -> (Arc<Entry>, usize) {
        let awaiter = fiber.is_foreign(waker).then(|| waker.clone());
        let mut awaits = self.awaits(fiber);
        let entry = awaits.spare.take().unwrap_or_else(|| Entry::register(&awaits.registry));
        let mut state = entry.lock();
        put(&mut state);
        (state.awaiter, state.revoked) = (awaiter, None);
        let (registry, is_stopping) = (awaits.address(), awaits.is_stopping);
        drop((state, awaits));
        if is_stopping {
            // Another poll gives it a waker that the block hears too.
            entry.wake_by_ref();
        }
        (entry, registry)
    }

    /// Whether the block's registry is at `address`.
    #[inline]
    pub(super) fn has_registry(&self, address: usize) -> bool {
        self.awaits.borrow().as_ref().is_some_and(|awaits| awaits.address() == address)
    }
}

/// The part that only the block's own polls touch.
pub(super) struct Awaits {
    pub(super) registry: Arc<Registry>,
    registry_waker: WakerId,
    /// The entry of an effect or a hold that has ended, still listed, for the next to use.
    pub(super) spare: Option<Arc<Entry>>,
    /// The defects and interruptions with which awaited effects have ended.
    pub(super) halted: Option<Cause<AnyError>>,
    /// The futures of those effects that are still alive.
    pub(super) halts: usize,
    /// The request with which the block stops itself, once `halted` is sure to end it.
    pub(super) own_request: Option<Interruption>,
    /// Whether this poll began with a request that the block must act on.
    pub(super) is_stopping: bool,
    /// Whether an earlier poll did too.
    pub(super) was_stopping: bool,
    /// Effects and borrowing futures that were started, and had to wait, after the block was interrupted.
    pub(super) late_starts: usize,
    /// How many effects were awaited when it began to stop.
    pub(super) awaited_at_stop: usize,
    /// Whether the block's future used up tokio's budget, leaving none for the orphans.
    pub(super) orphans_go_first: bool,
    /// The requests that the entries have been told of.
    pub(super) announced: Requests,
    /// Entries that the block's future was asked to poll, oldest first.
    pub(super) asked: VecDeque<Asked>,
    pub(super) round: u64,
    /// The exit of a block that is an instruction, while it waits for its orphans.
    pub(super) exit: Option<Box<dyn ErasedExit>>,
}

/// All that an entry could see of requests to stop.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Requests {
    pub(super) is_interrupted: bool,
    pub(super) inner: Option<Stop>,
    pub(super) is_unmasked: bool,
}

pub(super) struct Asked {
    pub(super) entry: Arc<Entry>,
    pub(super) polls: u32,
    pub(super) round: u64,
}

impl Awaits {
    pub(super) fn new(fiber: &Current) -> Box<Self> {
        Box::new(Self {
            registry: Registry::new(Arc::clone(fiber.record)),
            registry_waker: WakerId::default(),
            spare: None,
            halted: None,
            halts: 0,
            own_request: None,
            is_stopping: false,
            was_stopping: false,
            late_starts: 0,
            awaited_at_stop: 0,
            orphans_go_first: false,
            announced: Requests::default(),
            asked: VecDeque::new(),
            round: 0,
            exit: None,
        })
    }

    #[inline]
    pub(super) fn address(&self) -> usize {
        Arc::as_ptr(&self.registry).addr()
    }

    /// Keeps a listed entry for the next effect or hold, or gives it back. It must have no awaiter.
    #[inline]
    pub(super) fn keep_spare(&mut self, entry: Arc<Entry>) -> Option<Arc<Entry>> {
        // With no reference but this and the registry's, no old waker can reach the next user.
        if self.spare.is_some() || Arc::strong_count(&entry) != 2 {
            return Some(entry);
        }
        self.spare.replace(entry)
    }

    pub(super) fn has_too_many_late_starts(&self) -> bool {
        self.late_starts >= MAX_LATE_STARTS * self.awaited_at_stop.max(1)
    }

    /// Takes the spare entry off the list, so that all on it are real.
    pub(super) fn drop_spare(&mut self) {
        if let Some(spare) = self.spare.take() {
            spare.unregister();
        }
    }

    /// Decides that what has halted ends the block, whose code runs at `level`.
    pub(super) fn stop_self(&mut self, level: u32, site: Site) -> Interruption {
        *self.own_request.get_or_insert(Interruption::new(Origin::ScopeEnd, site).at_level(level))
    }

    pub(super) fn halt(&mut self, cause: Cause<AnyError>) {
        let own = self.own_request;
        if let Some(cause) = cause.without(|why| Some(*why) == own) {
            self.halted = Some(cause.after(self.halted.take()));
        }
    }

    /// Whether the next poll of the block's future has nothing to do first, and may start any effect.
    #[inline]
    pub(super) fn is_plain(&self) -> bool {
        !(self.is_stopping | self.was_stopping | self.orphans_go_first)
    }

    /// Whether the block has nothing to do but wait for its future.
    #[inline]
    pub(super) fn is_quiet(&self) -> bool {
        self.halted.is_none() && self.registry.due() == 0
    }

    /// Leaves `waker` with the registry, and says whether the block has nothing more to do until it is woken.
    #[inline]
    pub(super) fn park(&mut self, waker: &Waker) -> bool {
        // The waker first, so that no entry falls due unseen.
        self.listen(waker);
        let is_quiet = self.is_quiet();
        if is_quiet {
            turn::note_waker(waker, false);
        }
        is_quiet
    }

    #[inline]
    pub(super) fn listen(&mut self, waker: &Waker) {
        let id = WakerId::of(waker);
        if std::mem::replace(&mut self.registry_waker, id) != id {
            self.registry.set_waker(waker);
        }
    }

    /// Whether the block's future must stay alive, and be polled, for its effects to stop properly.
    pub(super) fn needs_cleanup(&self) -> bool {
        let is_spare =
            |entry: &&Arc<Entry>| self.spare.as_ref().is_some_and(|s| Arc::ptr_eq(s, entry));
        self.registry.awaited().iter().filter(|entry| !is_spare(entry)).any(Entry::needs_cleanup)
    }
}

impl Drop for Awaits {
    fn drop(&mut self) {
        // Orphans are left only if the fiber has outlived its runtime, and then nothing more runs.
        if Arc::strong_count(&self.registry) > 1 {
            for orphan in self.registry.close() {
                let work = std::mem::replace(&mut orphan.lock().work, Work::Gone);
                deep_drop::drop_link(work);
            }
        }
    }
}
