//! The handlers. They are ordinary axum handlers that await an effect.

use std::sync::Arc;

use anyhow::Error;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};
use fibrant::Effect;
use tokio_util::sync::CancellationToken;

use super::database::Pool;
use super::supplier::Supplier;

pub const SCHEMA: &str = "CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY, items TEXT NOT NULL, total INTEGER)";

pub struct Shop {
    pool: Pool,
    supplier: Supplier,
    /// Each order in progress holds a clone.
    in_progress: Arc<()>,
}

impl Shop {
    pub fn new(pool: Pool, supplier: Supplier) -> Arc<Self> {
        Arc::new(Self { pool, supplier, in_progress: Arc::default() })
    }

    /// Once `stopping` is cancelled, orders in progress are rolled back and refused.
    pub fn routes(self: Arc<Self>, stopping: CancellationToken) -> Router {
        Router::new()
            .route("/orders", post(|shop, items| order(shop, items, stopping)))
            .route("/status", get(|shop: State<Arc<Self>>| async move { shop.status() }))
            .with_state(self)
    }

    pub fn status(&self) -> String {
        format!("handlers={} {}", Arc::strong_count(&self.in_progress) - 1, self.pool.status())
    }

    /// Between the two statements the row is half written: it has no total.
    fn place_order(&self, items: String) -> Effect<u32, Error> {
        let prices: Vec<_> =
            items.split_whitespace().map(|item| self.supplier.price(item)).collect();
        let transaction = self.pool.transaction(|session| async move {
            let insert = "INSERT INTO orders (items) VALUES (?) RETURNING id";
            let id: i64 =
                session.call(|db| db.query_row(insert, [items], |row| row.get(0))).await?;

            // The first to fail for good stops the others.
            let total = Effect::for_each_par_n(prices, 8, |price| price).await?.iter().sum();

            let update = "UPDATE orders SET total = ? WHERE id = ?";
            session.call(move |db| db.execute(update, (total, id))).await?;
            Ok(total)
        });
        let counted = Arc::clone(&self.in_progress);
        Effect::new(async move {
            let _counted = counted;
            transaction.await
        })
    }
}

/// When the client disconnects, axum drops this future. That interrupts the effect.
async fn order(
    State(shop): State<Arc<Shop>>,
    items: String,
    stopping: CancellationToken,
) -> (StatusCode, String) {
    match shop.place_order(items).until_cancelled(stopping).await {
        Ok(Some(total)) => (StatusCode::CREATED, total.to_string()),
        Ok(None) => (StatusCode::SERVICE_UNAVAILABLE, "shutting down".to_owned()),
        Err(error) => (StatusCode::BAD_GATEWAY, error.to_string()),
    }
}
