//! The upstream service that knows prices, and its client.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use fibrant::{Schedule, future};

pub struct Supplier {
    client: reqwest::Client,
    address: SocketAddr,
    patience: Duration,
}

impl Supplier {
    pub fn new(address: SocketAddr, patience: Duration) -> reqwest::Result<Self> {
        Ok(Self { client: reqwest::Client::builder().no_proxy().build()?, address, patience })
    }

    /// Asks up to four times, and gives each attempt its own time limit.
    pub async fn price(&self, item: &str) -> Result<u32> {
        let url = format!("http://{}/prices/{item}", self.address);
        let ask = || async {
            let answer =
                async { self.client.get(&url).send().await?.error_for_status()?.text().await };
            let answer = future::timeout(self.patience, answer).await;
            Ok(answer.context("the supplier did not answer")??.parse()?)
        };
        Schedule::exponential(Duration::from_millis(5)).jittered().max_attempts(4).retry(ask).await
    }
}

/// A poor supplier: its first two answers are errors, and it never finds the price of `slow`.
pub fn unreliable() -> Router {
    async fn price(
        State(requests): State<Arc<AtomicU32>>,
        Path(item): Path<String>,
    ) -> Result<String, StatusCode> {
        if requests.fetch_add(1, Ordering::Relaxed) < 2 {
            return Err(StatusCode::SERVICE_UNAVAILABLE);
        }
        if item == "slow" {
            std::future::pending::<()>().await;
        }
        Ok(item.len().to_string())
    }
    Router::new().route("/prices/{item}", get(price)).with_state(Arc::default())
}
