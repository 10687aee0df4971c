//! Task-locals and spans, which are there only while their wrapper is polled.

use std::cell::RefCell;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tracing::span::{Attributes, Id, Record};
use tracing::{Dispatch, Event, Metadata, Span, Subscriber};

use super::ledger::Ledger;

tokio::task_local! {
    pub static TASK_LOCAL: u64;
}

thread_local! {
    static ENTERED: RefCell<Vec<u64>> = const { RefCell::new(Vec::new()) };
}

/// The innermost of each kind that the running code must see, where that is promised.
#[derive(Clone, Copy, Default)]
pub struct Wrappers {
    pub task_local: Option<u64>,
    pub span: Option<u64>,
}

impl Wrappers {
    pub fn check(self, ledger: &Ledger) {
        let sees_local = self.task_local.is_none_or(|id| TASK_LOCAL.try_get() == Ok(id));
        ledger.require(sees_local, "work ran outside its task-local");
        let is_entered = |id| ENTERED.with_borrow(|entered| entered.last() == Some(&id));
        ledger.require(self.span.is_none_or(is_entered), "work ran outside its span");
    }
}

pub fn next_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

pub fn new_span() -> Span {
    static SPANS: LazyLock<Dispatch> = LazyLock::new(|| Dispatch::new(Spans));
    tracing::dispatcher::with_default(&SPANS, || tracing::info_span!("part"))
}

/// Keeps only which spans are entered, so it adds nothing to the heap that the soak measures.
struct Spans;

impl Subscriber for Spans {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() == module_path!()
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(next_id())
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn event(&self, _: &Event<'_>) {}

    fn enter(&self, span: &Id) {
        ENTERED.with_borrow_mut(|entered| entered.push(span.into_u64()));
    }

    fn exit(&self, _: &Id) {
        ENTERED.with_borrow_mut(Vec::pop);
    }
}
