//! One turn of a fiber: its body, then its children, then its exit.

use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_core::Stream;

use super::children::{end_children, resume_ending_children};
use crate::cause::Exit;
use crate::fiber::context::{ColdLocal, Current, FiberState};
use crate::fiber::tree::Record;
use crate::support::span::{self, Entered};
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
        self.record.iter().for_each(|record| record.pass_resumption());
        Current::enter(
            self,
            cx.waker(),
            #[inline(always)]
            |fiber| {
                let record = &**fiber.record;
                record.activity.begin_turn();
                let span = if fiber.has_cold() { enter_span(fiber) } else { None };
                let ended = if fiber.has_cold() && fiber.cold().exit.is_some() {
                    resume_ending_children(fiber, cx)
                } else if let Poll::Ready(exit) = body(fiber, cx) {
                    end_children(exit, fiber, cx)
                } else {
                    None
                };
                if fiber.has_cold() {
                    wind_up_turn(span, fiber, cx);
                }
                let waits = turn::waits();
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
        let Some(record) = self.record.clone() else { return };
        record.nursery.runtime().enter(|| {
            let visited = Current::enter(self, Waker::noop(), |_| {
                turn::note_droppable();
                unwind::catch(f)
            });
            visited.unwrap_or_else(|payload| record.report_panic(payload));
        });
    }
}

#[inline(never)]
fn enter_span(fiber: &Current) -> Option<Entered> {
    let (span, mut entered) = (fiber.cold().span.clone(), None);
    call_subscriber(fiber, || entered = span.map(span::enter));
    entered
}

#[inline(never)]
fn wind_up_turn(span: Option<Entered>, fiber: &Current, cx: &mut Context<'_>) {
    if fiber.cold().top_level.is_some() {
        turn::with_reserve(|| poll_top_level(fiber, cx));
    }
    let _stall = fiber.cold().stall.take();
    if let Some(entered) = span {
        call_subscriber(fiber, || span::exit(entered));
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
