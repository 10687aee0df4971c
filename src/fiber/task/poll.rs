//! The future that an executor polls for a fiber: its body, then its children, then its exit.

use std::fmt::Debug;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use pin_project_lite::pin_project;

use crate::cause::{Exit, Interruption, Origin};
use crate::fiber::bridge::Hoisted;
use crate::fiber::context::{ColdLocal, Current, Strand};
use crate::fiber::run::{Effect, Machine, Repr};
use crate::fiber::tree::Record;
use crate::support::unwind;
use crate::turn::{self, WaitKind};

/// The work of a fiber. It does not panic.
pub(crate) trait Body<A, E>: Send + 'static {
    fn poll(self: Pin<&mut Self>, fiber: &Current, cx: &mut Context<'_>) -> Poll<Exit<A, E>>;

    /// Drops what is left of the work. A panic in a task's destructor would abort the process.
    fn clear(self: Pin<&mut Self>);
}

pub(crate) enum EffectBody<A, E> {
    Done(Option<Exit<A, E>>),
    Running(Machine),
}

impl<A, E> Unpin for EffectBody<A, E> {}

impl<A, E> EffectBody<A, E> {
    #[inline]
    pub(crate) fn new(effect: Effect<A, E>) -> Self {
        match effect.0 {
            Repr::Done(exit) => Self::Done(Some(exit)),
            Repr::Pending(link) => Self::Running(Machine::new(link.into_op(), Strand::default())),
        }
    }
}

impl<A: Send + 'static, E: Send + 'static> Body<A, E> for EffectBody<A, E> {
    #[inline]
    fn poll(self: Pin<&mut Self>, fiber: &Current, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        match self.get_mut() {
            Self::Done(exit) => exit.take().map_or(Poll::Pending, Poll::Ready),
            Self::Running(machine) => machine.poll(fiber, cx),
        }
    }

    fn clear(mut self: Pin<&mut Self>) {
        unwind::contain(|| *self = Self::Done(None));
    }
}

