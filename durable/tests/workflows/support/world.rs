use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

use fibrant::Effect;
use fibrant_durable::Durable;

/// What is outside a workflow: a log that steps write to, and that tests and steps can wait on.
#[derive(Clone, Default)]
pub struct World(Arc<Mutex<(Vec<String>, Vec<Waker>)>>);

impl World {
    pub fn note(&self, line: impl Into<String>) {
        let mut state = self.0.lock().unwrap();
        state.0.push(line.into());
        let wakers = std::mem::take(&mut state.1);
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }

    pub fn lines(&self) -> Vec<String> {
        self.0.lock().unwrap().0.clone()
    }

    pub fn count(&self, line: &str) -> usize {
        self.lines().iter().filter(|noted| *noted == line).count()
    }

    /// The lines that start with `prefix`, without it.
    pub fn after(&self, prefix: &str) -> Vec<String> {
        self.lines().iter().filter_map(|line| Some(line.strip_prefix(prefix)?.to_owned())).collect()
    }

    pub async fn until(&self, condition: impl Fn(&[String]) -> bool) {
        poll_fn(|cx| {
            let mut state = self.0.lock().unwrap();
            if condition(&state.0) {
                return Poll::Ready(());
            }
            state.1.push(cx.waker().clone());
            Poll::Pending
        })
        .await;
    }

    pub async fn wait(&self, line: &str) {
        self.until(|lines| lines.iter().any(|noted| noted == line)).await;
    }

    /// A step that notes its name.
    pub fn step(&self, durable: &Durable, name: impl Into<String>) -> Effect<(), String> {
        let (world, name) = (self.clone(), name.into());
        durable.step(name.clone(), Effect::sync(move || world.note(name)))
    }

    /// The body of a step that notes `name`, and then waits until the test notes `NAME may end`.
    pub fn held(&self, name: &'static str) -> Effect<(), String> {
        let world = self.clone();
        Effect::from_future(async move {
            world.note(name);
            world.wait(&format!("{name} may end")).await;
        })
    }
}
