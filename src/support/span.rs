//! The `tracing` feature, and its absence, behind one face.

pub(crate) use backend::{Entered, Span, current, enter, exit, hidden, log_error};

/// Stderr may be closed, and the caller may be a destructor.
fn print(message: &dyn std::fmt::Display) {
    super::unwind::contain(|| eprintln!("fibrant: {message}"));
}

#[cfg(feature = "tracing")]
mod backend {
    pub(crate) use tracing::Span;
    pub(crate) use tracing::span::EnteredSpan as Entered;

    scoped_tls::scoped_thread_local!(static HIDDEN: ());

    #[inline]
    pub(crate) fn current() -> Option<Span> {
        Some(Span::current()).filter(|span| !span.is_none() && !HIDDEN.is_set())
    }

    /// Keeps the fibers that `f` starts out of the current span. Tracing has no way to leave one.
    pub(crate) fn hidden<R>(f: impl FnOnce() -> R) -> R {
        HIDDEN.set(&(), f)
    }

    pub(crate) fn enter(span: Span) -> Entered {
        span.entered()
    }

    pub(crate) fn exit(entered: Entered) {
        drop(entered);
    }

    /// Makes an event of `message`, or prints it if no subscriber would take one.
    pub(crate) fn log_error(message: &dyn std::fmt::Display) {
        if tracing::event_enabled!(target: "fibrant", tracing::Level::ERROR) {
            tracing::error!(target: "fibrant", "{message}");
        } else {
            super::print(message);
        }
    }
}

#[cfg(not(feature = "tracing"))]
mod backend {
    #[derive(Clone)]
    pub(crate) enum Span {}

    pub(crate) type Entered = Span;

    #[inline]
    pub(crate) fn current() -> Option<Span> {
        None
    }

    pub(crate) fn hidden<R>(f: impl FnOnce() -> R) -> R {
        f()
    }

    pub(crate) fn enter(span: Span) -> Entered {
        span
    }

    pub(crate) fn exit(_: Entered) {}

    pub(crate) fn log_error(message: &dyn std::fmt::Display) {
        super::print(message);
    }
}
