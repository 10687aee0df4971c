//! Two ways in which a future keeps its block from being dropped.

use std::sync::Arc;
use std::task::{Context, Waker};

use super::entry::{Entry, Held, State, Work};
use crate::fiber::context::Current;

/// Keeps the running block alive and polled, for as long as the block's future polls the holder. It also
/// has the holder polled again at each new request to stop.
#[derive(Default)]
pub(crate) struct Hold(Option<Listed>);

struct Listed {
    entry: Arc<Entry>,
    /// The address of the registry that lists the entry.
    registry: usize,
    /// Whether the entry knows what is behind it.
    has_inner: bool,
}

impl Hold {
    /// Every poll of the holder goes through this, so that the block knows of it.
    #[inline]
    pub(crate) fn around<R>(
        &mut self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Context<'_>) -> R,
    ) -> R {
        let proxy = self.begin_poll(cx.waker());
        poll(&mut Context::from_waker(proxy.as_ref().unwrap_or(cx.waker())))
    }

    /// The first half of [`around`](Self::around). While the block is stopping, gives the waker to poll with.
    #[inline]
    pub(super) fn begin_poll(&mut self, waker: &Waker) -> Option<Waker> {
        if self.0.is_some() { self.note_poll(waker) } else { None }
    }

    fn note_poll(&mut self, waker: &Waker) -> Option<Waker> {
        Current::with_block(|fiber| {
            let listed = self.0.as_mut()?;
            let Some(fiber) = fiber else {
                // The block lets go of it if it has moved for good. If it is shared, a release would
                // wake the block to take it back. But a drop of that block must not reach it any more.
                listed.set_inner(Held::Nothing);
                return None;
            };
            if !fiber.has_registry(listed.registry) {
                let registry = Arc::clone(&fiber.awaits().registry);
                listed.entry.move_to(&registry);
                (listed.registry, listed.has_inner) = (Arc::as_ptr(&registry).addr(), false);
            }
            let is_foreign = fiber.is_foreign(waker);
            let mut state = listed.entry.lock();
            let _stale = state.begin_poll(is_foreign.then_some(waker));
            let was_let_go = matches!(state.work, Work::Gone);
            drop(state);
            if was_let_go {
                // It may have been listed again by a move.
                self.release();
                return None;
            }
            if !fiber.awaits().state.is_asked_to_stop() {
                return None;
            }
            if !is_foreign {
                // With the block's own waker, it is polled in every round or has been left.
                listed.entry.make_due();
            }
            Some(Arc::clone(&listed.entry).into())
        })
    }

    /// Holds on to the running block, if there is one. Call it before returning `Pending`.
    pub(crate) fn take(&mut self, cx: &Context<'_>) {
        self.keep(Some(Held::Nothing), cx);
    }

    pub(crate) fn is_taken(&self) -> bool {
        self.0.is_some()
    }

    /// Holds on with `held` behind the hold, or lets go if there is none.
    pub(super) fn keep(&mut self, held: Option<Held>, cx: &Context<'_>) {
        let Some(held) = held else { return self.release() };
        let has_inner = !matches!(held, Held::Nothing);
        if let Some(listed) = &mut self.0 {
            if has_inner && !listed.has_inner && Current::with_block(|fiber| fiber.is_some()) {
                listed.set_inner(held);
            }
            return;
        }
        self.0 = Current::with_block(|fiber| {
            let put = |state: &mut State| state.work = Work::Hold(held);
            let (entry, registry) = fiber?.list(cx.waker(), put);
            Some(Listed { entry, registry, has_inner })
        });
    }

    #[inline]
    pub(crate) fn release(&mut self) {
        if let Some(listed) = self.0.take() {
            listed.remove();
        }
    }
}

impl Listed {
    fn set_inner(&mut self, inner: Held) {
        self.has_inner = !matches!(inner, Held::Nothing);
        let _stale = match &mut self.entry.lock().work {
            Work::Hold(held) => std::mem::replace(held, inner),
            _ => inner,
        };
    }

    fn remove(self) {
        let mut state = self.entry.lock();
        let work = std::mem::replace(&mut state.work, Work::Gone);
        // One that has been let go is off the list, and one that is due would be let go.
        let is_reusable = matches!(work, Work::Hold(_)) && state.awaiter.is_none() && !state.is_due;
        drop(state);
        Current::with_block(|fiber| match fiber.filter(|it| it.has_registry(self.registry)) {
            // The running block looks at its entries before it returns.
            Some(fiber) => {
                let entry = self.entry;
                let left = if is_reusable { fiber.awaits().keep_spare(entry) } else { Some(entry) };
                if let Some(entry) = left {
                    entry.unregister();
                }
            }
            // Another may be waiting for this one.
            None => self.entry.unregister().wake_block(),
        });
    }
}

impl Drop for Hold {
    #[inline]
    fn drop(&mut self) {
        self.release();
    }
}

/// Masks the running block for as long as it lives, whatever the block awaits meanwhile. It is only a
/// count in the block, so it must be dropped in the block where it was made, or in a borrowing future
/// inside or around that one.
pub(crate) struct MaskGuard {
    is_counted: bool,
}

impl MaskGuard {
    pub(crate) fn new() -> Self {
        Self { is_counted: count_guards(1) }
    }
}

impl Drop for MaskGuard {
    fn drop(&mut self) {
        if self.is_counted {
            count_guards(-1);
        }
    }
}

/// Says whether there is a block to count them in.
pub(super) fn count_guards(change: i16) -> bool {
    Current::with_block(|fiber| {
        let Some(fiber) = fiber else { return false };
        let mut block = fiber.block.borrow_mut();
        if block.guards > 0 {
            fiber.mask.set(block.unguarded);
        }
        block.guards = block.guards.saturating_add(change);
        if block.guards > 0 {
            block.unguarded = fiber.begin_mask(false);
        }
        true
    })
}
