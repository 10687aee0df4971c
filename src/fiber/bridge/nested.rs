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
use super::driver::{BlockFuture, Driver, Phase};
use super::entry::Held;
use super::hold::{Hold, count_guards};
use super::orphan::clean_up_after_drop;
use super::rules::{Ruled, Rules, Stoppable};
use crate::cause::{AnyError, Cause, Defect, Interruption, Origin};
use crate::fiber::context::{Current, InnerScope, LinkListener, ScopeSlot};
use crate::fiber::run::Effect;
use crate::fiber::tree::Record;
use crate::support::site::Site;
use crate::turn::{self, Refused};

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
        // Dropped first, so that its effects are orphans by the time the state hands them on.
        #[pin]
        future: Option<F>,
        output: Option<T>,
        progress: Progress,
        rules: PhantomData<R>,
    }
}

/// Most blocks never await an effect, fork, or hear of a request, and need no more than this.
struct Progress {
    /// Once there is a state, that has the real driver. This keeps the site, and says when it is done.
    driver: Driver,
    state: Option<Box<State>>,
}

/// A poll that [`NestedBlock::poll`] has made, and whose outcome it leaves to the state.
struct Polled {
    is_over: bool,
    scope: ScopeSlot,
}

struct State {
    driver: Driver,
    rules: &'static Rules,
    request: Option<Interruption>,
    /// Its scope, while the body runs.
    scope: ScopeSlot,
    /// The same afterwards, if it has fibers to wait for.
    closing: Option<Arc<InnerScope>>,
    /// Present once its scope may have linked fibers.
    links: Option<LinkListener>,
    cause: Option<Cause<AnyError>>,
    hold: Hold,
    refused: Refused,
    /// Its fiber, if that has been seen to leave work that a drop must deal with.
    record: Option<Arc<Record>>,
}

impl<T, F: Future<Output = T>, R: Ruled> NestedBlock<F, T, R> {
    #[inline]
    pub(crate) fn new(future: F, site: Site) -> Self {
        let progress = Progress { driver: Driver::new(site), state: None };
        Self { future: Some(future), output: None, progress, rules: PhantomData }
    }

    /// Asks the body to stop. It sees that at its next poll.
    pub(crate) fn stop(self: Pin<&mut Self>, origin: Origin, fiber: &Current) {
        if !self.is_done() {
            self.project().progress.stop(&R::RULES, origin, fiber);
        }
    }

    /// Whether a stop would have to poll the body, for the sake of cleanup inside it.
    pub(crate) fn needs_cleanup(&self) -> bool {
        self.progress.state.as_ref().is_some_and(|state| state.driver.needs_cleanup())
    }

    #[inline]
    pub(crate) fn is_done(&self) -> bool {
        self.progress.driver.phase == Phase::Done
    }

    #[inline]
    pub(crate) fn poll(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Ending<T>> {
        let this = self.project();
        let mut future = Typed { future: this.future, output: this.output };
        let (Progress { driver, state }, rules) = (&mut *this.progress, &R::RULES);
        let mut polled = None;
        let is_admitted = !rules.is_checked || (fiber.admits_all() && turn::has_steps_left());
        // Nothing has to come first, so the future is polled from here, where it is compiled.
        if state.is_none() && is_admitted && !fiber.is_revoked() {
            driver.phase = Phase::Running;
            let mut scope = ScopeSlot::Unused;
            let poll = rules.apply(&mut scope, fiber, || {
                if driver.poll_inline(&mut future, fiber, cx) {
                    Poll::Ready(())
                } else {
                    Poll::Pending
                }
            });
            if driver.is_blank() && matches!(scope, ScopeSlot::Unused) {
                if poll.is_ready() {
                    driver.phase = Phase::Done;
                    return Poll::Ready(
                        future.output.take().map_or(Ending::Stopped, Ending::Output),
                    );
                }
                if rules.promised_by.is_none() && fiber.is_undisturbed() {
                    return Poll::Pending;
                }
            }
            polled = Some(Polled { is_over: poll.is_ready(), scope });
        }
        let cause = ready!(this.progress.poll_state(rules, &mut future, polled, fiber, cx));
        Poll::Ready(match (cause, future.output.take()) {
            (Some(cause), _) => Ending::Halted(cause),
            (None, Some(output)) => Ending::Output(output),
            (None, None) => Ending::Stopped,
        })
    }
}

impl Progress {
    fn new_state(&mut self, rules: &'static Rules) -> State {
        let blank = Driver::new(self.driver.site);
        State {
            driver: std::mem::replace(&mut self.driver, blank),
            rules,
            request: None,
            scope: ScopeSlot::Unused,
            closing: None,
            links: None,
            cause: None,
            hold: Hold::default(),
            refused: Refused::default(),
            record: None,
        }
    }

