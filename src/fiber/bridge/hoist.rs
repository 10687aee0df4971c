//! Keeping recursion through async blocks off the native stack.
//!
//! Past a certain nesting, an awaited effect moves to its fiber's top level and is polled from there.
//! A stand-in waits in its place, and passes requests to stop down and the exit up.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_core::Stream;
use futures_util::stream::FuturesUnordered;

use crate::cause::Interruption;
use crate::fiber::context::Current;
use crate::fiber::run::{Instruction, Machine, Op, Run, Step};
use crate::fiber::tree::ErasedExit;
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::support::unwind;
use crate::turn;

/// From this nesting on, an effect is hoisted if it is awaited at the same place as the one here.
///
/// A hoisted effect runs ahead of its future, so it can finish unseen in a `select!` that it then loses.
/// Hoisting only where the program recurses spares the effects that the recursion awaits on its way.
const DEEP: u32 = 16;
/// The nesting at which any effect is hoisted.
const TOO_DEEP: u32 = 32;

/// Polls of a stand-in in one turn, beyond which its caller is taken to be a foreign `block_on`.
const MAX_POLLS_UNSTARTED: u32 = 10_000;

#[inline]
pub(super) fn if_too_deep(op: Op, site: Site, fiber: &Current) -> Op {
    note_await(site, fiber);
    let nesting = fiber.nesting.get();
    let recurses = || fiber.deep_await.get() == Some(site);
    if nesting > DEEP && (nesting >= TOO_DEEP || recurses()) { stand_in_for(op, fiber) } else { op }
}

#[inline]
pub(super) fn note_await(site: Site, fiber: &Current) {
    if fiber.nesting.get() == DEEP {
        fiber.deep_await.set(Some(site));
    }
}

#[cold]
fn stand_in_for(op: Op, fiber: &Current) -> Op {
    let machine = Machine::new(op, fiber.strand.get().deeper());
    let relay = Arc::new(Mutex::new(Relay { unstarted: Some(machine), ..Relay::default() }));
    fiber.cold().hoisted.arrivals.push(Remote { machine: None, relay: Arc::clone(&relay) });
    Box::pin(StandIn { relay, polls: 0, reclaimed: None })
}

#[derive(Default)]
struct Relay {
    unstarted: Option<Machine>,
    /// The fiber's own interruption, the request from inside it, and whether this is an orphan's work.
    request: (bool, Option<Interruption>, bool),
    remote: Option<Waker>,
    stand_in: Option<Waker>,
    exit: Option<Box<dyn ErasedExit>>,
}

struct StandIn {
    relay: Arc<Mutex<Relay>>,
    polls: u32,
    /// The machine, if the top level could not be reached and it has to run here after all.
    reclaimed: Option<Machine>,
}

impl Instruction for StandIn {
    fn start(mut self: Pin<Box<Self>>, run: &mut Run<'_, '_>) -> Step {
        match self.poll(run.fiber, run.cx) {
            Some(mut exit) => run.hand_over(&mut *exit),
            None => run.park(self),
        }
    }
}

impl StandIn {
    fn poll(&mut self, fiber: &Current, cx: &mut Context<'_>) -> Option<Box<dyn ErasedExit>> {
        if let Some(machine) = &mut self.reclaimed {
            return machine.poll_boxed(fiber, cx);
        }
        let mut relay = self.relay.lock();
        if let Some(exit) = relay.exit.take() {
            return Some(exit);
        }
        let request = (fiber.record.is_interrupted(), fiber.stop.get(), fiber.in_orphan.get());
        let remote = if std::mem::replace(&mut relay.request, request) == request {
            None
        } else {
            relay.remote.take()
        };
        let _stale = unwind::replace_waker(&mut relay.stand_in, cx.waker());
        let is_unstarted = relay.unstarted.is_some();
        self.polls += u32::from(is_unstarted);
        self.reclaimed = relay.unstarted.take_if(|_| self.polls > MAX_POLLS_UNSTARTED);
        drop(relay);
        remote.into_iter().for_each(unwind::wake);
        if is_unstarted {
            cx.waker().wake_by_ref();
        }
        None
    }
}

struct Remote {
    machine: Option<Machine>,
    relay: Arc<Mutex<Relay>>,
}

impl Future for Remote {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self { machine, relay } = &mut *self;
        let mut state = relay.lock();
        *machine = machine.take().or(state.unstarted.take());
        let _stale = unwind::replace_waker(&mut state.remote, cx.waker());
        let (_, stop, in_orphan) = state.request;
        drop(state);
        let Some(machine) = machine else { return Poll::Ready(()) };
        let exit = Current::with(|fiber| {
            let fiber = fiber.expect("only its own fiber polls a hoisted effect");
            fiber.stop.set(stop);
            fiber.in_orphan.set(in_orphan);
            let exit = machine.poll_boxed(fiber, cx);
            fiber.stop.set(None);
            fiber.in_orphan.set(false);
            exit
        });
        let Some(exit) = exit else { return Poll::Pending };
        let mut state = relay.lock();
        state.exit = Some(exit);
        let stand_in = state.stand_in.take();
        drop(state);
        stand_in.into_iter().for_each(unwind::wake);
        Poll::Ready(())
    }
}

/// The effects that have moved to one fiber's top level.
#[derive(Default)]
pub(crate) struct Hoisted {
    arrivals: Vec<Remote>,
    running: Option<FuturesUnordered<Remote>>,
}

impl Hoisted {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.arrivals.is_empty() && self.running.is_none()
    }

    /// Polls those that are due. Call it at the end of a turn.
    pub(crate) fn poll(fiber: &Current, cx: &mut Context<'_>) {
        let mut running = fiber.cold().hoisted.running.take().unwrap_or_default();
        loop {
            running.extend(std::mem::take(&mut fiber.cold().hoisted.arrivals));
            let has_finished_one = Pin::new(&mut running).poll_next(cx) == Poll::Ready(Some(()));
            if !has_finished_one && fiber.cold().hoisted.arrivals.is_empty() {
                break;
            }
            if !turn::spend() {
                cx.waker().wake_by_ref();
                break;
            }
        }
        fiber.cold().hoisted.running = Some(running).filter(|running| !running.is_empty());
    }
}
