//! A set of fibers that gives their exits in the order they end.
//!
//! The owner alone touches the set. Each fiber, as it ends, queues its key from its own thread.

use std::convert::Infallible;
use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, Wake, Waker, ready};

use smallvec::SmallVec;

use super::{Ended, Fiber};
use crate::cause::{Cause, Exit, FiberId, Interruption, Origin};
use crate::fiber::context::{Current, note_cancellation};
use crate::fiber::run::{Effect, Run, Waiting, discard};
use crate::fiber::tree::{Joiner, Record};
use crate::support::ready_queue::ReadyQueue;
use crate::support::site::Site;
use crate::support::small_slab::SmallSlab;
use crate::turn::{self, Wait, WaitKind};

/// Each fiber has a tag of type `T`.
pub(crate) struct Branches<A, E, T> {
    running: SmallSlab<(Fiber<A, E>, T)>,
    ended: ReadyQueue,
}

/// A fiber that has ended.
pub(crate) struct Branch<A, E, T> {
    pub(crate) fiber: Fiber<A, E>,
    pub(crate) tag: T,
    pub(crate) exit: Exit<A, E>,
}

impl<A, E, T> Default for Branches<A, E, T> {
    fn default() -> Self {
        Self { running: SmallSlab::default(), ended: ReadyQueue::default() }
    }
}

impl<A, E, T> Branches<A, E, T> {
    /// The fibers whose exits have not been taken.
    pub(crate) fn len(&self) -> usize {
        self.running.len()
    }

    fn records(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.running.values().map(|(fiber, _)| &fiber.record)
    }

    pub(crate) fn interrupt_all(&self, why: Interruption) {
        Current::with(|owner| {
            for record in self.records() {
                if let Some(owner) = owner.filter(|_| why.origin() != Origin::Request) {
                    owner.share_cleanup(record);
                }
                note_cancellation();
                record.interrupt(why);
            }
        });
    }

    /// Has the first fiber that succeeds interrupt the others itself, if the owner has put off hearing of it.
    /// That spares the owner a turn.
    pub(crate) fn interrupt_at_success(&self, why: Interruption) {
        struct Interrupter(Interruption, SmallVec<[Arc<Record>; 2]>);
        impl Wake for Interrupter {
            fn wake(self: Arc<Self>) {
                self.1.iter().for_each(|record| record.interrupt(self.0));
            }
        }
        self.ended.set_deputy(Arc::new(Interrupter(why, self.records().cloned().collect())).into());
    }

    /// Keeps the fibers from taking anything more. The caller must then interrupt them.
    pub(crate) fn revoke_all(&self) {
        self.records().for_each(Record::revoke);
    }

    pub(crate) fn stop_following_parent(&self) {
        self.records().for_each(|record| record.stop_following_parent());
    }

