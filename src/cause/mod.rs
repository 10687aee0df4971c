//! How work ends: [`Exit`], [`Cause`] and the reasons in it.

mod defect;
mod display;
mod erased;
mod interruption;
mod list;
mod stored;
mod trace;
mod trace_list;
mod unobserved;

use std::convert::Infallible;

pub use defect::Defect;
pub(crate) use erased::{AnyError, Erasable};
pub(crate) use interruption::Origin;
pub use interruption::{Interruption, InterruptionKind};
use list::ReasonList;
pub(crate) use stored::StoredExit;
pub(crate) use trace::Lineage;
pub use trace::{FiberId, ForkPoint};
use trace_list::TraceList;
pub use unobserved::UnobservedFailure;

/// How an effect or a fiber ended: with a value, or with the cause of its failure.
#[doc(alias = "JoinResult")]
pub type Exit<A, E = Infallible> = Result<A, Cause<E>>;

/// One reason why work did not succeed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reason<E> {
    /// An expected error, of the effect's error type.
    Fail(E),
    /// A panic or a misuse.
    Die(Defect),
    /// A request to stop.
    Interrupt(Interruption),
}

/// How work ended, without its value or error. Release steps use it to commit or roll back.
#[doc(alias = "ExitCase")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    /// It produced a value.
    Succeeded,
    /// It ended with an error or a defect.
    Failed,
    /// It was interrupted.
    Interrupted,
}

impl Outcome {
    /// The outcome of `exit`. A cause that holds an interruption counts as interrupted.
    ///
    /// ```
    /// use fibrant::{Cause, Outcome};
    ///
    /// assert_eq!(Outcome::of::<_, &str>(&Ok(1)), Outcome::Succeeded);
    /// assert_eq!(Outcome::of::<u32, _>(&Err(Cause::fail("no route"))), Outcome::Failed);
    /// ```
    pub fn of<A, E>(exit: &Exit<A, E>) -> Self {
        match exit {
            Ok(_) => Self::Succeeded,
            Err(cause) if cause.is_interrupted() => Self::Interrupted,
            Err(_) => Self::Failed,
        }
    }
}

/// Everything that went wrong: a non-empty list of [`Reason`]s, in the order they arose.
///
/// There is more than one when, say, a finalizer panics after an error, or both sides of a race fail.
///
/// ```
/// use fibrant::{Cause, Effect, Runtime};
///
/// let effect = Effect::<(), _>::fail("disk full").ensuring(Effect::die("cleanup broke"));
/// let cause: Cause<&str> = Runtime::new()?.block_on(effect).unwrap_err();
/// assert_eq!(cause.failure(), Some(&"disk full"));
/// assert_eq!(cause.defect().unwrap().message(), "cleanup broke");
/// # Ok::<(), std::io::Error>(())
/// ```
#[doc(alias = "JoinError")]
#[derive(Clone)]
pub struct Cause<E = Infallible>(Box<Contents<E>>);

#[derive(Clone)]
struct Contents<E> {
    list: ReasonList<E>,
    traces: TraceList,
}

impl<E> Cause<E> {
    /// The cause of one typed error.
    pub fn fail(error: E) -> Self {
        Reason::Fail(error).into()
    }

    /// The cause of one defect.
    #[track_caller]
    pub fn die(message: impl Into<String>) -> Self {
        Reason::Die(Defect::new(message, std::panic::Location::caller())).into()
    }

    /// The cause of an interruption asked for here.
    #[track_caller]
    pub fn interrupt() -> Self {
        Interruption::new(Origin::Request, std::panic::Location::caller()).into_cause()
    }

    /// Every reason, oldest first. It is never empty.
    pub fn reasons(&self) -> &[Reason<E>] {
        self.0.list.as_slice()
    }

    /// Every reason, by value.
    pub fn into_reasons(self) -> Vec<Reason<E>> {
        self.0.list.into_reasons().collect()
    }

    /// The first typed error.
    ///
    /// ```
    /// use fibrant::Cause;
    ///
    /// assert_eq!(Cause::fail("no route").failure(), Some(&"no route"));
    /// assert_eq!(Cause::<&str>::die("a bug").failure(), None);
    /// ```
    #[doc(alias = "failureOption")]
    pub fn failure(&self) -> Option<&E> {
        self.failures().next()
    }

