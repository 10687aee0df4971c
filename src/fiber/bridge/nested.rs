//! A block inside a block: the body of a borrowing future.
//!
//! It is driven as any block is, so it has the same masks, requests and cleanup. The block around it
//! cannot reach it, as it borrows. So while it has anything to finish, it keeps a [`Hold`] on that block.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::block::Typed;
use super::driver::{BlockFuture, Driver, Phase};
use super::entry::Held;
use super::hold::{Hold, count_guards};
use super::orphan::clean_up_after_drop;
use crate::cause::{AnyError, Cause, Defect, Interruption, Origin};
use crate::fiber::context::{Current, InnerScope, LinkListener, ScopeSlot};
use crate::fiber::run::Effect;
use crate::fiber::tree::Record;
use crate::support::site::Site;

/// How a nested block runs.
#[derive(Clone, Copy)]
pub(crate) struct Rules {
    /// Whether a pending interruption keeps it from starting.
    pub(crate) is_checked: bool,
    /// Whether the fibers that it forks end with it.
    pub(crate) is_scope: bool,
    pub(crate) is_masked: bool,
    pub(crate) is_finalizer: bool,
    /// The function, if dropping the block early skips work that it has promised.
    pub(crate) promised_by: Option<&'static str>,
}

impl Rules {
    /// For a body that a combinator may stop.
    pub(crate) const STOPPABLE: Self = Self {
        is_checked: false,
        is_scope: true,
        is_masked: false,
        is_finalizer: false,
        promised_by: None,
    };

    /// For a body that the function `name` cleans up after.
    pub(crate) const fn guarded(name: &'static str, is_scope: bool) -> Self {
        Self { is_checked: true, is_scope, promised_by: Some(name), ..Self::STOPPABLE }
    }

    /// For the cleanup of the function `name`.
    pub(crate) const fn cleanup(name: &'static str) -> Self {
        Self {
            is_scope: false,
            is_masked: true,
            is_finalizer: true,
            promised_by: Some(name),
            ..Self::STOPPABLE
        }
    }
}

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
    pub(crate) struct NestedBlock<F, T> {
        // Dropped first, so that its effects are orphans by the time the state hands them on.
        #[pin]
        future: Option<F>,
        output: Option<T>,
        state: State,
    }
}

struct State {
    driver: Driver,
    rules: Rules,
    request: Option<Interruption>,
    /// Its scope, while the body runs.
    scope: ScopeSlot,
    /// The same afterwards, if it has fibers to wait for.
    closing: Option<Arc<InnerScope>>,
    /// Present once its scope has fibers.
    links: Option<LinkListener>,
    cause: Option<Cause<AnyError>>,
    hold: Hold,
    /// Its fiber, if that has been seen to leave work that a drop must deal with.
    record: Option<Arc<Record>>,
    is_done: bool,
}

impl<T, F: Future<Output = T>> NestedBlock<F, T> {
    #[inline]
    pub(crate) fn new(future: F, rules: Rules, site: Site) -> Self {
        let state = State {
            driver: Driver::new(site),
            rules,
            request: None,
            scope: ScopeSlot::Unused,
            closing: None,
            links: None,
            cause: None,
            hold: Hold::default(),
            record: None,
            is_done: false,
        };
        Self { future: Some(future), output: None, state }
    }

    /// A request to stop that no other block would take for its own.
    #[inline]
    pub(crate) fn request(&self, origin: Origin, fiber: &Current) -> Interruption {
        Interruption::new(origin, self.state.driver.site).at_level(fiber.level.get() + 1)
    }

    /// Asks the body to stop. It sees that at its next poll.
    pub(crate) fn stop(self: Pin<&mut Self>, origin: Origin, fiber: &Current) {
        let why = self.request(origin, fiber);
        self.stop_with(why);
    }

    pub(crate) fn stop_with(self: Pin<&mut Self>, why: Interruption) {
        self.project().state.request.get_or_insert(why);
    }

