use std::future::pending;

use fibrant::sync::Watch;
use fibrant::{Effect, future, sleep};

use super::MILLI;

/// A transcript that can be waited for. Clones share it.
#[derive(Clone)]
pub struct Events(Watch<Vec<String>>);

impl Events {
    pub fn new() -> Self {
        Self(Watch::new(Vec::new()))
    }

    pub fn push(&self, event: impl Into<String>) {
        self.0.update(|events| events.push(event.into()));
    }

    /// Has to wait before it records `event`, as real cleanup does.
    pub async fn push_later(self, event: impl Into<String>) {
        sleep(MILLI).await;
        self.push(event);
    }

    /// Records "entered", and never ends. Its borrowed cleanup records "cleaned up".
    pub async fn hang<T>(self) -> T {
        let work = async {
            self.push("entered");
            pending().await
        };
        future::ensuring(work, self.clone().push_later("cleaned up")).await
    }

    /// Never ends. Its finalizer records `event`.
    pub fn when_stopped(&self, event: &'static str) -> Effect<()> {
        Effect::never().ensuring(Effect::infallible(self.clone().push_later(event)))
    }

    pub async fn wait_for(&self, event: &str) {
        self.wait_for_count(event, 1).await;
    }

    pub async fn wait_for_count(&self, event: &str, count: usize) {
        self.0.subscribe().wait_for(|events| count_of(events, event) >= count).await;
    }

    pub fn count(&self, event: &str) -> usize {
        self.0.with(|events| count_of(events, event))
    }

    pub fn all(&self) -> Vec<String> {
        self.0.get()
    }
}

fn count_of(events: &[String], event: &str) -> usize {
    events.iter().filter(|recorded| *recorded == event).count()
}
