use std::fmt;
use std::panic::Location;

use super::{Cause, FiberId, Reason};
use crate::support::site::Site;
use crate::turn;

/// A request to stop: who asked, and from where.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Interruption {
    by: Option<FiberId>,
    site: Site,
    origin: Origin,
    /// Tells apart the requests of nested combinators that were built on one line.
    level: u32,
}

/// What asked for a stop, from [`Interruption::kind`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum InterruptionKind {
    /// A call such as [`Fiber::interrupt`](crate::Fiber::interrupt) or the cancelling of a group.
    Requested,
    /// A timeout ran out.
    Timeout,
    /// The runtime, or the executor under it, is shutting down.
    Shutdown,
    /// The future of the effect was dropped, or so was the owner of the fiber.
    Dropped,
    /// The scope that the fiber was forked in has ended.
    ScopeEnded,
    /// A combinator stopped one of its branches, as a race does to the loser.
    Combinator,
    /// A [linked](crate::fork_linked) fiber has failed.
    LinkedFailure,
}

/// What made a request. Combinators tell their own interruptions from others by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Request,
    ScopeEnd,
    Combinator,
    Timeout,
    /// The failure of a linked fiber.
    Linked,
    Dropped,
    /// A combinator that will not take the result.
    Discarded,
    Shutdown,
}

impl Interruption {
    /// What asked for the stop.
    ///
    /// A forked fiber sees what stopped it, and not what stopped its parent. So under a timeout, a child
    /// sees [`ScopeEnded`](InterruptionKind::ScopeEnded), and a branch of `zip_par` sees
    /// [`Combinator`](InterruptionKind::Combinator).
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, InterruptionKind, testing::TestRuntime};
    ///
    /// let query = Effect::<()>::never().on_exit(|exit| {
    ///     let why = exit.as_ref().unwrap_err().interruption().unwrap();
    ///     assert_eq!(why.kind(), InterruptionKind::Timeout);
    ///     Effect::unit()
    /// });
    /// assert_eq!(TestRuntime::new(0).block_on(query.timeout(Duration::from_secs(1))), Ok(None));
    /// ```
    pub fn kind(&self) -> InterruptionKind {
        match self.origin {
            Origin::Request => InterruptionKind::Requested,
            Origin::Timeout => InterruptionKind::Timeout,
            Origin::Shutdown => InterruptionKind::Shutdown,
            Origin::Dropped => InterruptionKind::Dropped,
            Origin::ScopeEnd => InterruptionKind::ScopeEnded,
            Origin::Combinator | Origin::Discarded => InterruptionKind::Combinator,
            Origin::Linked => InterruptionKind::LinkedFailure,
        }
    }

    /// The fiber that asked, if it was a fiber.
    pub fn by(&self) -> Option<FiberId> {
        self.by
    }

    /// The call that asked: an `interrupt`, a timeout, a race, or the fork whose scope ended.
    pub fn location(&self) -> &'static Location<'static> {
        self.site
    }

    /// A request by the running fiber, if any.
    pub(crate) fn new(origin: Origin, site: Site) -> Self {
        Self { by: FiberId::from_raw(turn::current_fiber()), site, origin, level: 0 }
    }

    #[track_caller]
    pub(super) fn padding() -> Self {
        Self { by: None, site: Location::caller(), origin: Origin::Request, level: 0 }
    }

    pub(crate) fn at_level(self, level: u32) -> Self {
        Self { level, ..self }
    }

    /// Whether nobody will take a result from the work that is stopped.
    pub(crate) fn is_drop(&self) -> bool {
        matches!(self.origin, Origin::Dropped | Origin::Discarded)
    }

    pub(crate) fn origin(&self) -> Origin {
        self.origin
    }

    pub(crate) fn into_cause<E>(self) -> Cause<E> {
        Reason::Interrupt(self).into()
    }
}

impl fmt::Display for Interruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("interrupted")?;
        if let Some(fiber) = self.by {
            write!(f, " by fiber {fiber}")?;
        }
        let how = match self.origin {
            Origin::Request => "at",
            Origin::ScopeEnd => "at the end of the scope begun at",
            Origin::Combinator | Origin::Discarded => "through the combinator at",
            Origin::Linked => "by the failure of the linked fiber forked at",
            Origin::Timeout => "through the timeout at",
            Origin::Dropped => "on dropping the effect awaited at",
            Origin::Shutdown => "by the shutdown of the runtime at",
        };
        write!(f, " {how} {}", self.site)
    }
}

impl fmt::Debug for Interruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Interruption({self})")
    }
}
