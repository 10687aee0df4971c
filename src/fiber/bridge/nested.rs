//! A block inside a block: the body of a borrowing future.
//!
//! It is driven as any block is, so it has the same masks, requests and cleanup. The block around it
//! cannot reach it, as it borrows. So while it has anything to finish, it keeps a [`Hold`] on that block.

use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::block::Typed;
use super::driver::{BlockFuture, Driver};
use super::dropped_effect::clean_up_after_drop;
use super::entry::Held;
use super::hold::{Hold, count_guards};
use super::rules::{Ruled, Rules, Stoppable};
use super::state::{Event, State};
use crate::cause::{AnyError, Cause, Defect, Interruption, Origin};
use crate::fiber::context::{Current, InnerScope, LinkListener, ScopeSlot};
use crate::fiber::run::Effect;
use crate::fiber::tree::Record;
use crate::support::site::Site;
use crate::turn::Refused;

/// How a nested block ended.
pub(crate) enum Ending<T> {
    Output(T),
    /// By its own [`stop`](NestedBlock::stop), and nothing went wrong.
    Stopped,
    /// By a defect or somebody else's interruption, or with a failure in the cleanup after a stop.
    Halted(Cause<AnyError>),
}

impl<T> Ending<T> {
    /// `None` means that it was stopped.
    #[inline]
    pub(crate) fn into_result(self) -> Result<Option<T>, Cause<AnyError>> {
        match self {
            Self::Output(output) => Ok(Some(output)),
            Self::Stopped => Ok(None),
            Self::Halted(cause) => Err(cause),
        }
    }

    /// For a block that nobody stops.
    #[inline]
    pub(crate) fn into_output(self) -> Result<T, Cause<AnyError>> {
        self.into_result().map(|output| output.expect("it was not stopped"))
    }
}

pin_project! {
    /// `T` is the output of `F`.
    pub(crate) struct NestedBlock<F, T, R = Stoppable> {
        // Dropped first, so that its effects are orphans by the time `nested` hands them on.
        #[pin]
        future: Option<F>,
        output: Option<T>,
        nested: Nested,
        rules: PhantomData<R>,
    }
}

/// The part that does not depend on the future's type.
struct Nested {
    driver: Driver,
    refused: Refused,
    /// Most blocks never await an effect, fork, fail or hear of a request, and need none of this.
    extra: Option<Box<Extra>>,
}

#[derive(Default)]
struct Extra {
    /// Present once something has used it, and until it has closed.
    scope: Option<Arc<InnerScope>>,
    request: Option<Interruption>,
    links: Option<LinkListener>,
    cause: Option<Cause<AnyError>>,
    hold: Hold,
    /// Present once it has had work that a drop would have to deal with.
    abandonment: Option<(Arc<Record>, &'static Rules)>,
}

impl<T, F: Future<Output = T>, R: Ruled> NestedBlock<F, T, R> {
    #[inline]
    pub(crate) fn new(future: F, site: Site) -> Self {
        let nested = Nested { driver: Driver::new(site), refused: Refused::default(), extra: None };
        Self { future: Some(future), output: None, nested, rules: PhantomData }
    }

    /// Asks the body to stop. It sees that at its next poll.
    pub(crate) fn stop(self: Pin<&mut Self>, origin: Origin, fiber: &Current) {
        if !self.is_done() {
            let nested = self.project().nested;
            nested.stop(Interruption::new(origin, nested.driver.site), fiber);
        }
    }

    /// Whether a stop would have to poll the body, for the sake of cleanup inside it.
    pub(crate) fn needs_cleanup(&self) -> bool {
        self.nested.driver.needs_cleanup()
    }

    #[inline]
    pub(crate) fn is_done(&self) -> bool {
        self.nested.driver.state == State::Done && self.nested.scope_with_fibers().is_none()
    }

    #[inline]
    pub(crate) fn poll(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Ending<T>> {
        let this = self.project();
        let (nested, mut future) =
            (this.nested, Typed { future: this.future, output: this.output });
        let rules = &R::RULES;
        let cause = if nested.extra.is_some() {
            ready!(nested.poll(None, rules, &mut future, fiber, cx))
        } else {
            // Nothing has to come first, so the body is polled from here, where it is compiled.
            let body = nested.poll_body(None, rules, &mut future, fiber, cx);
            if nested.is_plain() && (body.is_ready() || rules.promised_by.is_none()) {
                ready!(body);
                None
            } else {
                ready!(nested.poll(Some(body), rules, &mut future, fiber, cx))
            }
        };
        Poll::Ready(match (cause, future.output.take()) {
            (Some(cause), _) => Ending::Halted(cause),
            (None, Some(output)) => Ending::Output(output),
            (None, None) => Ending::Stopped,
        })
    }
}

impl Nested {
    /// Whether the body has done nothing that anybody must wait for or clean up.
    #[inline(always)]
    fn is_plain(&self) -> bool {
        self.extra.is_none() && self.driver.awaits.is_none() && self.driver.guards == 0
    }