    /// Every typed error.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let cause = Effect::<(), _>::fail("primary down")
    ///     .race(Effect::fail("replica down"))
    ///     .sandbox()
    ///     .await
    ///     .unwrap_err();
    /// assert_eq!(Vec::from_iter(cause.failures()), [&"primary down", &"replica down"]);
    /// # });
    /// ```
    pub fn failures(&self) -> impl Iterator<Item = &E> {
        self.reasons().iter().filter_map(|reason| match reason {
            Reason::Fail(error) => Some(error),
            _ => None,
        })
    }

    /// The first typed error, as a typed handler would get it.
    ///
    /// ```
    /// use fibrant::Cause;
    ///
    /// assert_eq!(Cause::fail("no route").into_failure(), Ok("no route"));
    /// assert!(Cause::fail("no route").then(Cause::die("a bug")).into_failure().is_err());
    /// ```
    ///
    /// # Errors
    /// Gives the cause back if it holds no typed error, or holds a defect as well.
    #[doc(alias = "failureOrCause")]
    pub fn into_failure(self) -> Result<E, Self> {
        if self.has_defect() || self.is_interrupted_only() {
            return Err(self);
        }
        let first = self.0.list.into_reasons().find_map(|reason| match reason {
            Reason::Fail(error) => Some(error),
            _ => None,
        });
        Ok(first.expect("what is neither a defect nor an interruption is a failure"))
    }

    /// The first defect.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let crash = Effect::<()>::sync(|| panic!("out of range"));
    /// let cause = Runtime::new()?.block_on(crash).unwrap_err();
    /// assert_eq!(cause.defect().unwrap().message(), "out of range");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias("is_panic", "dieOption"))]
    pub fn defect(&self) -> Option<&Defect> {
        self.reasons().iter().find_map(|reason| match reason {
            Reason::Die(defect) => Some(defect),
            _ => None,
        })
    }

    /// The first interruption.
    pub fn interruption(&self) -> Option<&Interruption> {
        self.reasons().iter().find_map(|reason| match reason {
            Reason::Interrupt(interruption) => Some(interruption),
            _ => None,
        })
    }

    /// Whether any reason is an interruption.
    pub fn is_interrupted(&self) -> bool {
        self.0.list.interruptions() > 0
    }

    /// Whether every reason is an interruption, so that nothing went wrong.
    ///
    /// ```
    /// use fibrant::Cause;
    ///
    /// let stopped = Cause::<&str>::interrupt();
    /// assert!(stopped.is_interrupted_only());
    ///
    /// let cleanup_failed = stopped.then(Cause::fail("not flushed"));
    /// assert!(cleanup_failed.is_interrupted() && !cleanup_failed.is_interrupted_only());
    /// ```
    #[doc(alias = "is_cancelled")]
    pub fn is_interrupted_only(&self) -> bool {
        self.0.list.interruptions() == self.reasons().len()
    }

