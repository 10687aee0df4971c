//! What an awaited effect's future holds of its block, and what dropping that does.

use std::sync::Arc;

use super::Awaits;
use super::mailbox::{Letter, Mailbox};
use crate::fiber::context::Current;
use crate::support::unwind;

/// A slot in a block's [`Awaits`]. Dropping it hands the effect to the block.
pub(super) struct Lodging {
    /// `None` once the slot has been given up.
    pub(super) mailbox: Option<Arc<Mailbox>>,
    pub(super) key: usize,
}

impl Lodging {
    #[inline]
    pub(super) fn is_in(&self, fiber: &Current) -> bool {
        self.mailbox.as_ref().is_some_and(|mailbox| is_polling(fiber, mailbox))
    }

    #[cold]
    fn abandon(&self, mailbox: &Mailbox) {
        Current::with(|fiber| {
            let letter = Letter::Dropped(self.key, fiber.map(Current::begin_orphan));
            match fiber.filter(|fiber| fiber.in_block.get() && self.is_in(fiber)) {
                Some(fiber) => {
                    mailbox.leave(letter);
                    self.stop_waiting(fiber);
                }
                None => mailbox.post(letter),
            }
        });
    }

    /// Drops the future that the effect waits on, as plain async code would have by now. Until then it
    /// could be handed an item that a later receive should get. Finalizers wait for the block's next wait.
    fn stop_waiting(&self, fiber: &Current) {
        let Some(mut machine) = fiber.awaits().borrow_machine(self.key) else { return };
        let dropped = unwind::catch(|| machine.drop_awaited_future(fiber));
        let _awaiter = fiber.awaits().put_back(self.key, Some(machine), None);
        dropped.unwrap_or_else(|payload| fiber.record.report_panic(payload));
    }
}

impl Drop for Lodging {
    #[inline]
    fn drop(&mut self) {
        if let Some(mailbox) = &self.mailbox {
            self.abandon(mailbox);
        }
    }
}

/// Stands for an effect that ended abnormally, which ends its block at the next wait.
///
/// If the block drops it first, as the loser of a `select!`, a plain interruption is forgotten. The
/// block may have taken a value from the winner, and must then be left to deal with it.
pub(super) struct Halt(Arc<Mailbox>);

impl Halt {
    pub(super) fn new(awaits: &mut Awaits) -> Self {
        awaits.halts += 1;
        Self(Arc::clone(&awaits.mailbox))
    }
}

impl Drop for Halt {
    fn drop(&mut self) {
        Current::with(|fiber| {
            let Some(fiber) = fiber.filter(|fiber| is_polling(fiber, &self.0)) else { return };
            let awaits = &mut *fiber.awaits();
            awaits.halts -= 1;
            awaits.halted.take_if(|cause| awaits.halts == 0 && cause.is_interrupted_only());
        });
    }
}

/// Whether the innermost block is the one that `mailbox` belongs to.
#[inline]
fn is_polling(fiber: &Current, mailbox: &Arc<Mailbox>) -> bool {
    fiber.awaits.borrow().as_ref().is_some_and(|awaits| Arc::ptr_eq(mailbox, &awaits.mailbox))
}