    #[inline]
    fn scope(&self) -> Option<&Arc<InnerScope>> {
        self.extra.as_ref()?.scope.as_ref()
    }

    #[inline]
    fn scope_with_fibers(&self) -> Option<&Arc<InnerScope>> {
        self.scope().filter(|scope| scope.has_fibers())
    }

    /// Gives the cause that the block ends with, if any. `body` is present if that has just been polled.
    #[inline(never)]
    fn poll(
        &mut self,
        body: Option<Poll<()>>,
        rules: &'static Rules,
        future: &mut dyn BlockFuture,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Cause<AnyError>>> {
        let waker = self.extra.as_mut().and_then(|extra| extra.hold.begin_poll(cx.waker()));
        let inner = &mut Context::from_waker(waker.as_ref().unwrap_or(cx.waker()));
        if self.advance(body, rules, future, fiber, inner).is_pending() {
            self.hold_on(rules, fiber, cx);
            return Poll::Pending;
        }
        // A guard may have left in the output, or have come in and been dropped.
        self.pass_on_guards();
        self.driver.retire();
        Poll::Ready(self.extra.take().and_then(|extra| extra.cause))
    }

    /// Polls the body until its orphans have ended too, and then closes its scope.
    fn advance(
        &mut self,
        mut body: Option<Poll<()>>,
        rules: &Rules,
        future: &mut dyn BlockFuture,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        while body.is_some() || self.driver.state != State::Done {
            let request = self.extra.as_ref().and_then(|extra| extra.request);
            match body.take().unwrap_or_else(|| self.poll_body(request, rules, future, fiber, cx)) {
                Poll::Ready(()) => self.scope().into_iter().for_each(|it| fiber.keep_writes(it)),
                Poll::Pending if self.stop_if_link_failed(fiber, cx) => {}
                Poll::Pending => return Poll::Pending,
            }
        }
        self.poll_close(fiber, cx)
    }

    /// Polls the driver inside the block's mask and scope, and under `request`.
    #[inline(always)]
    fn poll_body(
        &mut self,
        request: Option<Interruption>,
        rules: &Rules,
        future: &mut (impl BlockFuture + ?Sized),
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        if rules.is_checked && self.driver.state == State::Unstarted {
            if !rules.is_masked {
                // It yields here, where its hold makes sure that the cleanup still runs.
                ready!(self.refused.poll_allowed(self.driver.site, cx));
            }
            if let Err(why) = ready!(self.driver.start(future.erased(), fiber, cx)) {
                self.take_cause(Some(why), rules, fiber);
            }
        }
        self.driver.state.on(Event::Admitted);
        let _mask = rules.is_masked.then(|| fiber.guard());
        if rules.is_masked {
            fiber.begin_mask(rules.is_finalizer);
        }
        let _request = fiber.with_request(request);
        let outer_scope = rules.is_scope.then(|| self.lend_scope(fiber));
        let poll = self.poll_driver(rules, future, fiber, cx);
        if let Some(outer) = outer_scope {
            self.take_scope_back(outer, fiber);
        }
        if rules.is_masked && poll.is_pending() {
            fiber.note_parked();
        }
        poll
    }

    #[inline(always)]
    fn poll_driver(
        &mut self,
        rules: &Rules,
        future: &mut (impl BlockFuture + ?Sized),
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        if self.driver.state != State::Finishing {
            let why = ready!(self.driver.poll(future, fiber, cx));
            if why.is_some() || self.driver.awaits.is_some() {
                self.take_cause(why, rules, fiber);
            }
        }
        self.driver.poll_orphans(fiber, cx)
    }

    /// Gives the scope of the poller.
    #[inline(always)]
    fn lend_scope(&mut self, fiber: &Current) -> ScopeSlot {
        let own = self.extra.as_mut().and_then(|extra| extra.scope.take());
        std::mem::replace(
            &mut fiber.scope.borrow_mut(),
            own.map_or(ScopeSlot::Unused, ScopeSlot::Used),
        )
    }

    #[inline(always)]
    fn take_scope_back(&mut self, outer: ScopeSlot, fiber: &Current) {
        let own = std::mem::replace(&mut *fiber.scope.borrow_mut(), outer);
        if let ScopeSlot::Used(own) = own {
            self.keep_scope(own);
        }
    }

    #[inline(never)]
    fn keep_scope(&mut self, scope: Arc<InnerScope>) {
        self.extra.get_or_insert_default().scope = Some(scope);
    }

    /// Keeps the cause that the body has ended with. If that is only its own stop, its writes are undone.
    #[inline(never)]
    fn take_cause(&mut self, why: Option<Interruption>, rules: &Rules, fiber: &Current) {
        let Some(cause) = self.driver.take_cause(why) else { return };
        if rules.is_finalizer {
            fiber.record.note_failed_finalizer(&cause);
        }
        let extra = self.extra.get_or_insert_default();
        extra.cause = cause.without(|why| Some(*why) == extra.request);
        if extra.cause.is_none() {
            let own = fiber.scope.borrow().clone();
            fiber.undo_writes(&own);
        }
    }

    fn stop(&mut self, why: Interruption, fiber: &Current) {
        // With a depth, no other block takes the request for its own.
        let why = why.at_level(fiber.depth.get() + 1);
        self.extra.get_or_insert_default().request.get_or_insert(why);
    }

    /// Says whether a linked fiber has just failed, and the body has been asked to stop.
    fn stop_if_link_failed(&mut self, fiber: &Current, cx: &Context<'_>) -> bool {
        let Some(Extra { scope: Some(scope), links, .. }) = self.extra.as_deref_mut() else {
            return false;
        };
        let Some(link) = scope.used_link().filter(|_| scope.has_fibers()) else { return false };
        let links = links.get_or_insert_default();
        links.watch(link, 0);
        links.poll(cx.waker()).pop().map(|(_, why)| self.stop(why, fiber)).is_some()
    }

    fn poll_close(&mut self, fiber: &Current, cx: &mut Context<'_>) -> Poll<()> {
        let Some(scope) = self.scope_with_fibers() else { return Poll::Ready(()) };
        ready!(scope.poll_close(Interruption::new(Origin::ScopeEnd, self.driver.site), fiber, cx));
        let failures = scope.take_failures();
        let Extra { scope, cause, .. } = &mut **self.extra.get_or_insert_default();
        if let Some(linked) = failures {
            *cause = Some(cause.take().into_iter().fold(linked, Cause::then));
        }
        *scope = None;
        Poll::Ready(())
    }

    /// Before waiting: keeps the block around it alive, if there is anything to finish.
    fn hold_on(&mut self, rules: &'static Rules, fiber: &Current, cx: &Context<'_>) {
        let is_needed = rules.promised_by.is_some()
            || self.scope_with_fibers().is_some()
            || self.driver.is_masked();
        let held = match &mut self.driver.awaits {
            None => is_needed.then_some(Held::Nothing),
            Some(awaits) => {
                awaits.drop_spare();
                let counts = awaits.registry.counts();
                (is_needed || counts.awaited + counts.orphans > 0)
                    .then(|| Held::Block(Arc::clone(&awaits.registry)))
            }
        };
        let extra = self.extra.get_or_insert_default();
        if held.is_some() && extra.abandonment.is_none() {
            extra.abandonment = Some((Arc::clone(fiber.record), rules));
        }
        extra.hold.keep(held, cx);
    }

    /// From now on, the guards that were made in this block count in the block around it.
    #[inline]
    fn pass_on_guards(&mut self) {
        if self.driver.guards != 0 {
            count_guards(std::mem::take(&mut self.driver.guards));
        }
    }

    /// Foreign code has dropped the block. Whatever is owned inside it still cleans up.
    #[cold]
    fn abandon(&mut self) {
        let Some(extra) = self.extra.take() else { return };
        self.pass_on_guards();
        let Some((record, rules)) = &extra.abandonment else { return };
        let site = self.driver.site;
        // A masked block is itself the promised work, which may not have begun, or may be over.
        let is_owed = !rules.is_masked || self.driver.state.has_future();
        if let Some(name) = rules.promised_by.filter(|_| is_owed) {
            record.report(skipped_cleanup(name, site));
        }
        if let Some(cause) = extra.cause {
            record.report(cause);
        }
        if let Some(awaits) = &mut self.driver.awaits {
            awaits.registry.close().iter().for_each(|orphan| orphan.find_new_block());
            if let Some(cause) = awaits.halted.take() {
                record.report(cause);
            }
        }
        if let Some(scope) = extra.scope {
            scope.interrupt_fibers(Interruption::new(Origin::Dropped, site));
            clean_up_after_drop(Effect::closing(scope, site), record, site);
        }
    }
}

impl Drop for Nested {
    #[inline]
    fn drop(&mut self) {
        if self.extra.is_some() {
            self.abandon();
        }
    }
}

/// The failure to report when what the function `name` promised will not be done.
#[cold]
pub(crate) fn skipped_cleanup(name: &str, site: Site) -> Cause<AnyError> {
    let message = format!(
        "`{name}` at {site} was dropped before it had finished, so its cleanup or masked work was \
         skipped. Stop it with `future::timeout`, `future::until` or `future::race` in place of a \
         foreign `select!` or timeout, or put `Effect::new` between it and the code that drops it. \
         Code that is not `Send` takes `host::local` there, whose executor must outlive the cleanup"
    );
    Defect::new(message, site).into_cause()
}
