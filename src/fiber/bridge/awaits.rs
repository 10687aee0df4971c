//! The effects that one block has started and that have not been collected.
//!
//! Ordinarily an effect is polled by its [`EffectFuture`](super::EffectFuture). Once that is dropped,
//! or the block is interrupted, the block adopts the effect and drives it to its end. Only the fiber
//! touches this state; everyone else goes through the [`Mailbox`].

use std::cell::RefMut;
use std::sync::Arc;
use std::task::{Context, Waker};

use slab::Slab;

use super::mailbox::{Letter, Mailbox};
use crate::cause::{AnyError, Cause, Interruption, Origin};
use crate::fiber::context::Current;
use crate::fiber::run::Machine;
use crate::fiber::tree::{CleanupGuard, ErasedExit};
use crate::support::site::Site;
use crate::support::unwind;
use crate::turn;

/// Late starts after which a block may start no more. A loop of effects that only ever wait inside
/// their finalizers would otherwise never come to a point where it can be stopped.
const MAX_LATE_STARTS: u32 = 4;

#[derive(Default)]
pub(crate) struct Awaits {
    slots: Slab<Slot>,
    pub(super) mailbox: Arc<Mailbox>,
    /// The address in the waker that the mailbox has.
    mailbox_waker: Option<usize>,
    /// The defects and interruptions with which awaited effects have ended.
    pub(super) halted: Option<Cause<AnyError>>,
    /// The futures of those effects that are still alive.
    pub(super) halts: usize,
    /// Effects that were started, and had to wait, after the block was interrupted.
    pub(super) late_starts: u32,
    /// The block's result, once that is fixed.
    pub(super) verdict: Option<Box<dyn ErasedExit>>,
    /// Adopted effects that are due a poll.
    due: Vec<usize>,
    /// The request to stop that the effects have been told of.
    pub(super) announced: (bool, Option<u32>),
    /// Effects that their futures still poll.
    unadopted: usize,
    /// Adopted effects that are still running, by [`Role`].
    adopted: [usize; 3],
}

struct Slot {
    state: State,
    site: Site,
    /// The waker of the future's latest poll, unless that is the block's own.
    awaiter: Option<Waker>,
}

enum State {
    /// `None` while the future has the machine out to poll it.
    Awaited(Option<Machine>),
    Adopted(Box<Adopted>),
    /// `None` if it ended abnormally, which has gone to `halted`.
    Ended(Option<Box<dyn ErasedExit>>),
}

struct Adopted {
    machine: Machine,
    waker: Waker,
    role: Role,
    /// The request to stop that an orphan gets.
    dropped: Option<Interruption>,
    _ticket: Option<CleanupGuard>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// Still awaited, and masked so far: the block must run on, since it may get a value.
    Working,
    /// Still awaited, and running its finalizers.
    Unwinding,
    /// No longer awaited.
    Orphan,
}

/// What an `EffectFuture` finds in its slot.
pub(super) enum Lodged {
    Machine(Machine),
    Adopted,
    Ended(Option<Box<dyn ErasedExit>>),
}

/// Why a block may not start another effect.
pub(super) enum Refusal {
    Interrupted(Interruption),
    Died,
}

impl Current {
    /// The innermost block's effects. No user code may run while they are borrowed.
    #[inline]
    pub(super) fn awaits(&self) -> RefMut<'_, Awaits> {
        RefMut::map(self.awaits.borrow_mut(), |awaits| &mut **awaits.get_or_insert_default())
    }

    #[inline]
    pub(super) fn refusal_to_start(&self) -> Option<Refusal> {
        let awaits = self.awaits.borrow();
        let awaits = awaits.as_ref()?;
        if awaits.halted.as_ref().is_some_and(Cause::has_defect) {
            return Some(Refusal::Died);
        }
        (awaits.late_starts >= MAX_LATE_STARTS)
            .then(|| self.interruption().map(Refusal::Interrupted))?
    }
}

impl Awaits {
    pub(super) fn lodge(&mut self, machine: Machine, site: Site, awaiter: Option<Waker>) -> usize {
        self.unadopted += 1;
        self.slots.insert(Slot { state: State::Awaited(Some(machine)), site, awaiter })
    }

