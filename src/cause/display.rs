//! Printing a cause: a line for each reason, then the trace.

use std::error::Error;
use std::fmt::{self, Debug, Display, Formatter};

use super::{Cause, Reason};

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
        for (index, reason) in reasons.iter().enumerate() {
            if reasons.len() > 1 {
                write!(f, "\n  {}. ", index + 1)?;
            }
            match reason {
                Reason::Fail(failure) => error(failure, f)?,
                Reason::Die(defect) => write!(f, "defect: {defect}")?,
                Reason::Interrupt(interruption) => write!(f, "{interruption}")?,
            }
        }
        for (index, point) in self.trace().enumerate() {
            write!(f, "\n    {} {point}", if index == 0 { "in" } else { "from" })?;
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