    fn stop(&mut self, rules: &'static Rules, origin: Origin, fiber: &Current) {
        let mut state = self.state.take().unwrap_or_else(|| Box::new(self.new_state(rules)));
        // With a level, no other block takes the request for its own.
        let why = Interruption::new(origin, self.driver.site).at_level(fiber.level.get() + 1);
        state.request.get_or_insert(why);
        self.state = Some(state);
    }

    /// Gives the cause that the block ends with, if any. Only a block that waits allocates its state.
    fn poll_state(
        &mut self,
        rules: &'static Rules,
        future: &mut dyn BlockFuture,
        polled: Option<Polled>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Cause<AnyError>>> {
        let cause = if let Some(state) = &mut self.state {
            ready!(state.poll(future, None, fiber, cx));
            let cause = state.cause.take();
            self.state = None;
            cause
        } else {
            let mut state = self.new_state(rules);
            let is_over = polled.map(|Polled { is_over, scope }| {
                state.scope = scope;
                is_over
            });
            if state.poll(future, is_over, fiber, cx).is_pending() {
                self.state = Some(Box::new(state));
                return Poll::Pending;
            }
            state.cause.take()
        };
        self.driver.phase = Phase::Done;
        Poll::Ready(cause)
    }
}

impl State {
    /// `is_over` is present if the future has been polled already.
    fn poll(
        &mut self,
        future: &mut dyn BlockFuture,
        is_over: Option<bool>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let mut hold = std::mem::take(&mut self.hold);
        let poll = hold.around(cx, |cx| self.advance(future, is_over, fiber, cx));
        if poll.is_ready() {
            self.record = None;
            return poll;
        }
        let held = self.held();
        if held.is_some() && self.record.is_none() {
            self.record = Some(Arc::clone(fiber.record));
        }
        hold.keep(held, cx);
        self.hold = hold;
        poll
    }

    /// What it must keep its block alive for, if anything.
    fn held(&mut self) -> Option<Held> {
        let is_needed = self.rules.promised_by.is_some()
            || self.driver.guards > 0
            || self.driver.phase == Phase::Finishing
            || self.scope.has_fibers();
        let Some(awaits) = &mut self.driver.awaits else {
            return is_needed.then_some(Held::Nothing);
        };
        awaits.drop_spare();
        let counts = awaits.registry.counts();
        (is_needed || counts.awaited + counts.orphans > 0)
            .then(|| Held::Block(Arc::clone(&awaits.registry)))
    }