    /// Lends out the machine, or gives up the slot if the effect has ended.
    #[inline]
    pub(super) fn visit(&mut self, key: usize) -> Lodged {
        match &mut self.slots[key].state {
            State::Awaited(machine) => {
                Lodged::Machine(machine.take().expect("a future is polled by one caller"))
            }
            State::Adopted(_) => Lodged::Adopted,
            State::Ended(erased) => {
                let erased = erased.take();
                self.slots.remove(key);
                Lodged::Ended(erased)
            }
        }
    }

    /// Starts a visit, if the future still has the effect to itself.
    pub(super) fn borrow_machine(&mut self, key: usize) -> Option<Machine> {
        match &mut self.slots[key].state {
            State::Awaited(machine) => machine.take(),
            _ => None,
        }
    }

    /// Ends a visit that left the effect running. Returns the stale waker, to drop after the borrow.
    pub(super) fn put_back(
        &mut self,
        key: usize,
        machine: Option<Machine>,
        awaiter: Option<Waker>,
    ) -> Option<Waker> {
        let slot = &mut self.slots[key];
        if machine.is_some() {
            slot.state = State::Awaited(machine);
        }
        std::mem::replace(&mut slot.awaiter, awaiter)
    }

    /// Ends a visit that finished the effect.
    #[inline]
    pub(super) fn vacate(&mut self, key: usize) -> Option<Waker> {
        self.unadopted -= 1;
        self.slots.remove(key).awaiter
    }

    pub(super) fn halt(&mut self, cause: Cause<AnyError>) {
        self.halted = Some(cause.after(self.halted.take()));
    }

    pub(super) fn count(&self, role: Role) -> usize {
        self.adopted[role as usize]
    }

    /// Whether there is nothing for the block to do but wait.
    #[inline]
    pub(super) fn is_quiet(&self) -> bool {
        self.halted.is_none() && !self.mailbox.has_mail()
    }

    /// Whether the block can end at once.
    #[inline]
    pub(super) fn is_settled(&self) -> bool {
        self.halted.is_none() && self.slots.is_empty()
    }

    #[inline]
    pub(super) fn listen(&mut self, waker: &Waker) {
        let address = Some(waker.data().addr());
        if std::mem::replace(&mut self.mailbox_waker, address) != address {
            self.mailbox.set_waker(waker);
        }
    }

    /// Has every effect polled again, wherever it is, so that it sees a new request to stop.
    pub(super) fn announce(&mut self, block: &Waker) {
        for (key, slot) in &mut self.slots {
            match slot.state {
                State::Awaited(_) => unwind::wake(slot.awaiter.as_ref().unwrap_or(block).clone()),
                State::Adopted(_) => self.due.push(key),
                State::Ended(_) => {}
            }
        }
    }

    /// Takes over every effect that its future still polls.
    pub(super) fn adopt_all(&mut self) {
        if self.unadopted > 0 {
            self.keys().into_iter().for_each(|key| self.adopt(key));
        }
    }

    /// Interrupts every effect, as the block will not collect them. Their failures are the block's.
    pub(super) fn abandon_all(&mut self, fiber: &Current) {
        for key in self.keys() {
            self.adopt(key);
            let Slot { state: State::Adopted(adopted), site, .. } = &mut self.slots[key] else {
                continue;
            };
            adopted.dropped.get_or_insert_with(|| dropped_at(site, fiber));
            self.due.push(key);
        }
    }

    fn keys(&self) -> Vec<usize> {
        self.slots.iter().map(|(key, _)| key).collect()
    }

    fn adopt(&mut self, key: usize) {
        let state = &mut self.slots[key].state;
        let State::Awaited(machine) = state else { return };
        let machine = machine.take().expect("no future is being polled while its block tidies up");
        let waker = self.mailbox.waker_for(key);
        *state = State::Adopted(Box::new(Adopted {
            machine,
            waker,
            role: Role::Working,
            dropped: None,
            _ticket: None,
        }));
        self.unadopted -= 1;
        self.adopted[Role::Working as usize] += 1;
        self.due.push(key);
    }

