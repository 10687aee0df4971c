//! The future that an executor polls for a fiber.

use std::fmt::Debug;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use pin_project_lite::pin_project;

use crate::cause::{Exit, Interruption, Origin};
use crate::fiber::context::{Cancelling, Current, FiberState};
use crate::fiber::run::{Effect, Machine, Repr};
use crate::fiber::tree::Record;
use crate::support::unwind;
use crate::turn;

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
            Repr::Pending(op) => Self::Running(Machine::new(op.into_op())),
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

/// An effect whose value goes through a function that cannot panic.
pub(super) struct MappedBody<A, B, E> {
    pub(super) body: EffectBody<A, E>,
    pub(super) map: fn(A) -> B,
}

impl<A: Send + 'static, B: 'static, E: Send + 'static> Body<B, E> for MappedBody<A, B, E> {
    #[inline]
    fn poll(self: Pin<&mut Self>, fiber: &Current, cx: &mut Context<'_>) -> Poll<Exit<B, E>> {
        let this = self.get_mut();
        Pin::new(&mut this.body).poll(fiber, cx).map_ok(this.map)
    }

    fn clear(self: Pin<&mut Self>) {
        Pin::new(&mut self.get_mut().body).clear();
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
        fn drop(this: Pin<&mut Self>) {
            if this.state.record.is_some() {
                this.cut_short();
            }
        }
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static, B: Body<A, E>> FiberTask<A, E, B> {
    #[inline]
    pub(super) fn new(body: B, state: FiberState) -> Self {
        Self { body, state, types: PhantomData }
    }

    /// A task is dropped unfinished only if its scope refused it, its runtime has ended or its turn unwound.
    #[cold]
    fn cut_short(self: Pin<&mut Self>) {
        let this = self.project();
        let Some(record) = this.state.record.take() else { return };
        let _cancelling = Cancelling::begin();
        this.body.clear();
        unwind::contain(|| this.state.cold = None);
        let why = record
            .interruption()
            .unwrap_or_else(|| Interruption::new(Origin::Shutdown, record.site));
        record.scopes().iter().for_each(|scope| _ = scope.close(why));
        record.finish::<A, E>(Err(why.into_cause()));
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static, B: Body<A, E>> Future for FiberTask<A, E, B> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.as_mut().project();
        let poll = this.state.poll(
            cx,
            #[inline(always)]
            |fiber, cx| this.body.poll(fiber, cx),
        );
        match &self.state.record {
            Some(record) if record.is_audit_requested() => {
                audit(Arc::clone(record), cx, &mut |cx| self.as_mut().poll(cx))
            }
            _ => poll,
        }
    }
}

/// Takes one more turn, with a fresh waker, and publishes whether only this crate's primitives kept clones
/// of it.
///
/// Real work may poll a wait twice, which would count its waker twice. So that has been done first, and
/// anything that becomes ready later causes another turn, which voids the audit.
#[cold]
fn audit(
    record: Arc<Record>,
    cx: &mut Context<'_>,
    take_turn: &mut dyn FnMut(&mut Context<'_>) -> Poll<()>,
) -> Poll<()> {
    struct Counted(Waker);
    impl Wake for Counted {
        fn wake(self: Arc<Self>) {
            self.0.wake_by_ref();
        }
    }
    // A request that comes during an audit has woken the fiber, and waits for that turn.
    if turn::is_audited() {
        return Poll::Pending;
    }
    record.clear_audit_request();
    let counted = Arc::new(Counted(cx.waker().clone()));
    let waker = Waker::from(Arc::clone(&counted));
    let (poll, audit) = turn::audited(&waker, || take_turn(&mut Context::from_waker(&waker)));
    record.activity.seal(!audit.open && Arc::strong_count(&counted) - 2 <= audit.known_wakers);
    poll
}
