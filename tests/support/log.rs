use std::sync::{Arc, Mutex};

use fibrant::{Effect, yield_now};

use super::yield_until;

/// A transcript of events. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct Log(Arc<Mutex<Vec<String>>>);

impl Log {
    /// Records `event`.
    pub fn push(&self, event: impl Into<String>) {
        self.0.lock().unwrap().push(event.into());
    }

    /// An effect that records `event`.
    pub fn note(&self, event: impl Into<String>) -> Effect<()> {
        let (log, event) = (self.clone(), event.into());
        Effect::sync(move || log.push(event))
    }

    /// An effect that has to wait before it records `event`, as real cleanup does.
    pub fn note_later(&self, event: impl Into<String>) -> Effect<()> {
        let note = self.note(event);
        Effect::from_future(yield_now()).flat_map(|()| note)
    }

    /// A value that records `event` when it is dropped.
    pub fn on_drop(&self, event: &str) -> impl Send + Sync + use<> {
        struct Guard(Log, String);
        impl Drop for Guard {
            fn drop(&mut self) {
                self.0.push(&self.1);
            }
        }
        Guard(self.clone(), event.into())
    }

    /// Whether `event` has been recorded.
    pub fn has(&self, event: &str) -> bool {
        self.0.lock().unwrap().iter().any(|recorded| recorded == event)
    }

    /// Yields until `event` has been recorded.
    pub async fn wait_for(&self, event: &str) {
        yield_until(|| self.has(event)).await;
    }

    /// The events so far, which are then forgotten.
    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}