    fn orphan(&mut self, key: usize, guard: Option<CleanupGuard>, fiber: &Current) {
        self.adopt(key);
        let slot = &mut self.slots[key];
        let State::Adopted(adopted) = &mut slot.state else {
            if let State::Ended(Some(mut erased)) = self.slots.remove(key).state {
                fiber.record.dispose(&mut *erased);
            }
            return;
        };
        adopted.dropped.get_or_insert_with(|| dropped_at(slot.site, fiber));
        adopted._ticket = guard;
        adopted.recast(Role::Orphan, &mut self.adopted);
        self.due.push(key);
    }

    /// Polls the adopted effects that are due. Says whether one has a result for its future.
    pub(super) fn drive(&mut self, fiber: &Current) -> bool {
        if self.mailbox.has_mail() {
            for letter in self.mailbox.collect() {
                match letter {
                    Letter::Woken(key) => self.due.push(key),
                    Letter::Dropped(key, guard) => self.orphan(key, guard, fiber),
                }
            }
        }
        let mut due = std::mem::take(&mut self.due);
        // An effect woken twice is polled once: otherwise a yielding one would multiply its turns.
        due.sort_unstable();
        due.dedup();
        due.into_iter().fold(false, |has_result, key| self.drive_one(key, fiber) | has_result)
    }

    fn drive_one(&mut self, key: usize, fiber: &Current) -> bool {
        let Some(Slot { state: State::Adopted(adopted), .. }) = self.slots.get_mut(key) else {
            return false;
        };
        let Some(mut erased) = adopted.poll(fiber) else {
            if adopted.role == Role::Working
                && adopted.machine.is_unwinding(fiber.strand.get().depth + 1)
            {
                adopted.recast(Role::Unwinding, &mut self.adopted);
            }
            return false;
        };
        self.adopted[adopted.role as usize] -= 1;
        if adopted.role == Role::Orphan {
            fiber.record.dispose(&mut *erased);
            self.slots.remove(key);
            return false;
        }
        if erased.is_abnormal() {
            let own = adopted.dropped;
            let cause =
                erased.take_cause().and_then(|cause| cause.without(|why| Some(*why) == own));
            cause.into_iter().for_each(|cause| self.halt(cause));
            self.slots[key].state = State::Ended(None);
            return false;
        }
        let slot = &mut self.slots[key];
        slot.state = State::Ended(Some(erased));
        slot.awaiter.take().into_iter().for_each(unwind::wake);
        true
    }

    /// Disposes of the results that nobody came for.
    pub(super) fn finish(&mut self, fiber: &Current) {
        for slot in self.slots.drain() {
            if let State::Ended(Some(mut erased)) = slot.state {
                fiber.record.dispose(&mut *erased);
            }
        }
    }

    /// Tells the deadlock detector what the block keeps of `waker`.
    #[inline]
    pub(super) fn note_wakers(&self, waker: &Waker) {
        turn::note_waker(waker, self.adopted != [0; 3]);
    }
}

impl Drop for Awaits {
    fn drop(&mut self) {
        if Arc::strong_count(&self.mailbox) > 1 {
            self.mailbox.close();
        }
    }
}

fn dropped_at(site: Site, fiber: &Current) -> Interruption {
    Interruption::new(Origin::Dropped, site).at_depth(fiber.strand.get().depth + 1)
}

impl Adopted {
    fn recast(&mut self, role: Role, counts: &mut [usize; 3]) {
        counts[self.role as usize] -= 1;
        counts[role as usize] += 1;
        self.role = role;
    }

    fn poll(&mut self, fiber: &Current) -> Option<Box<dyn ErasedExit>> {
        let outer_stop = fiber.stop.replace(self.dropped.or(fiber.stop.get()));
        let was_in_orphan =
            fiber.in_orphan.replace(self.dropped.is_some() || fiber.in_orphan.get());
        let cx = &mut Context::from_waker(&self.waker);
        let ended = turn::with_reserve(|| self.machine.poll_boxed(fiber, cx));
        fiber.in_orphan.set(was_in_orphan);
        fiber.stop.set(outer_stop);
        ended
    }
}
