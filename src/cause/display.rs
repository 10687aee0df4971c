//! Printing a cause: a line for each reason, with its trace under it.

use std::error::Error;
use std::fmt::{self, Debug, Display, Formatter};

use super::{Cause, Lineage, Reason};

impl<E> Cause<E> {
    fn write(
        &self,
        f: &mut Formatter<'_>,
        error: fn(&E, &mut Formatter<'_>) -> fmt::Result,
    ) -> fmt::Result {
        let reasons = self.reasons();
        if reasons.len() > 1 {
            write!(f, "{} reasons:", reasons.len())?;
        }
        let mut traces = self.0.traces.iter();
        let traces = reasons.iter().map(|reason| match reason {
            Reason::Interrupt(_) => None,
            _ => traces.next().flatten(),
        });
        let mut traces = traces.peekable();
        for (index, reason) in reasons.iter().enumerate() {
            if reasons.len() > 1 {
                write!(f, "\n  {}. ", index + 1)?;
            }
            match reason {
                Reason::Fail(failure) => error(failure, f)?,
                Reason::Die(defect) => write!(f, "defect: {defect}")?,
                Reason::Interrupt(interruption) => write!(f, "{interruption}")?,
            }
            let Some(trace) = traces.next().flatten() else { continue };
            // Reasons in a row that have the same trace share one copy of it.
            let is_same = |next: &Lineage| next.points().eq(trace.points());
            if !traces.peek().copied().flatten().is_some_and(is_same) {
                for (index, point) in trace.points().enumerate() {
                    write!(f, "\n    {} {point}", if index == 0 { "in" } else { "from" })?;
                }
            }
        }
        Ok(())
    }
}

/// A failure is written with `{:#}`, in which form errors such as anyhow's include their sources.
impl<E: Display> Display for Cause<E> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.write(f, |error, f| write!(f, "{error:#}"))
    }
}

/// As readable as `Display`, since this is what `unwrap` and a failing `main` print.
impl<E: Debug> Debug for Cause<E> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.write(f, |error, f| write!(f, "failure: {error:?}"))
    }
}

impl<E: Debug + Display> Error for Cause<E> {}
