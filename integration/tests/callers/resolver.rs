//! A resolver for reqwest that awaits an effect, and finds every name on loopback.

use std::net::{Ipv4Addr, SocketAddr};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fibrant::Effect;
use fibrant::sync::Latch;
use futures::FutureExt;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};

use crate::support::{Log, yield_times};
use crate::tally::Tally;

/// The name `stuck.test` is never found.
#[derive(Clone)]
pub struct Resolver {
    pub lookups: Tally,
    /// The fiber that each lookup forks.
    pub queries: Tally,
    /// While this is set, new queries wait for the gate.
    pub is_gated: Arc<AtomicBool>,
    pub gate: Latch,
    /// Nobody else would see a panic in a connection that reqwest finishes in the background.
    pub panics: Log,
}

impl Resolver {
    pub fn new() -> Self {
        let (lookups, queries, is_gated, panics) = Default::default();
        Self { lookups, queries, is_gated, gate: Latch::new(1), panics }
    }

    pub fn client(&self) -> reqwest::Client {
        reqwest::Client::builder().no_proxy().dns_resolver(self.clone()).build().unwrap()
    }

    fn look_up(&self, name: &str) -> Effect<SocketAddr> {
        let gate = self.is_gated.load(SeqCst).then(|| self.gate.clone());
        let (is_stuck, turns) = (name == "stuck.test", self.lookups.now().started as u64 % 32);
        let query = self.queries.count(Effect::from_future(async move {
            if is_stuck {
                std::future::pending().await
            }
            if let Some(gate) = gate {
                gate.wait().await;
            }
            yield_times(turns).await;
            (Ipv4Addr::LOCALHOST, 0).into()
        }));
        self.lookups.count(Effect::suspend(|| query.fork().flat_map(|query| query.join())))
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let (lookup, panics) = (self.look_up(name.as_str()).into_future(), self.panics.clone());
        Box::pin(AssertUnwindSafe(lookup).catch_unwind().map(move |found| match found {
            Ok(Ok(address)) => Ok(Box::new(std::iter::once(address)) as Addrs),
            Err(panic) => {
                let message = panic.downcast_ref::<String>().cloned().unwrap_or_default();
                // That is how a background task ends if its lookup was interrupted on the way there.
                if !message.contains("with the block that polled it last") {
                    panics.push(message);
                }
                std::panic::resume_unwind(panic)
            }
        }))
    }
}
