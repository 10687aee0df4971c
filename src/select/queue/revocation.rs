//! For the loom models: stands for the drop of an effect, without a fiber to run it.

use std::cell::RefCell;
use std::sync::Arc;
use std::task::Poll;

use crate::support::modelling::poll_once;
use crate::support::shim::atomic::{AtomicBool, Ordering};

loom::thread_local! {
    static CURRENT: RefCell<Option<Revocation>> = RefCell::new(None);
}

#[derive(Clone, Default)]
pub(crate) struct Revocation(Arc<AtomicBool>);

impl Revocation {
    /// Polls `future` as a part of the effect that this stands for.
    pub(crate) fn poll<F: Future + Unpin>(&self, future: &mut F) -> Poll<F::Output> {
        CURRENT.with(|current| current.replace(Some(self.clone())));
        let poll = poll_once(future);
        CURRENT.with(RefCell::take);
        poll
    }

    pub(crate) fn set(&self) {
        self.0.store(true, Ordering::Release);
    }

    pub(super) fn is_set(&self) -> bool {
        self.0.load(Ordering::Acquire)
    }

    pub(super) fn current() -> Option<Self> {
        CURRENT.with(|current| current.borrow().clone())
    }
}
