//! What the loom models share.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

/// Checks `f` under every schedule that has at most three preemptions.
pub(crate) fn model(f: impl Fn() + Send + Sync + 'static) {
    model_within(3, f);
}

/// For a model with too many schedules for [`model`]. `LOOM_MAX_PREEMPTIONS` overrides the bound.
pub(crate) fn model_within(preemptions: usize, f: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.check(f);
}

pub(crate) fn poll_once<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(Waker::noop()))
}
