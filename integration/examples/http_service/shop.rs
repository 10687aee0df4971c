//! The handlers. Behind `FiberLayer`, they borrow all the way down.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Error, Result};
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};
use fibrant::host::FiberLayer;
use fibrant::sync::{Latch, Mutex};
use fibrant::{Pool, future};

use super::database::{self, Session};
use super::supplier::Supplier;

pub struct Shop {
    pub pool: Pool<Session, Error>,
    /// Once it opens, orders in progress are rolled back and refused.
    pub stopping: Latch,
    supplier: Supplier,
    /// SQLite has one writer at a time. The others wait here, where they can be interrupted.
    writer: Mutex<()>,
    /// Each order in progress holds a clone.
    in_progress: Arc<()>,
    rollbacks: AtomicU64,
}

impl Shop {
    pub fn new(database: PathBuf, supplier: Supplier) -> Arc<Self> {
        let (pool, stopping) = (database::pool(database), Latch::new(1));
        let (writer, in_progress, rollbacks) = Default::default();
        Arc::new(Self { pool, stopping, supplier, writer, in_progress, rollbacks })
    }

    pub fn routes(self: Arc<Self>) -> Router {
        Router::new()
            .route("/orders", post(order))
            .route("/status", get(|shop: State<Arc<Self>>| async move { shop.status() }))
            .layer(FiberLayer::new())
            .with_state(self)
    }

    /// `idle` counts the connections that no order holds, whether they have been opened or not.
    pub fn status(&self) -> String {
        let (handlers, pool) = (Arc::strong_count(&self.in_progress) - 1, self.pool.counts());
        let (idle, rollbacks) = (pool.size - pool.in_use, self.rollbacks.load(Ordering::Relaxed));
        format!("handlers={handlers} idle={idle} rollbacks={rollbacks}")
    }

    async fn place_order(&self, items: &str) -> Result<u32> {
        let _counted = Arc::clone(&self.in_progress);
        let _turn = self.writer.lock().await;
        let session = self.pool.get().await?;
        let roll_back_if_open = async {
            if session.is_in_transaction().await {
                session.call(|db| db.execute_batch("ROLLBACK")).await?;
                self.rollbacks.fetch_add(1, Ordering::Relaxed);
            }
            Ok(())
        };
        future::settle(self.write_order(&session, items)).await.finally(|_| roll_back_if_open).await
    }

    /// Between the insert and the update, the row is half written: it has no total.
    async fn write_order(&self, session: &Session, items: &str) -> Result<u32> {
        session.call(|db| db.execute_batch("BEGIN IMMEDIATE")).await?;
        let (insert, row) = ("INSERT INTO orders (items) VALUES (?)", [items.to_owned()]);
        let id = session.call(|db| db.prepare(insert)?.insert(row)).await?;

        // The first to fail for good stops the others.
        let prices = future::for_each_n(items.split_whitespace(), 8, |it| self.supplier.price(it));
        let total = prices.await?.iter().sum();

        let update = "UPDATE orders SET total = ? WHERE id = ?";
        session.call(move |db| db.execute(update, (total, id))).await?;
        session.call(|db| db.execute_batch("COMMIT")).await?;
        Ok(total)
    }
}

/// When the client disconnects, the layer interrupts this.
async fn order(State(shop): State<Arc<Shop>>, items: String) -> (StatusCode, String) {
    match future::until(shop.stopping.wait(), shop.place_order(&items)).await {
        Some(Ok(total)) => (StatusCode::CREATED, total.to_string()),
        Some(Err(error)) => (StatusCode::BAD_GATEWAY, error.to_string()),
        None => (StatusCode::SERVICE_UNAVAILABLE, "shutting down".to_owned()),
    }
}
