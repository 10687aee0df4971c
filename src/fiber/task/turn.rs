//! One turn of a fiber: its body, then its children, then its exit.

use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_core::Stream;

use crate::cause::{Exit, Interruption, Origin};
use crate::fiber::context::{ColdLocal, Current, FiberState};
use crate::fiber::tree::Record;
use crate::support::span;
use crate::support::unwind;
use crate::turn::{self, WaitKind};

impl FiberState {
    /// Takes a turn. It is ready once the exit is in the record.
    #[inline(always)]
    pub(super) fn poll<A: Send + 'static, E: Debug + Send + 'static>(
        &mut self,
        cx: &mut Context<'_>,
        body: impl FnOnce(&Current, &mut Context<'_>) -> Poll<Exit<A, E>>,
    ) -> Poll<()> {
        self.poll_exit(cx, body).map(|exit| self.retire().finish(exit))
    }

    /// Takes a turn, and publishes what the fiber then waits on. It is ready once the children have ended.
    #[inline(always)]
    pub(super) fn poll_exit<A: Send + 'static, E: Debug + Send + 'static>(
        &mut self,
        cx: &mut Context<'_>,
        body: impl FnOnce(&Current, &mut Context<'_>) -> Poll<Exit<A, E>>,
    ) -> Poll<Exit<A, E>> {
        Current::enter(
            self,
            #[inline(always)]
            |fiber| {
                let record = &**fiber.record;
                record.pass_resumption();
                record.activity.begin_turn();
                turn::begin(record.id.raw(), record.is_droppable());
                let ended = if fiber.has_cold() && prepare_turn(fiber) {
                    resume_closing(fiber, cx)
                } else if let Poll::Ready(ended) = body(fiber, cx) {
                    record.disown_moved();
                    let is_simple =
                        ended.is_ok() && record.children.get().is_none() && !fiber.has_cold();
                    if is_simple { Some(ended) } else { close(ended, fiber, cx) }
                } else {
                    None
                };
                if fiber.has_cold() {
                    wind_up_turn(fiber, cx);
                }
                let waits = turn::end();
                if waits.last.kind == WaitKind::Lock {
                    remember_lock(record);
                }
                record.activity.end_turn(waits, fiber.parked_masked.get() == Some(true));
                ended.map_or(Poll::Pending, Poll::Ready)
            },
        )
    }

    /// Empties the state of a fiber that has an exit, and gives the record that must take that.
    #[inline]
    pub(super) fn retire(&mut self) -> Arc<Record> {
        let record = self.record.take().expect("a turn gives the record back");
        if let Some(cold) = self.cold.take() {
            retire_cold(cold, &record);
        }
        record
    }

    /// Runs `f`, which polls nothing, inside the fiber, so that destructors find their fiber there.
    pub(super) fn visit(&mut self, f: impl FnOnce()) {
        if self.record.is_none() {
            return;
        }
        Current::enter(self, |fiber| {
            fiber.record.nursery.runtime().enter(|| {
                turn::begin(fiber.record.id.raw(), true);
                let visited = unwind::catch(f);
                turn::end();
                visited.unwrap_or_else(|payload| fiber.record.report_panic(payload));
            });
        });
    }
}

/// Enters the fiber's span, and says whether its body has ended.
#[inline(never)]
fn prepare_turn(fiber: &Current) -> bool {
    call_subscriber(fiber, || {
        let span = fiber.cold().span.clone();
        fiber.span.set(span.map(span::enter));
    });
    fiber.cold().exit.is_some()
}

#[cold]
fn resume_closing<A: Send + 'static, E: Debug + Send + 'static>(
    fiber: &Current,
    cx: &mut Context<'_>,
) -> Option<Exit<A, E>> {
    let mut held = fiber.cold().exit.take().expect("the body has ended");
    close(held.open(), fiber, cx)
}

/// Waits for the children, and keeps `exit` meanwhile.
#[inline(never)]
fn close<A: Send + 'static, E: Debug + Send + 'static>(
    mut exit: Exit<A, E>,
    fiber: &Current,
    cx: &mut Context<'_>,
) -> Option<Exit<A, E>> {
    let record = fiber.record;
    if let Some(children) = record.children.get()
        && fiber
            .poll_close(children, Interruption::new(Origin::ScopeEnd, record.site), cx)
            .is_pending()
    {
        fiber.cold().exit = Some(Box::new(Some(exit)));
        return None;
    }
    let link = fiber.cold.borrow_mut().as_mut().and_then(|cold| cold.link.take());
    if let Some(link) = link {
        let own = record.interruption().filter(|why| why.origin() == Origin::Linked);
        exit = link.add_to(exit, own, record.site);
    }
    if let Err(cause) = &mut exit {
        cause.stamp(|| record.lineage());
    }
    Some(exit)
}

#[inline(never)]
fn wind_up_turn(fiber: &Current, cx: &mut Context<'_>) {
    if fiber.cold().top_level.is_some() {
        turn::with_reserve(|| poll_top_level(fiber, cx));
    }
    let _stall = fiber.cold().stall.take();
    if let Some(entered) = fiber.span.take() {
        call_subscriber(fiber, || drop(entered));
    }
}

/// A tracing subscriber's panic is no fault of the fiber, which goes on.
fn call_subscriber(fiber: &Current, f: impl FnOnce()) {
    unwind::catch(f).unwrap_or_else(|payload| fiber.record.report_panic(payload));
}

fn poll_top_level(fiber: &Current, cx: &mut Context<'_>) {
    let mut running = fiber.cold().top_level.take().unwrap_or_default();
    loop {
        let has_finished_one = Pin::new(&mut running).poll_next(cx) == Poll::Ready(Some(()));
        // What was just polled may have added more.
        let added = fiber.cold().top_level.take();
        if !has_finished_one && added.is_none() {
            break;
        }
        running.extend(added.into_iter().flatten());
        if !turn::spend() {
            cx.waker().wake_by_ref();
            break;
        }
    }
    fiber.cold().top_level = Some(running).filter(|running| !running.is_empty());
}

#[cold]
fn remember_lock(record: &Record) {
    let holder = turn::take_awaited_lock();
    record.edit(|cold| cold.awaited_lock = holder);
}

/// Leaves the fiber's refs for its joiner, and drops the rest.
fn retire_cold(mut cold: Box<ColdLocal>, record: &Record) {
    let changes = cold.locals.take_changes();
    if !changes.is_empty() {
        record.leave_changes(changes);
    }
    unwind::catch(|| drop(cold)).unwrap_or_else(|payload| record.report_panic(payload));
}