pin_project! {
    pub(super) struct FiberTask<A, E, B>
    where
        A: Send,
        A: 'static,
        E: Debug,
        E: Send,
        E: 'static,
        B: Body<A, E>,
    {
        #[pin]
        body: B,
        // `None` during a turn, and once the fiber has ended.
        record: Option<Arc<Record>>,
        cold: Option<Box<ColdLocal>>,
        types: PhantomData<fn(A, E)>,
    }

    impl<A, E, B> PinnedDrop for FiberTask<A, E, B>
    where
        A: Send,
        A: 'static,
        E: Debug,
        E: Send,
        E: 'static,
        B: Body<A, E>,
    {
        // A task is dropped unfinished only if its scope refused it or its runtime has ended.
        fn drop(this: Pin<&mut Self>) {
            let this = this.project();
            if let Some(record) = this.record.take() {
                this.body.clear();
                unwind::contain(|| *this.cold = None);
                let why = record.interruption().unwrap_or_else(|| Interruption::new(Origin::Shutdown, record.site));
                record.scopes().iter().for_each(|scope| _ = scope.close(why));
                record.finish::<A, E>(Err(why.into_cause()));
            }
        }
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static, B: Body<A, E>> FiberTask<A, E, B> {
    #[inline]
    pub(super) fn new(body: B, record: Arc<Record>, cold: Option<Box<ColdLocal>>) -> Self {
        Self { body, record: Some(record), cold, types: PhantomData }
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static, B: Body<A, E>> Future for FiberTask<A, E, B> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let mut this = self.project();
        let mut exit = None;
        take_turn(this.record, this.cold, cx, &mut |fiber, cx| {
            // An audited turn advances twice.
            if exit.is_none() {
                advance(this.body.as_mut(), &mut exit, fiber, cx);
            }
        });
        let Some(exit) = exit else { return Poll::Pending };
        let record = this.record.take().expect("a turn gives the record back");
        if let Some(cold) = this.cold.take() {
            retire(cold, &record);
        }
        record.finish(exit);
        Poll::Ready(())
    }
}

/// Polls the body, and then the children. It sets `ended` once both have.
#[inline]
fn advance<A, E>(
    body: Pin<&mut impl Body<A, E>>,
    ended: &mut Option<Exit<A, E>>,
    fiber: &Current,
    cx: &mut Context<'_>,
) where
    A: Send + 'static,
    E: Debug + Send + 'static,
{
    let held = fiber.cold.borrow_mut().as_mut().and_then(|cold| cold.exit.take());
    let mut exit = match held {
        Some(mut held) => held.open(),
        None => match body.poll(fiber, cx) {
            Poll::Ready(exit) => exit,
            Poll::Pending => return,
        },
    };
    let record = &fiber.record;
    if let Some(children) = record.children.get()
        && children.poll_close(Interruption::new(Origin::ScopeEnd, record.site), cx).is_pending()
    {
        fiber.cold().exit = Some(Box::new(Some(exit)));
        return;
    }
    if let Err(cause) = &mut exit {
        cause.stamp(|| record.lineage());
    }
    ended.get_or_insert(exit);
}

type Advance<'a> = &'a mut dyn FnMut(&Current, &mut Context<'_>);

/// Runs `advance` as a turn of the fiber, and publishes what the fiber then waits on.
///
/// It is not generic, so that it is compiled here, where its thread-locals are a plain load away.
fn take_turn(
    record_slot: &mut Option<Arc<Record>>,
    cold: &mut Option<Box<ColdLocal>>,
    cx: &mut Context<'_>,
    advance: Advance<'_>,
) {
    let record = record_slot.take().expect("a task is not polled after it has ended");
    let is_plain = cold.is_none() && !record.is_watched();
    let fiber = Current::new(record, cold.take());
    let record = &*fiber.record;
    if !is_plain {
        record.pass_resumption();
    }
    record.activity.begin_turn();
    turn::begin(record.id.raw());
    let mut is_sealed = None;
    if is_plain {
        fiber.enter(|| advance(&fiber, cx));
    } else if record.take_audit_request() {
        is_sealed = Some(fiber.enter(|| audit(&fiber, cx.waker(), advance)));
    } else {
        fiber.enter(|| advance_with_extras(&fiber, cx, advance));
    }
    if is_sealed.is_none() && fiber.cold.borrow().is_some() {
        fiber.enter(|| wind_up_turn(&fiber, cx));
    }
    let waits = turn::end();
    if waits.last.kind == WaitKind::Lock {
        remember_lock(record);
    }
    record.activity.end_turn(waits, fiber.parked_masked.get() == Some(true), is_sealed);
    fiber.leave(record_slot, cold);
}

#[inline(never)]
fn advance_with_extras(fiber: &Current, cx: &mut Context<'_>, advance: Advance<'_>) {
    let _entered = fiber.enter_span();
    advance(fiber, cx);
}

#[inline(never)]
fn wind_up_turn(fiber: &Current, cx: &mut Context<'_>) {
    if !fiber.cold().hoisted.is_empty() {
        let _entered = fiber.enter_span();
        turn::with_reserve(|| Hoisted::poll(fiber, cx));
    }
    let _stall = fiber.cold().stall.take();
}

#[cold]
fn remember_lock(record: &Record) {
    let holder = turn::take_awaited_lock();
    record.edit(|cold| cold.awaited_lock = holder);
}

/// Takes a turn with a fresh waker, and says whether only this crate's primitives kept clones of it.
#[cold]
fn audit(fiber: &Current, waker: &Waker, advance: Advance<'_>) -> bool {
    struct Counted(Waker);
    impl Wake for Counted {
        fn wake(self: Arc<Self>) {
            self.0.wake_by_ref();
        }
    }
    // Real work may poll a wait twice, which would count its waker twice. So that is done first, and
    // anything that becomes ready later causes another turn, which voids the audit.
    let cx = &mut Context::from_waker(waker);
    advance_with_extras(fiber, cx, advance);
    wind_up_turn(fiber, cx);
    turn::begin(fiber.record.id.raw());
    fiber.parked_masked.set(None);

    let counted = Arc::new(Counted(waker.clone()));
    let waker = Waker::from(Arc::clone(&counted));
    let cx = &mut Context::from_waker(&waker);
    let ((), audit) = turn::audited(&waker, || {
        advance_with_extras(fiber, cx, advance);
        wind_up_turn(fiber, cx);
    });
    !audit.open && Arc::strong_count(&counted) - 2 <= audit.known_wakers
}

/// Leaves the fiber's refs for its joiner, and drops the rest.
fn retire(mut cold: Box<ColdLocal>, record: &Record) {
    let changes = cold.locals.take_changes();
    if !changes.is_empty() {
        record.leave_changes(changes);
    }
    unwind::catch(|| drop(cold)).unwrap_or_else(|payload| record.report_panic(payload));
}
