//! A future that runs as an instruction, or as the whole of a fiber.
//!
//! An interrupted block is polled once more before it is dropped, so that a value which has already
//! arrived reaches its `.await`. If it is awaiting effects, it is dropped only after they have ended.

use std::fmt::Debug;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use pin_project_lite::pin_project;

use super::awaits::{Awaits, Role};
use crate::cause::{AnyError, Cause, Defect, Exit};
use crate::fiber::context::Current;
use crate::fiber::run::{Instruction, Run, Step, discard};
use crate::fiber::task::Body;
use crate::support::site::Site;
use crate::support::unwind;
use crate::turn;

pin_project! {
    pub(crate) struct Block<F> {
        #[pin]
        future: Option<F>,
        // `None` until an awaited effect suspends or ends abnormally, which most blocks never see.
        awaits: Option<Box<Awaits>>,
        site: Site,
        phase: Phase,
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Unstarted,
    Running,
    /// Interrupted, and polled again only if an awaited effect comes back with a result.
    Stopping,
    /// Its result is fixed, and waits in `awaits` for the block's effects to end.
    Concluded,
}

impl<A, E, F> Block<F>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
    F: Future<Output = Result<A, E>> + Send + 'static,
{
    #[inline]
    pub(crate) fn new(future: F, site: Site) -> Self {
        Self { future: Some(future), awaits: None, site, phase: Phase::Unstarted }
    }

    #[inline]
    fn poll_block(
        mut self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Exit<A, E>> {
        if self.phase == Phase::Unstarted {
            if let Err(why) = ready!(fiber.admit(self.site, cx)) {
                return Poll::Ready(self.drop_future(Err(why.into_cause())));
            }
            *self.as_mut().project().phase = Phase::Running;
        }
        // Whoever dropped the effect will take no result, so it must not consume anything more.
        let may_run = self.phase == Phase::Running && !fiber.is_unwanted();
        let polled = if may_run { self.as_mut().poll_future(fiber, cx) } else { Poll::Pending };
        if let Some(awaits) = self.as_mut().project().awaits {
            if may_run && polled.is_pending() && fiber.is_undisturbed() && awaits.rests(cx.waker())
            {
                return Poll::Pending;
            }
            return self.tend_awaits(polled, may_run, fiber, cx);
        }
        let exit = match polled {
            Poll::Ready(exit) => exit,
            Poll::Pending if fiber.is_undisturbed() => return Poll::Pending,
            Poll::Pending => match fiber.check(turn::last_site().unwrap_or(self.site)) {
                Some(why) => Err(why.into_cause()),
                None => return Poll::Pending,
            },
        };
        Poll::Ready(self.drop_future(exit))
    }

    #[inline]
    fn poll_future(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Exit<A, E>> {
        let this = self.project();
        let Some(future) = this.future.as_pin_mut() else { return Poll::Pending };
        std::mem::swap(this.awaits, &mut fiber.awaits.borrow_mut());
        let outer_waker = fiber.block_waker.replace(cx.waker().data().addr());
        let nesting = fiber.nesting.replace(fiber.nesting.get() + 1);
        fiber.in_block.set(true);
        let polled = unwind::catch(|| future.poll(cx));
        fiber.in_block.set(false);
        fiber.nesting.set(nesting);
        fiber.block_waker.set(outer_waker);
        std::mem::swap(this.awaits, &mut fiber.awaits.borrow_mut());
        match polled {
            Ok(poll) => poll.map(|result| result.map_err(Cause::fail)),
            Err(payload) => Poll::Ready(Err(Defect::from_panic(payload, this.site).into_cause())),
        }
    }

    #[inline]
    fn drop_future(self: Pin<&mut Self>, exit: Exit<A, E>) -> Exit<A, E> {
        struct Clear<'a, F>(Pin<&'a mut Option<F>>);
        impl<F> Drop for Clear<'_, F> {
            fn drop(&mut self) {
                self.0.set(None);
            }
        }
        let this = self.project();
        discard(Clear(this.future), exit, this.site)
    }

    /// Goes on from a poll of a block that has effects of its own to look after.
    #[inline(never)]
    fn tend_awaits(
        mut self: Pin<&mut Self>,
        mut polled: Poll<Exit<A, E>>,
        mut was_polled: bool,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Exit<A, E>> {
        if polled.is_pending() && !fiber.record.is_interrupted() {
            fiber.record.pass_checkpoint(turn::last_site().unwrap_or(self.site));
        }
        loop {
            if let Poll::Ready(exit) = polled {
                let exit = self.as_mut().drop_future(exit);
                if self.as_mut().awaits().is_settled() {
                    return Poll::Ready(exit);
                }
                self.as_mut().conclude(exit, fiber);
            }
            let is_concluded = self.phase == Phase::Concluded;
            let this = self.as_mut().project();
            let awaits = this.awaits.as_mut().expect("a block keeps its awaits to the end");
            let nesting = fiber.nesting.replace(fiber.nesting.get() + 1);
            let next = awaits.next_move(is_concluded, fiber, cx);
            fiber.nesting.set(nesting);
            polled = Poll::Pending;
            match next {
                // A masked effect may need the rest of the block in order to finish.
                Move::Wait { keep_polling: true } if !was_polled => {
                    was_polled = true;
                    polled = self.as_mut().poll_future(fiber, cx);
                }
                Move::Wait { keep_polling } => {
                    if !is_concluded {
                        *this.phase = if keep_polling { Phase::Running } else { Phase::Stopping };
                    }
                    awaits.note_wakers(cx.waker());
                    return Poll::Pending;
                }
                Move::PollFuture => polled = self.as_mut().poll_future(fiber, cx),
                Move::Conclude(cause) => {
                    // Once interrupted, the block may have run on; this is where it stops.
                    if fiber.record.is_interrupted() {
                        fiber.record.pass_checkpoint(turn::last_site().unwrap_or(*this.site));
                    }
                    let cause = fiber.record.retype(cause, this.site);
                    self.as_mut().conclude(Err(cause), fiber);
                }
                Move::DropFuture if this.future.is_some() => {
                    let exit = self.as_mut().take_exit();
                    let exit = self.as_mut().drop_future(exit);
                    self.as_mut().awaits().verdict = Some(Box::new(Some(exit)));
                }
                Move::DropFuture if awaits.count(Role::Orphan) > 0 => {
                    awaits.note_wakers(cx.waker());
                    return Poll::Pending;
                }
                Move::DropFuture => return Poll::Ready(self.finish(fiber)),
            }
        }
    }

    fn awaits(self: Pin<&mut Self>) -> &mut Awaits {
        self.project().awaits.get_or_insert_default()
    }

    /// Fixes the result, and interrupts whatever the block has left running.
    fn conclude(mut self: Pin<&mut Self>, exit: Exit<A, E>, fiber: &Current) {
        *self.as_mut().project().phase = Phase::Concluded;
        let awaits = self.awaits();
        awaits.verdict = Some(Box::new(Some(exit)));
        awaits.abandon_all(fiber);
    }

    fn take_exit(self: Pin<&mut Self>) -> Exit<A, E> {
        self.awaits().verdict.take().expect("the block has concluded").open()
    }

    /// Adds to the result what went wrong in the block's effects after it was fixed.
    fn finish(mut self: Pin<&mut Self>, fiber: &Current) -> Exit<A, E> {
        let site = self.site;
        let exit = self.as_mut().take_exit();
        let awaits = self.awaits();
        awaits.finish(fiber);
        // The fiber's own interruption neither eats a result nor needs telling twice.
        let is_stopping = fiber.interruption().is_some();
        let Some(late) = awaits.halted.take().and_then(|cause| cause.without(|_| is_stopping))
        else {
            return exit;
        };
        let late = fiber.record.retype(late, site);
        match exit {
            Ok(value) => discard(value, Err(late), site),
            Err(cause) => Err(cause.then(late)),
        }
    }
}

/// What a block with awaited effects does next.
enum Move {
    Wait {
        keep_polling: bool,
    },
    PollFuture,
    Conclude(Cause<AnyError>),
    /// The result is fixed, and no effect is still awaited.
    DropFuture,
}

impl Awaits {
    /// Waits for mail, if there is nothing else to do.
    #[inline]
    fn rests(&mut self, waker: &Waker) -> bool {
        self.listen(waker);
        let is_quiet = self.is_quiet();
        if is_quiet {
            self.note_wakers(waker);
        }
        is_quiet
    }

    fn next_move(&mut self, is_concluded: bool, fiber: &Current, cx: &Context<'_>) -> Move {
        self.listen(cx.waker());
        if !is_concluded && self.is_quiet() && !fiber.is_stop_requested() {
            return Move::Wait { keep_polling: true };
        }
        let request = (fiber.record.is_interrupted(), fiber.stop.get().map(|why| why.depth()));
        let interruption = fiber.interruption();
        if interruption.is_some() {
            self.adopt_all();
        }
        if std::mem::replace(&mut self.announced, request) != request {
            self.announce(cx.waker());
        }
        let has_result = self.drive(fiber);
        let awaited = self.count(Role::Working) + self.count(Role::Unwinding);
        if is_concluded {
            return if awaited == 0 {
                Move::DropFuture
            } else {
                Move::Wait { keep_polling: false }
            };
        }
        if let Some(cause) =
            self.halted.take_if(|cause| cause.has_defect() || interruption.is_none())
        {
            return Move::Conclude(cause);
        }
        if has_result {
            return Move::PollFuture;
        }
        let Some(why) = interruption else { return Move::Wait { keep_polling: true } };
        if self.count(Role::Working) > 0 {
            return Move::Wait { keep_polling: true };
        }
        fiber.acknowledge(&why);
        match awaited {
            0 => Move::Conclude(self.halted.take().unwrap_or_else(|| why.into_cause())),
            _ => Move::Wait { keep_polling: false },
        }
    }
}

impl<A, E, F> Instruction for Block<F>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
    F: Future<Output = Result<A, E>> + Send + 'static,
{
    fn start(mut self: Pin<Box<Self>>, run: &mut Run<'_, '_>) -> Step {
        run.site = self.site;
        match self.as_mut().poll_block(run.fiber, run.cx) {
            Poll::Ready(exit) => {
                drop(self);
                run.deliver(exit)
            }
            Poll::Pending => run.park(self),
        }
    }

    fn stop_waiting(self: Pin<&mut Self>) {
        let mut this = self.project();
        if *this.phase == Phase::Running && this.awaits.as_ref().is_none_or(|a| a.is_settled()) {
            this.future.set(None);
        }
    }
}

impl<A, E, F> Body<A, E> for Block<F>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
    F: Future<Output = Result<A, E>> + Send + 'static,
{
    #[inline]
    fn poll(self: Pin<&mut Self>, fiber: &Current, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        self.poll_block(fiber, cx)
    }

    fn clear(self: Pin<&mut Self>) {
        let mut this = self.project();
        unwind::contain(|| *this.awaits = None);
        unwind::contain(|| this.future.set(None));
    }
}