    /// The fiber that failed, then up to 16 of its ancestors, nearest first.
    ///
    /// It is empty until the failure leaves a fiber or a [`named`](crate::Effect::named) region, and
    /// for a plain interruption. Of several reasons, it is that of the first that has one. A printed
    /// cause shows them all.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let mailer = Effect::<(), _>::fail("no route").named("mailer");
    /// let cause = Runtime::new()?.block_on(mailer).unwrap_err();
    /// assert_eq!(cause.trace().next().unwrap().name(), Some("mailer"));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn trace(&self) -> impl Iterator<Item = &ForkPoint> {
        self.0.traces.iter().flatten().take(1).flat_map(Lineage::points)
    }

    /// This cause's reasons followed by those of `later`.
    #[must_use]
    pub fn then(mut self, later: Self) -> Self {
        let Contents { list, traces } = *later.0;
        self.0.list.append(list);
        self.0.traces.append(traces);
        self
    }

    /// Converts each typed error.
    ///
    /// ```
    /// use fibrant::Cause;
    ///
    /// assert_eq!(
    ///     Cause::fail(404).map(|status| format!("HTTP {status}")).failure().unwrap(),
    ///     "HTTP 404"
    /// );
    /// ```
    pub fn map<E2>(self, mut f: impl FnMut(E) -> E2) -> Cause<E2> {
        let mapped = self.filter_map(|error| Some(Reason::Fail(f(error))));
        mapped.expect("no reason was removed")
    }

    /// Replaces or removes each typed error. `None` means that no reason is left.
    pub(crate) fn filter_map<E2>(
        self,
        mut f: impl FnMut(E) -> Option<Reason<E2>>,
    ) -> Option<Cause<E2>> {
        let Contents { list, traces: earlier } = *self.0;
        let (mut earlier, mut traces) = (earlier.iter(), TraceList::default());
        let reasons = list.into_reasons().filter_map(|reason| {
            let mapped = match reason {
                Reason::Fail(error) => f(error),
                Reason::Die(defect) => Some(Reason::Die(defect)),
                Reason::Interrupt(interruption) => return Some(Reason::Interrupt(interruption)),
            };
            let trace = earlier.next().flatten();
            if let Some(Reason::Fail(_) | Reason::Die(_)) = mapped {
                traces.push(trace);
            }
            mapped
        });
        let list: ReasonList<E2> = reasons.collect();
        (!list.as_slice().is_empty()).then(|| Cause(Box::new(Contents { list, traces })))
    }

    /// Removes the interruptions that `is_own` accepts. `None` means that no reason is left.
    pub(crate) fn without(mut self, is_own: impl Fn(&Interruption) -> bool) -> Option<Self> {
        self.0.list.remove_interruptions(is_own);
        (!self.reasons().is_empty()).then_some(self)
    }

    /// Adds `why`, unless the cause already tells of an interruption.
    pub(crate) fn interrupted_by(self, why: Interruption) -> Self {
        if self.is_interrupted() { self } else { self.then(why.into_cause()) }
    }

    /// `earlier`, if there is one, followed by this.
    pub(crate) fn after(self, earlier: Option<Self>) -> Self {
        match earlier {
            Some(earlier) => earlier.then(self),
            None => self,
        }
    }

    /// A copy with each typed error as its `Debug` text.
    pub(crate) fn described(&self) -> Cause<String>
    where
        E: std::fmt::Debug,
    {
        let reasons = self.reasons().iter().map(|reason| match reason {
            Reason::Fail(error) => Reason::Fail(format!("{error:?}")),
            Reason::Die(defect) => Reason::Die(defect.clone()),
            Reason::Interrupt(interruption) => Reason::Interrupt(*interruption),
        });
        Cause(Box::new(Contents { list: reasons.collect(), traces: self.0.traces.clone() }))
    }

    pub(crate) fn has_defect(&self) -> bool {
        self.0.list.defects() > 0
    }

    pub(crate) fn has_panic(&self) -> bool {
        self.reasons().iter().any(|reason| matches!(reason, Reason::Die(it) if it.is_panic()))
    }

    pub(crate) fn is_failures_only(&self) -> bool {
        !self.has_defect() && !self.is_interrupted()
    }

    /// Records where each failure and defect happened, unless that is known already.
    pub(crate) fn stamp(&mut self, trace: impl FnOnce() -> Lineage) {
        self.0.traces.fill(trace);
    }
}

impl Cause {
    /// Gives any error type to a cause that holds no typed error.
    pub fn widen<E>(self) -> Cause<E> {
        self.map(|never| match never {})
    }
}

impl<E> From<Reason<E>> for Cause<E> {
    fn from(reason: Reason<E>) -> Self {
        let traces = TraceList::unknown(usize::from(!matches!(reason, Reason::Interrupt(_))));
        Self(Box::new(Contents { list: ReasonList::of(reason), traces }))
    }
}

/// Causes are equal when their reasons are, wherever they arose.
impl<E: PartialEq> PartialEq for Cause<E> {
    fn eq(&self, other: &Self) -> bool {
        self.reasons() == other.reasons()
    }
}

impl<E: Eq> Eq for Cause<E> {}