    pub(crate) fn dismiss_all(&self, site: Site) {
        self.records().for_each(|record| record.dismiss(site));
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static, T> Branches<A, E, T> {
    pub(crate) fn insert(&mut self, fiber: Fiber<A, E>, tag: T) {
        self.insert_with(tag, |joiner| {
            fiber.record.set_joiner(joiner);
            fiber
        });
    }

    /// Adds the fiber that `start` gives, which must have the joiner that `start` is given. If `start`
    /// panics, nothing more may be added.
    #[inline]
    pub(crate) fn insert_with(&mut self, tag: T, start: impl FnOnce(Joiner) -> Fiber<A, E>) {
        let fiber = start(Joiner::Set(self.ended.sender_for(self.running.vacant_key())));
        self.running.insert((fiber, tag));
    }

    /// The next fiber to end, or `None` if the set is empty. It spends no budget.
    #[inline]
    pub(crate) fn poll_next(&mut self, site: Site, waker: &Waker) -> Poll<Option<Branch<A, E, T>>> {
        self.poll_next_of(1, site, waker)
    }

    /// Like [`poll_next`](Self::poll_next), for an owner that has nothing to do until `count` fibers have
    /// ended or one has failed, and so is not woken before.
    #[inline]
    pub(crate) fn poll_next_of(
        &mut self,
        count: usize,
        site: Site,
        waker: &Waker,
    ) -> Poll<Option<Branch<A, E, T>>> {
        if self.len() == 0 {
            return Poll::Ready(None);
        }
        let Some(branch) = self.take_next(|ended| ended.pop_or_wait(waker, count)) else {
            turn::note_wait(Wait::new(WaitKind::Children, site), waker);
            return Poll::Pending;
        };
        Poll::Ready(Some(branch))
    }

    pub(crate) fn try_next(&mut self) -> Option<Branch<A, E, T>> {
        self.take_next(ReadyQueue::pop)
    }

    #[inline(always)]
    fn take_next(&mut self, pop: impl Fn(&ReadyQueue) -> Option<usize>) -> Option<Branch<A, E, T>> {
        loop {
            let key = pop(&self.ended)?;
            // The key is vacant if the fiber's executor panicked when it was given the fiber.
            let Some((mut fiber, tag)) = self.running.remove(key) else { continue };
            let exit = fiber.try_take().expect("a key is queued only after its fiber has ended");
            return Some(Branch { fiber, tag, exit });
        }
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static, T: Send + 'static> Branches<A, E, T> {
    /// Interrupts the fibers, waits for them whatever happens, and fails with `cause` and their failures.
    pub(crate) fn fail_with<B: Send + 'static>(
        mut self,
        cause: Cause<E>,
        run: &mut Run<'_, '_>,
    ) -> Effect<B, E> {
        // Masked, or an overdue interruption could drop the wait unstarted, and the cause with it.
        let site = run.site;
        run.mask_until_return::<B, E>();
        self.interrupt_all(Interruption::new(Origin::Combinator, site));
        let mut gathered = Some(cause);
        Effect::waiting(site, move |run| {
            loop {
                let branch = ready!(self.poll_next(site, run.cx.waker()));
                let cause = gathered.take().expect("an effect ends once");
                gathered = match branch.map(|branch| branch.exit) {
                    None => return Poll::Ready(Effect::done(Err(cause))),
                    Some(Ok(value)) => discard::<_, (), _>(value, Err(cause), site).err(),
                    Some(Err(later)) => {
                        later.without(|_| true).into_iter().fold(cause, Cause::then).into()
                    }
                };
            }
        })
    }
}

/// More than the instructions that a caller puts round a [`BranchEnded`].
const STEPS_TO_WAIT: u8 = 8;

/// A wait for the end of one branch, which the caller interrupts if the wait is interrupted.
struct BranchEnded {
    ended: Ended,
    /// The fiber that started the branch.
    parent: Option<FiberId>,
}

impl Waiting<(), Infallible> for BranchEnded {
    fn poll(&mut self, run: &mut Run<'_, '_>) -> Poll<Effect<()>> {
        if self.parent != Some(run.fiber.record.id) {
            self.ended.record.stop_following_parent();
        }
        if Pin::new(&mut self.ended).poll(run.cx).is_ready() {
            return Poll::Ready(Effect::done(Ok(())));
        }
        let Some(why) = run.check() else { return Poll::Pending };
        run.fiber.share_cleanup(&self.ended.record);
        Poll::Ready(Effect::interrupted(why))
    }

    fn revoke(&self) {
        self.ended.record.revoke();
    }
}

impl Effect<()> {
    /// Waits for the end of `branch`. If this is interrupted, the caller must interrupt `branch`.
    pub(crate) fn branch_ended(branch: &Arc<Record>, site: Site) -> Self {
        // A drop finds the branch only through this wait, so no yield may come between the two.
        turn::top_up(STEPS_TO_WAIT);
        let parent = Current::with(|fiber| fiber.map(|fiber| fiber.record.id));
        Self::waiting_on(site, BranchEnded { ended: Ended::new(Arc::clone(branch), site), parent })
    }
}
