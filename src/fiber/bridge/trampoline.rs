//! Keeping recursion through async blocks off the native stack.
//!
//! Once a turn has used too much stack, a new effect is polled from its fiber's top level. A proxy waits
//! in its place, and passes its surroundings down and the exit up. Such an effect is outside the
//! wrappers of its future, and runs ahead of it, so the limit is as high as is safe.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::cause::FiberId;
use crate::fiber::context::{Current, Mask, ScopeSlot, Stop};
use crate::fiber::run::{Instruction, Machine, Op, Revocation, Run, Step};
use crate::fiber::tree::{CleanupGuard, ErasedExit};
use crate::support::shim::Mutex;
use crate::support::{deep_drop, unwind};

/// The stack that a turn may use, of the 2 MiB that a thread usually has.
const STACK_LIMIT: usize = 768 << 10;
/// Below this, there is no need to look up a runtime's own size of stack.
const SMALLEST_LIMIT: usize = 16 << 10;

/// The machine for an effect that the running block starts.
#[inline(always)]
pub(super) fn machine_for(op: Op, fiber: &Current) -> Box<Machine> {
    let is_too_deep = fiber.stack_used() > SMALLEST_LIMIT && is_too_deep(fiber);
    Machine::awaited(if is_too_deep { proxy_for(op, fiber) } else { op }, fiber)
}

#[cold]
fn is_too_deep(fiber: &Current) -> bool {
    let size = fiber.record.env().settings.threads.stack_size;
    fiber.stack_used() > size.map_or(STACK_LIMIT, |size| size / 8 * 3) && !fiber.is_stalled()
}

#[cold]
fn proxy_for(op: Op, fiber: &Current) -> Op {
    let mut link = Link::default();
    link.machine = Some(Machine::awaited(op, fiber));
    Box::pin(Proxy(Arc::new(Mutex::new(link))))
}

#[derive(Default)]
struct Link {
    /// `None` while it is polled, and once it has ended.
    machine: Option<Box<Machine>>,
    exit: Option<Box<dyn ErasedExit>>,
    /// The fiber whose top level polls it: the one that polled the proxy last.
    fiber: Option<FiberId>,
    requests: Requests,
    scope: ScopeSlot,
    orphan: Option<Arc<CleanupGuard>>,
    top_level: Option<Waker>,
    proxy: Option<Waker>,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Requests {
    is_interrupted: bool,
    level: u32,
    mask: Mask,
    stop: Option<Stop>,
}

impl Drop for Link {
    fn drop(&mut self) {
        deep_drop::drop_link(self.machine.take());
    }
}

struct Proxy(Arc<Mutex<Link>>);

impl Instruction for Proxy {
    fn start(self: Pin<Box<Self>>, run: &mut Run<'_, '_>) -> Step {
        match self.poll(run.fiber, run.cx) {
            Some(mut exit) => run.hand_over(&mut *exit),
            None => run.park(self),
        }
    }

    fn revoke(self: Pin<&mut Self>, revocation: &mut Revocation, _: bool) {
        let link = Arc::clone(&self.0);
        revocation.defer(move |revocation| {
            let Some(mut machine) = link.lock().machine.take() else { return };
            machine.revoke(revocation);
            let mut link = link.lock();
            link.machine = Some(machine);
            // The top level may have come meanwhile, on another thread, and found nothing to poll.
            let top_level = link.top_level.take();
            drop(link);
            if let Some(top_level) = top_level {
                unwind::wake(top_level);
            }
        });
    }
}

impl Proxy {
    fn poll(&self, fiber: &Current, cx: &mut Context<'_>) -> Option<Box<dyn ErasedExit>> {
        let requests = Requests {
            is_interrupted: fiber.record.is_interrupted(),
            level: fiber.level.get(),
            mask: fiber.mask.get(),
            stop: fiber.stop.get(),
        };
        // Made now, so that whoever runs the scope watches it for linked fibers before this turn ends.
        let scope = fiber.shared_inner_scope().map_or(ScopeSlot::Fiber, ScopeSlot::Used);
        let mut link = self.0.lock();
        if let Some(exit) = link.exit.take() {
            return Some(exit);
        }
        let has_moved = link.fiber.replace(fiber.record.id) != Some(fiber.record.id);
        let has_changed = std::mem::replace(&mut link.requests, requests) != requests;
        let top_level = link.top_level.take_if(|_| has_moved || has_changed);
        let _stale = (
            unwind::replace_waker(&mut link.proxy, cx.waker()),
            std::mem::replace(&mut link.scope, scope),
            std::mem::replace(&mut link.orphan, fiber.orphan()),
        );
        drop(link);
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
    link: &Mutex<Link>,
    fiber: &Current,
    cx: &mut Context<'_>,
) -> Option<Box<dyn ErasedExit>> {
    let mut machine = link.lock().machine.take()?;
    let exit = machine.poll_boxed(fiber, cx);
    link.lock().machine = exit.is_none().then_some(machine);
    exit
}

struct TopLevel(Arc<Mutex<Link>>);

impl Future for TopLevel {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        Current::with(|fiber| self.poll_in(fiber.expect("only a fiber has a top level"), cx))
    }
}

impl TopLevel {
    fn poll_in(&self, fiber: &Current, cx: &mut Context<'_>) -> Poll<()> {
        let mut link = self.0.lock();
        if link.fiber != Some(fiber.record.id) || Arc::strong_count(&self.0) == 1 {
            return Poll::Ready(());
        }
        let _stale = unwind::replace_waker(&mut link.top_level, cx.waker());
        let (requests, scope, orphan) = (link.requests, link.scope.clone(), link.orphan.clone());
        drop(link);
        fiber.level.set(requests.level);
        let outer = (fiber.mask.replace(requests.mask), fiber.scope.replace(scope));
        fiber.stop.set(requests.stop);
        let exit = fiber.with_orphan(orphan, || poll_machine(&self.0, fiber, cx));
        fiber.level.set(0);
        fiber.mask.set(outer.0);
        fiber.scope.replace(outer.1);
        fiber.stop.set(None);
        let mut link = self.0.lock();
        let has_moved = link.fiber != Some(fiber.record.id);
        let next = match exit {
            Some(exit) => {
                link.exit = Some(exit);
                link.proxy.take()
            }
            // The new fiber may have found the machine taken out.
            None if has_moved => link.top_level.take(),
            None => return Poll::Pending,
        };
        drop(link);
        if let Some(next) = next {
            unwind::wake(next);
        }
        Poll::Ready(())
    }
}
