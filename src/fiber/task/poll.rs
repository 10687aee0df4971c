//! The future that an executor polls for a fiber: its body, then its children, then its exit.

use std::fmt::Debug;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use futures_core::Stream;
use pin_project_lite::pin_project;

use crate::cause::{Exit, Interruption, Origin};
use crate::fiber::context::{Cancelling, ColdLocal, Current};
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
            Repr::Pending(link) => Self::Running(Machine::new(link.into_op())),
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

/// What a fiber keeps between turns, besides its body.
pub(super) struct FiberState {
    /// `None` during a turn, and once the fiber has ended.
    record: Option<Arc<Record>>,
    cold: Option<Box<ColdLocal>>,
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
        state: FiberState,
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
            if let Some(record) = this.state.record.take() {
                let _cancelling = Cancelling::begin();
                this.body.clear();
                unwind::contain(|| this.state.cold = None);
                let why = record.interruption().unwrap_or_else(|| Interruption::new(Origin::Shutdown, record.site));
                record.scopes().iter().for_each(|scope| _ = scope.close(why));
                record.finish::<A, E>(Err(why.into_cause()));
            }
        }
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static, B: Body<A, E>> FiberTask<A, E, B> {
    #[inline]
    pub(super) fn new(body: B, state: FiberState) -> Self {
        Self { body, state, types: PhantomData }
    }

    /// See [`FiberState::visit`].
    pub(super) fn visit(self: Pin<&mut Self>, f: impl FnOnce(Pin<&mut B>)) {
        let this = self.project();
        this.state.visit(|| f(this.body));
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static, B: Body<A, E>> Future for FiberTask<A, E, B> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.project();
        let mut body = this.body;
        this.state.poll(cx, move |fiber, cx| body.as_mut().poll(fiber, cx))
    }
}

impl FiberState {
    #[inline]
    pub(super) fn new(record: Arc<Record>, cold: Option<Box<ColdLocal>>) -> Self {
        Self { record: Some(record), cold }
    }

    /// Takes a turn. It is ready once the exit is in the record.
    #[inline]
    pub(super) fn poll<A: Send + 'static, E: Debug + Send + 'static>(
        &mut self,
        cx: &mut Context<'_>,
        mut body: impl FnMut(&Current, &mut Context<'_>) -> Poll<Exit<A, E>>,
    ) -> Poll<()> {
        let mut exit = None;
        let ended = &mut exit;
        take_turn(&mut self.record, &mut self.cold, cx, &mut move |fiber, cx| {
            advance(&mut body, ended, fiber, cx)
        });
        let Some(exit) = exit else { return Poll::Pending };
        let record = self.record.take().expect("a turn gives the record back");
        if let Some(cold) = self.cold.take() {
            retire(cold, &record);
        }
        record.finish(exit);
        Poll::Ready(())
    }

    /// Runs `f`, which polls nothing, inside the fiber, so that destructors find their fiber there.
    pub(super) fn visit(&mut self, f: impl FnOnce()) {
        let Some(record) = self.record.take() else { return };
        let fiber = Current::new(record, self.cold.take());
        fiber.record.nursery.runtime().enter(|| {
            turn::begin(fiber.record.id.raw(), true);
            let visited = fiber.enter(|| unwind::catch(f));
            turn::end();
            visited.unwrap_or_else(|payload| fiber.record.report_panic(payload));
        });
        fiber.leave(&mut self.record, &mut self.cold);
    }
}

/// Polls the body, and then the children. It sets `ended` once both have.
#[inline]
fn advance<A, E>(
    body: &mut impl FnMut(&Current, &mut Context<'_>) -> Poll<Exit<A, E>>,
    ended: &mut Option<Exit<A, E>>,
    fiber: &Current,
    cx: &mut Context<'_>,
) where
    A: Send + 'static,
    E: Debug + Send + 'static,
{
    if fiber.has_body_ended.get() {
        return resume_closing(ended, fiber, cx);
    }
    if let Poll::Ready(exit) = body(fiber, cx) {
        fiber.has_body_ended.set(true);
        fiber.record.disown_moved();
        close(exit, ended, fiber, cx);
    }
}

#[cold]
fn resume_closing<A: Send + 'static, E: Debug + Send + 'static>(
    ended: &mut Option<Exit<A, E>>,
    fiber: &Current,
    cx: &mut Context<'_>,
) {
    // An audited turn advances twice, and the first time may have ended the fiber.
    let held = fiber.cold.borrow_mut().as_mut().and_then(|cold| cold.exit.take());
    if let Some(mut held) = held {
        close(held.open(), ended, fiber, cx);
    }
}

/// Waits for the children, and keeps `exit` meanwhile.
#[inline]
fn close<A: Send + 'static, E: Debug + Send + 'static>(
    mut exit: Exit<A, E>,
    ended: &mut Option<Exit<A, E>>,
    fiber: &Current,
    cx: &mut Context<'_>,
) {
    let record = &fiber.record;
    if let Some(children) = record.children.get()
        && fiber
            .poll_close(children, Interruption::new(Origin::ScopeEnd, record.site), cx)
            .is_pending()
    {
        fiber.cold().exit = Some(Box::new(Some(exit)));
        return;
    }
    let link = fiber.cold.borrow_mut().as_mut().and_then(|cold| cold.link.take());
    if let Some(link) = link {
        let own = record.interruption().filter(|why| why.origin() == Origin::Linked);
        exit = link.add_to(exit, own, record.site);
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
        fiber
            .has_body_ended
            .set(fiber.cold.borrow().as_ref().is_some_and(|cold| cold.exit.is_some()));
        record.pass_resumption();
    }
    record.activity.begin_turn();
    turn::begin(record.id.raw(), record.is_droppable());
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
    if fiber.cold().top_level.is_some() {
        let _entered = fiber.enter_span();
        turn::with_reserve(|| poll_top_level(fiber, cx));
    }
    let _stall = fiber.cold().stall.take();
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
    turn::begin(fiber.record.id.raw(), true);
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