    fn advance(
        &mut self,
        future: &mut dyn BlockFuture,
        mut is_over: Option<bool>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        if self.closing.is_none() {
            if self.driver.phase == Phase::Unstarted {
                let admitted = if self.rules.is_checked {
                    if !self.rules.is_masked {
                        // It yields here, where its hold makes sure that the cleanup still runs.
                        ready!(self.refused.poll_allowed(self.driver.site, cx));
                    }
                    ready!(fiber.admit(self.driver.site, cx))
                } else {
                    Ok(())
                };
                self.driver.phase = Phase::Running;
                if let Err(why) = admitted {
                    self.driver.clear(future, fiber);
                    self.cause = Some(
                        self.driver
                            .take_cause(None)
                            .into_iter()
                            .fold(why.into_cause(), Cause::then),
                    );
                }
            }
            while self.poll_in_regions(future, is_over.take(), fiber, cx).is_pending() {
                ready!(self.poll_links(fiber, cx));
            }
            self.closing = fiber.end_scope(std::mem::take(&mut self.scope));
        }
        let Some(scope) = &self.closing else { return Poll::Ready(()) };
        ready!(scope.poll_close(Interruption::new(Origin::ScopeEnd, self.driver.site), fiber, cx));
        if let Some(linked) = scope.used_link().and_then(|link| link.take_cause()) {
            self.cause = Some(self.cause.take().into_iter().fold(linked, Cause::then));
        }
        Poll::Ready(())
    }

    /// Ready if a linked fiber has just failed, and the body has been asked to stop.
    fn poll_links(&mut self, fiber: &Current, cx: &Context<'_>) -> Poll<()> {
        let Some(link) = self.scope.with_fibers().and_then(|scope| scope.used_link()) else {
            return Poll::Pending;
        };
        let links = self.links.get_or_insert_default();
        links.watch(link, 0);
        let Some((_, why)) = links.poll(cx.waker()).pop() else { return Poll::Pending };
        self.request.get_or_insert(why.at_level(fiber.level.get() + 1));
        Poll::Ready(())
    }

    fn poll_in_regions(
        &mut self,
        future: &mut dyn BlockFuture,
        is_over: Option<bool>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let mut scope = std::mem::take(&mut self.scope);
        let poll = self.rules.apply(&mut scope, fiber, || {
            fiber.with_request(self.request, || self.poll_body(future, is_over, fiber, cx))
        });
        self.scope = scope;
        poll
    }

    fn poll_body(
        &mut self,
        future: &mut dyn BlockFuture,
        is_over: Option<bool>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        if is_over.is_some() || self.driver.phase == Phase::Running {
            let why = match is_over {
                None => ready!(self.driver.poll(future, fiber, cx)),
                Some(false) => ready!(self.driver.after_plain_poll(future, fiber, cx)),
                Some(true) => None,
            };
            if let Some(cause) = self.driver.take_cause(why) {
                if self.rules.is_finalizer {
                    fiber.record.note_failed_finalizer(&cause);
                }
                self.cause = cause.without(|why| Some(*why) == self.request);
                if self.cause.is_none() {
                    let own = fiber.scope.borrow().clone();
                    fiber.undo_writes(&own);
                }
            }
        }
        self.driver.poll_finish(fiber, cx)
    }

    /// Foreign code has dropped the block. Whatever is owned inside it still cleans up.
    #[cold]
    fn abandon(&mut self, record: &Record) {
        let site = self.driver.site;
        // A masked block is itself the promised work, which may not have begun, or may be over.
        let is_owed = !self.rules.is_masked || self.driver.phase == Phase::Running;
        if let Some(name) = self.rules.promised_by.filter(|_| is_owed) {
            record.report(skipped_cleanup(name, site));
        }
        if let Some(cause) = self.cause.take() {
            record.report(cause);
        }
        if let Some(awaits) = &mut self.driver.awaits {
            awaits.registry.close().iter().for_each(|orphan| orphan.find_new_block());
            if let Some(cause) = awaits.halted.take() {
                record.report(cause);
            }
        }
        let open = match std::mem::take(&mut self.scope) {
            ScopeSlot::Used(scope) => Some(scope),
            _ => None,
        };
        if let Some(scope) = self.closing.take().or(open) {
            scope.close(Interruption::new(Origin::Dropped, site));
            clean_up_after_drop(Effect::closing(scope, site), record, site);
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // A guard may have left in the output, or have come in and been dropped. One that is dropped with
        // the future is counted out in the block around.
        if self.driver.guards != 0 {
            count_guards(self.driver.guards);
        }
        if let Some(record) = self.record.take() {
            self.abandon(&record);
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
