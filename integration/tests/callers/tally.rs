//! Counting work that must be cleaned up, and waiting on those counts.

use std::sync::Arc;

use fibrant::Effect;
use tokio::sync::watch;

use crate::support::yield_times;

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub started: usize,
    pub succeeded: usize,
    pub cleaned: usize,
}

/// Clones share it.
#[derive(Clone, Default)]
pub struct Tally(Arc<watch::Sender<Counts>>);

impl Tally {
    /// Counts `work`, and gives it a finalizer that has to wait.
    pub fn count<A: Send + 'static>(&self, work: Effect<A>) -> Effect<A> {
        let [start, success, end] = [(); 3].map(|()| Arc::clone(&self.0));
        Effect::acquire_release(
            Effect::sync(move || start.send_modify(|counts| counts.started += 1)),
            move |_| {
                work.map(move |value| {
                    success.send_modify(|counts| counts.succeeded += 1);
                    value
                })
            },
            move |(), _| {
                Effect::from_future(async move {
                    yield_times(3).await;
                    end.send_modify(|counts| counts.cleaned += 1);
                })
            },
        )
    }

    pub fn now(&self) -> Counts {
        *self.0.borrow()
    }

    pub async fn wait_for(&self, condition: impl FnMut(&Counts) -> bool) -> Counts {
        *self.0.subscribe().wait_for(condition).await.unwrap()
    }

    pub async fn all_cleaned(&self) -> Counts {
        self.wait_for(|counts| counts.cleaned == counts.started).await
    }
}
