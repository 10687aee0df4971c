//! A future that runs as an instruction, or as the whole of a fiber.

use std::fmt::Debug;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::driver::{BlockFuture, Driver};
use super::state::State;
use crate::cause::{Cause, Exit, Interruption};
use crate::fiber::context::Current;
use crate::fiber::run::{Instruction, Revocation, Run, Sink, Step, discard};
use crate::fiber::task::Body;
use crate::support::site::Site;
use crate::support::unwind;
use crate::turn::TypeName;

/// A future, and the place for its output.
pub(super) struct Typed<'a, F: Future> {
    pub(super) future: Pin<&'a mut Option<F>>,
    pub(super) output: &'a mut Option<F::Output>,
}

impl<F: Future> BlockFuture for Typed<'_, F> {
    #[inline(always)]
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(future) = self.future.as_mut().as_pin_mut() else { return Poll::Pending };
        self.output.get_or_insert(ready!(future.poll(cx)));
        self.clear();
        Poll::Ready(())
    }

    fn clear(&mut self) {
        self.future.set(None);
    }

    fn type_name(&self) -> TypeName {
        std::any::type_name::<F>
    }

    #[inline(always)]
    fn erased(&mut self) -> &mut dyn BlockFuture {
        self
    }
}

pin_project! {
    pub(crate) struct Block<F> {
        #[pin]
        future: Option<F>,
        driver: Driver,
    }
}

impl<A, E, F> Block<F>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
    F: Future<Output = Result<A, E>> + Send + 'static,
{
    #[inline]
    pub(crate) fn new(future: F, site: Site) -> Self {
        Self { future: Some(future), driver: Driver::new(site) }
    }

    #[inline(always)]
    fn poll_block(self: Pin<&mut Self>, fiber: &Current, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        let this = self.project();
        let (driver, mut output) = (this.driver, None);
        let mut future = Typed { future: this.future, output: &mut output };
        let refusal = match driver.state {
            State::Unstarted => ready!(driver.start(&mut future, fiber, cx)).err(),
            State::Finishing => return finish(driver, None, fiber, cx),
            _ => None,
        };
        let why =
            if refusal.is_some() { refusal } else { ready!(driver.poll(&mut future, fiber, cx)) };
        match (&driver.awaits, output) {
            (None, Some(result)) => Poll::Ready(result.map_err(Cause::fail)),
            (_, output) => {
                let exit = exit_of(driver, output, why, fiber);
                finish(driver, Some(exit), fiber, cx)
            }
        }
    }
}

#[inline(never)]
fn exit_of<A, E: 'static>(
    driver: &mut Driver,
    output: Option<Result<A, E>>,
    why: Option<Interruption>,
    fiber: &Current,
) -> Exit<A, E> {
    if let (None, Some(why)) = (&driver.awaits, why) {
        return Err(why.into_cause());
    }
    let site = driver.site;
    match (output, driver.take_cause(why).map(|cause| fiber.record.retype(cause, site))) {
        (Some(result), None) => result.map_err(Cause::fail),
        (Some(Ok(value)), Some(cause)) => discard(value, Err(cause), site),
        (Some(Err(error)), Some(cause)) => Err(Cause::fail(error).then(cause)),
        (None, cause) => Err(cause.expect("a future is dropped early only with a cause")),
    }
}

/// Waits for the block's orphans, and keeps `exit` meanwhile.
#[inline(never)]
fn finish<A: Send + 'static, E: Debug + Send + 'static>(
    driver: &mut Driver,
    exit: Option<Exit<A, E>>,
    fiber: &Current,
    cx: &mut Context<'_>,
) -> Poll<Exit<A, E>> {
    if driver.poll_orphans(fiber, cx).is_pending() {
        if let Some((exit, awaits)) = exit.zip(driver.awaits.as_mut()) {
            awaits.exit = Some(Box::new(Some(exit)));
        }
        return Poll::Pending;
    }
    let exit = exit.or_else(|| Some(driver.awaits.as_mut()?.exit.take()?.open()));
    driver.retire();
    Poll::Ready(exit.expect("a block ends once"))
}

impl<A, E, F> Instruction for Block<F>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
    F: Future<Output = Result<A, E>> + Send + 'static,
{
    fn start(mut self: Pin<Box<Self>>, run: &mut Run<'_, '_>) -> Step {
        run.site = self.driver.site;
        match self.as_mut().poll_block(run.fiber, run.cx) {
            Poll::Ready(exit) => {
                drop(self);
                run.deliver(exit)
            }
            Poll::Pending => run.park(self),
        }
    }

    fn poll_alone(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
        sink: Sink<'_>,
    ) -> Option<Poll<()>> {
        Some(self.poll_block(fiber, cx).map(|exit| sink(&mut Some(exit))))
    }

    fn revoke(self: Pin<&mut Self>, revocation: &mut Revocation, is_masked: bool) {
        let mut this = self.project();
        if this.driver.revoke(revocation, is_masked)
            && let Err(payload) = unwind::catch(|| this.future.set(None))
        {
            Current::with(|fiber| fiber.map(|fiber| fiber.record.report_panic(payload)));
        }
    }

    fn needs_cleanup(&self) -> bool {
        // Its orphans do not need its own future, but they run inside the future that awaits it.
        let awaits = self.driver.awaits.as_ref();
        self.driver.needs_cleanup() || awaits.is_some_and(|a| a.registry.counts().orphans > 0)
    }
}

impl<A, E, F> Body<A, E> for Block<F>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
    F: Future<Output = Result<A, E>> + Send + 'static,
{
    #[inline(always)]
    fn poll(self: Pin<&mut Self>, fiber: &Current, cx: &mut Context<'_>) -> Poll<Exit<A, E>> {
        self.poll_block(fiber, cx)
    }

    fn clear(self: Pin<&mut Self>) {
        let mut this = self.project();
        // In this order, the future's effects become orphans, which are dropped with the rest.
        unwind::contain(|| this.future.set(None));
        unwind::contain(|| this.driver.awaits = None);
    }
}
