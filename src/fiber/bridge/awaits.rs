//! What a block knows of the effects that it awaits, and how those effects find it.

use std::cell::RefMut;
use std::sync::Arc;
use std::task::{Wake, Waker};

use super::due::Due;
use super::entry::{self, Entry, Work};
use super::registry::Registry;
use super::state::{Event, State};
use crate::cause::{AnyError, Cause, Interruption, Origin};
use crate::fiber::context::{Current, LateStarts};
use crate::fiber::tree::ErasedExit;
use crate::support::deep_drop;
use crate::support::site::Site;
use crate::support::spares::Spares;
use crate::support::waker_id::WakerId;
use crate::turn;

thread_local! {
    static SPARES: Spares<Box<Awaits>> = const { Spares::new() };
}

/// Only the block's own polls touch it. For the length of each, the driver lends it to the fiber.
#[derive(Default)]
pub(super) struct Awaits {
    pub(super) registry: Arc<Registry>,
    registry_waker: WakerId,
    /// The entry of an effect or a hold that has ended, still listed, for the next to use.
    spare: Option<Arc<Entry>>,
    /// The driver's state, during a poll of the future.
    pub(super) state: State,
    pub(super) due: Due,
    /// Effects and borrowing futures that were started, and had to wait, after a request to stop.
    pub(super) late_starts: LateStarts,
    /// How many effects were awaited when the block began to stop.
    pub(super) awaited_at_stop: usize,
    /// The defects and interruptions with which awaited effects have ended.
    pub(super) halted: Option<Cause<AnyError>>,
    /// The futures of those effects that are still alive.
    pub(super) halts: usize,
    /// The request with which the block stops itself, once `halted` is sure to end it.
    pub(super) own_request: Option<Interruption>,
    /// The exit of a block that is an instruction, while it waits for its orphans.
    pub(super) exit: Option<Box<dyn ErasedExit>>,
}

/// The innermost block, for the code inside it. No user code may run while its `Awaits` is borrowed.
impl Current<'_> {
    #[inline]
    pub(super) fn awaits(&self) -> RefMut<'_, Awaits> {
        RefMut::map(self.block.borrow_mut(), |block| {
            let awaits = block.awaits.get_or_insert_with(|| Awaits::new(self));
            awaits.downcast_mut().expect("only a driver lends it")
        })
    }

    /// [`awaits`](Self::awaits), unless the block has had no need of it yet.
    #[inline]
    pub(super) fn awaits_if_any(&self) -> Option<RefMut<'_, Awaits>> {
        RefMut::filter_map(self.block.borrow_mut(), |block| block.awaits.as_mut()?.downcast_mut())
            .ok()
    }

    /// Says that the block's future is being given a value.
    #[inline]
    pub(super) fn note_delivery(&self) {
        if self.is_stop_requested()
            && let Some(mut awaits) = self.awaits_if_any()
        {
            awaits.state.on(Event::Delivered);
        }
    }

    /// Lists the work that `put` puts in an entry, whose future has just been polled with `waker`.
    /// Gives the entry, and the address of the registry.
    #[inline]
    pub(super) fn list(
        &self,
        waker: &Waker,
        put: impl FnOnce(&mut entry::State),
    ) -> (Arc<Entry>, usize) {
        let awaiter = self.is_foreign(waker).then(|| waker.clone());
        let mut awaits = self.awaits();
        let entry = awaits.spare.take().unwrap_or_else(|| Entry::register(&awaits.registry));
        let mut state = entry.lock();
        put(&mut state);
        state.awaiter = awaiter;
        let (registry, is_asked_to_stop) = (awaits.address(), awaits.state.is_asked_to_stop());
        drop((state, awaits));
        if is_asked_to_stop {
            // Another poll gives it a waker that the block hears too.
            entry.wake_by_ref();
        }
        (entry, registry)
    }

    /// Whether the block's registry is at `address`.
    #[inline]
    pub(super) fn has_registry(&self, address: usize) -> bool {
        self.awaits_if_any().is_some_and(|awaits| awaits.address() == address)
    }
}

impl Awaits {
    pub(super) fn new(fiber: &Current) -> Box<Self> {
        let mut awaits = Spares::take(&SPARES).unwrap_or_default();
        let registry = Arc::get_mut(&mut awaits.registry).expect("it is not shared yet");
        registry.open(Arc::clone(fiber.record));
        awaits
    }

    /// Keeps the memory of a block that is done for the next, unless an entry has outlived the block.
    pub(super) fn retire(mut self: Box<Self>) {
        self.spare = None;
        if let Some(registry) = Arc::get_mut(&mut self.registry) {
            registry.clear();
            (self.registry_waker, self.state, self.due, self.late_starts) = Default::default();
            (self.awaited_at_stop, self.halted, self.halts, self.own_request) = Default::default();
            Spares::keep(&SPARES, self);
        }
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
        self.late_starts.are_used_up(self.awaited_at_stop)
    }

    /// Takes the spare entry off the list, so that all on it are real.
    pub(super) fn drop_spare(&mut self) {
        if let Some(spare) = self.spare.take() {
            spare.unregister();
        }
    }

    /// Decides that what has halted ends the block, whose code runs at `depth`.
    pub(super) fn stop_self(&mut self, depth: u32, site: Site) -> Interruption {
        *self.own_request.get_or_insert(Interruption::new(Origin::ScopeEnd, site).at_level(depth))
    }

    pub(super) fn halt(&mut self, cause: Cause<AnyError>) {
        let own = self.own_request;
        if let Some(cause) = cause.without(|why| Some(*why) == own) {
            self.halted = Some(cause.after(self.halted.take()));
        }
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