    pub(crate) fn is_done(&self) -> bool {
        self.state.is_done
    }

    #[inline]
    pub(crate) fn poll(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Ending<T>> {
        let this = self.project();
        ready!(this.state.poll(&mut Typed { future: this.future, output: this.output }, fiber, cx));
        Poll::Ready(match (this.state.cause.take(), this.output.take()) {
            (Some(cause), _) => Ending::Halted(cause),
            (None, Some(output)) => Ending::Output(output),
            (None, None) => Ending::Stopped,
        })
    }
}

impl State {
    fn poll(
        &mut self,
        future: &mut dyn BlockFuture,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let mut hold = std::mem::take(&mut self.hold);
        let poll = hold.around(cx, |cx| self.advance(future, fiber, cx));
        if poll.is_ready() {
            self.is_done = true;
            self.hand_back_guards();
            return poll;
        }
        let held = self.held();
        if held.is_some() && self.record.is_none() {
            self.record = Some(Arc::clone(&fiber.record));
        }
        hold.keep(held, cx);
        self.hold = hold;
        poll
    }

    /// A guard may have left in the output, or have come in and been dropped. One that is dropped with
    /// the future is counted out in the block around.
    #[inline]
    fn hand_back_guards(&mut self) {
        if self.driver.guards != 0 {
            count_guards(std::mem::take(&mut self.driver.guards));
        }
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
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        if self.closing.is_none() {
            if self.driver.phase == Phase::Unstarted {
                let admitted = if self.rules.is_checked {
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
            while self.in_regions(fiber, |state| state.poll_body(future, fiber, cx)).is_pending() {
                ready!(self.poll_links(fiber, cx));
            }
            self.closing = fiber.end_scope(std::mem::take(&mut self.scope));
        }
        let Some(scope) = &self.closing else { return Poll::Ready(()) };
        ready!(scope.poll_close(Interruption::new(Origin::ScopeEnd, self.driver.site), fiber, cx));
        if let Some(linked) = scope.link.take_cause() {
            self.cause = Some(self.cause.take().into_iter().fold(linked, Cause::then));
        }
        Poll::Ready(())
    }

    /// Ready if a linked fiber has just failed, and the body has been asked to stop.
    fn poll_links(&mut self, fiber: &Current, cx: &Context<'_>) -> Poll<()> {
        let Some(scope) = self.scope.with_fibers() else { return Poll::Pending };
        let links = self.links.get_or_insert_default();
        links.watch(&scope.link, 0);
        let Some((_, why)) = links.poll(cx.waker()).pop() else { return Poll::Pending };
        self.request.get_or_insert(why.at_level(fiber.level.get() + 1));
        Poll::Ready(())
    }

    fn in_regions(
        &mut self,
        fiber: &Current,
        poll: impl FnOnce(&mut Self) -> Poll<()>,
    ) -> Poll<()> {
        let Rules { is_scope, is_masked, is_finalizer, .. } = self.rules;
        let outer_mask = is_masked.then(|| fiber.begin_mask(is_finalizer));
        let outer_scope = is_scope.then(|| fiber.scope.replace(std::mem::take(&mut self.scope)));
        let poll = fiber.with_request(self.request, || poll(self));
        if let Some(outer) = outer_scope {
            self.scope = fiber.scope.replace(outer);
        }
        if let Some(outer) = outer_mask {
            if poll.is_pending() {
                fiber.note_parked();
            }
            fiber.mask.set(outer);
        }
        poll
    }

    fn poll_body(
        &mut self,
        future: &mut dyn BlockFuture,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        if self.driver.phase == Phase::Running {
            let why = ready!(self.driver.poll(future, fiber, cx));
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
    #[inline]
    fn drop(&mut self) {
        self.hand_back_guards();
        if !self.is_done
            && let Some(record) = self.record.take()
        {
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
         foreign `select!` or timeout, or put `Effect::new` between it and the code that drops it"
    );
    Defect::new(message, site).into_cause()
}
