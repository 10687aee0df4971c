//! Keeping recursion through async blocks off the native stack.
//!
//! Once a turn has used too much stack, a new effect is polled from its fiber's top level. A proxy waits
//! in its place, and passes its surroundings down and the exit up. Such an effect is outside the
//! wrappers of its future, and runs ahead of it, so the limit is as high as is safe.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::cause::FiberId;
use crate::fiber::context::{Current, Level, Requests, ScopeSlot};
use crate::fiber::run::{Instruction, Machine, Op, Revocation, Run, Step};
use crate::fiber::tree::{CleanupGuard, ErasedExit};
use crate::support::shim::Mutex;
use crate::support::{deep_drop, unwind};

/// The stack that a turn may use, of the 2 MiB that a thread usually has.
const STACK_LIMIT: usize = 768 << 10;
/// Below this, there is no need to look up a runtime's own size of stack.
const SMALLEST_LIMIT: usize = 16 << 10;

/// The machine for an effect that the running block starts.
#[inline]
pub(super) fn machine_for(op: Op, fiber: &Current) -> Box<Machine> {
    let is_too_deep = fiber.stack_used() > SMALLEST_LIMIT && is_too_deep(fiber);
    Machine::awaited(if is_too_deep { proxy_for(op, fiber) } else { op }, fiber)
}

#[cold]
fn is_too_deep(fiber: &Current) -> bool {
    let size = fiber.record.shared().settings.threads.stack_size;
    fiber.stack_used() > size.map_or(STACK_LIMIT, |size| size / 8 * 3) && !fiber.is_stalled()
}

#[cold]
fn proxy_for(op: Op, fiber: &Current) -> Op {
    let mut deferred = Deferred::default();
    deferred.machine = Some(Machine::awaited(op, fiber));
    Box::pin(Proxy(Arc::new(Mutex::new(deferred))))
}

/// What a proxy shares with the top level.
#[derive(Default)]
struct Deferred {
    /// `None` while it is polled, and once it has ended.
    machine: Option<Box<Machine>>,
    exit: Option<Box<dyn ErasedExit>>,
    /// The fiber whose top level polls it: the one that polled the proxy last.
    fiber: Option<FiberId>,
    /// Where the proxy was polled last.
    level: Level,
    requests: Requests,
    scope: ScopeSlot,
    orphan: Option<Arc<CleanupGuard>>,
    top_level: Option<Waker>,
    proxy: Option<Waker>,
}

impl Drop for Deferred {
    fn drop(&mut self) {
        deep_drop::drop_link(self.machine.take());
    }
}

struct Proxy(Arc<Mutex<Deferred>>);

impl Instruction for Proxy {
    fn start(self: Pin<Box<Self>>, run: &mut Run<'_, '_>) -> Step {
        match self.poll(run.fiber, run.cx) {
            Some(mut exit) => run.hand_over(&mut *exit),
            None => run.park(self),
        }
    }

    fn revoke(self: Pin<&mut Self>, revocation: &mut Revocation, _: bool) {
        let deferred = Arc::clone(&self.0);
        revocation.defer(move |revocation| {
            let Some(mut machine) = deferred.lock().machine.take() else { return };
            machine.revoke(revocation);
            let mut deferred = deferred.lock();
            deferred.machine = Some(machine);
            // The top level may have come meanwhile, on another thread, and found nothing to poll.
            let top_level = deferred.top_level.take();
            drop(deferred);
            if let Some(top_level) = top_level {
                unwind::wake(top_level);
            }
        });
    }
}

impl Proxy {
    fn poll(&self, fiber: &Current, cx: &mut Context<'_>) -> Option<Box<dyn ErasedExit>> {
        let (level, requests) = (fiber.save(), fiber.requests());
        // Made now, so that whoever runs the scope watches it for linked fibers before this turn ends.
        let scope = fiber.shared_inner_scope().map_or(ScopeSlot::Fiber, ScopeSlot::Used);
        let mut deferred = self.0.lock();
        if let Some(exit) = deferred.exit.take() {
            return Some(exit);
        }
        let has_moved = deferred.fiber.replace(fiber.record.id) != Some(fiber.record.id);
        let has_changed = deferred.level != level || deferred.requests != requests;
        (deferred.level, deferred.requests) = (level, requests);
        let top_level = deferred.top_level.take_if(|_| has_moved || has_changed);
        let _stale = (
            unwind::replace_waker(&mut deferred.proxy, cx.waker()),
            std::mem::replace(&mut deferred.scope, scope),
            std::mem::replace(&mut deferred.orphan, fiber.orphan()),
        );
        drop(deferred);
        if let Some(top_level) = top_level {
            unwind::wake(top_level);
        }
        if has_moved {
            let top_level = TopLevel(Arc::clone(&self.0));
            fiber.cold().top_level.get_or_insert_default().push(Box::pin(top_level));
        }
        // Under a foreign `block_on`, the top level is never reached.
        if fiber.is_stalled() { poll_machine(&self.0, fiber, cx) } else { None }
    }
}

fn poll_machine(
    deferred: &Mutex<Deferred>,
    fiber: &Current,
    cx: &mut Context<'_>,
) -> Option<Box<dyn ErasedExit>> {
    let mut machine = deferred.lock().machine.take()?;
    let exit = machine.poll_boxed(fiber, cx);
    deferred.lock().machine = exit.is_none().then_some(machine);
    exit
}

struct TopLevel(Arc<Mutex<Deferred>>);

impl Future for TopLevel {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        Current::with(|fiber| self.poll_in(fiber.expect("only a fiber has a top level"), cx))
    }
}

impl TopLevel {
    fn poll_in(&self, fiber: &Current, cx: &mut Context<'_>) -> Poll<()> {
        let mut deferred = self.0.lock();
        if deferred.fiber != Some(fiber.record.id) || Arc::strong_count(&self.0) == 1 {
            return Poll::Ready(());
        }
        let _stale = unwind::replace_waker(&mut deferred.top_level, cx.waker());
        let (scope, orphan) = (deferred.scope.clone(), deferred.orphan.clone());
        let level = fiber.go_to(&deferred.level);
        drop(deferred);
        let outer = fiber.scope.replace(scope);
        let exit = fiber.with_orphan(orphan, || poll_machine(&self.0, fiber, cx));
        fiber.scope.replace(outer);
        drop(level);
        let mut deferred = self.0.lock();
        let has_moved = deferred.fiber != Some(fiber.record.id);
        let next = match exit {
            Some(exit) => {
                deferred.exit = Some(exit);
                deferred.proxy.take()
            }
            // The new fiber may have found the machine taken out.
            None if has_moved => deferred.top_level.take(),
            None => return Poll::Pending,
        };
        drop(deferred);
        if let Some(next) = next {
            unwind::wake(next);
        }
        Poll::Ready(())
    }
}
