//! Keeping the attempts of one run apart.
//!
//! The server tries a run again as soon as it loses the connection. A masked or blocking step of the
//! earlier attempt may still be running then, and must not run beside itself.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use fibrant::{Effect, FiberHandle, Handle};

use crate::lock::lock;

/// For each invocation, the fibers of its attempts that have not ended. A fiber ends after its steps.
#[derive(Default)]
pub(super) struct Attempts(Arc<Mutex<HashMap<String, Vec<FiberHandle>>>>);

impl Attempts {
    /// Makes the current fiber the attempt of `invocation`, and waits for the earlier ones to end.
    pub(super) async fn replace(&self, invocation: &str, runtime: &Handle) {
        let current = FiberHandle::current().expect("an attempt is a fiber");
        let earlier = {
            let mut all = lock(&self.0);
            let attempts = all.entry(invocation.to_owned()).or_default();
            let earlier = attempts.clone();
            attempts.push(current.clone());
            earlier
        };
        let (all, invocation) = (Arc::clone(&self.0), invocation.to_owned());
        drop(runtime.spawn(Effect::infallible(async move {
            current.ended().await;
            let mut all = lock(&all);
            let attempts = all.get_mut(&invocation).expect("it holds this attempt");
            attempts.retain(|attempt| *attempt != current);
            if attempts.is_empty() {
                all.remove(&invocation);
            }
        })));
        // This side may not have noticed that their connections are lost.
        earlier.iter().for_each(FiberHandle::interrupt);
        for attempt in earlier {
            attempt.ended().await;
        }
    }
}
