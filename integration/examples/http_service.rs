//! A shop on axum and sqlx that loses nothing when a client leaves or the process is told to stop.
//!
//! - An order calls a supplier from inside a SQLite transaction, which async cleanup rolls back.
//! - An event stream keeps a row in the database for as long as its client listens.
//! - A background worker takes the till to the bank, and does so once more at the end.
//!
//! ```sh
//! cargo run -p fibrant-integration --example http_service --features signal,tokio -- shop.db
//! curl ADDRESS/sales &                             # an event for each sale
//! curl ADDRESS/orders -d 'tea biscuits'            # the order's total
//! curl ADDRESS/orders -d 'tea slow' --max-time 1   # curl gives up, and the order is rolled back
//! curl ADDRESS/status
//! ```

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::{net::SocketAddr, path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Context, Error, Result};
use axum::extract::{Path, State};
use axum::response::{IntoResponse, Sse, sse::Event};
use axum::{Router, http::StatusCode, routing::get, routing::post};
use fibrant::stream::from_producer;
use fibrant::sync::{Mutex, Watch};
use fibrant::{Effect, Outcome, Pool, Runtime, Schedule, fork, future, sleep};
use fibrant_http::{Server, stopping};
use futures::{FutureExt, StreamExt, TryFutureExt};
use sqlx::query::Query;
use sqlx::sqlite::{SqliteArguments, SqliteConnectOptions};
use sqlx::{Connection, Executor, Sqlite, SqliteConnection, query};
use tokio::net::TcpListener;

/// How long to wait for the supplier.
const PATIENCE: Duration = Duration::from_secs(5);
/// How long to wait for a slow client at the exit.
pub(crate) const GRACE: Duration = Duration::from_millis(500);
const SALES_PER_DEPOSIT: u32 = 10;

/// The amounts in `entries` always add up to zero.
const SETUP: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY, items TEXT NOT NULL, total INTEGER);
    CREATE TABLE IF NOT EXISTS entries (account TEXT NOT NULL, amount INTEGER NOT NULL);
    CREATE TABLE IF NOT EXISTS listeners (id INTEGER PRIMARY KEY)";
const ENTER: &str = "INSERT INTO entries VALUES (?, ?)";
const DEPOSIT: &str =
    "WITH till AS (SELECT sum(amount) AS cash FROM entries WHERE account = 'till')
    INSERT INTO entries SELECT 'till', -cash FROM till WHERE cash
    UNION ALL SELECT 'bank', cash FROM till WHERE cash";

fn main() -> ExitCode {
    run(std::env::args_os().nth(1).unwrap_or("shop.db".into()).into())
}

/// Runs until Ctrl-C or SIGTERM.
pub(crate) fn run(database: PathBuf) -> ExitCode {
    let runtime = Runtime::builder().enable_tokio().build().expect("threads can be started");
    runtime.run_main(async move {
        let supplier = TcpListener::bind("127.0.0.1:0").await?;
        let shop = Shop::new(database, supplier.local_addr()?, PATIENCE)?;
        // A child ends with its parent, so this outlasts the shop's own stop.
        let prices = Router::new().route("/prices/{item}", get(poor_supplier));
        fork(fibrant_http::serve(supplier, prices));

        let listener = TcpListener::bind("127.0.0.1:0").await?;
        println!("listening on {}", listener.local_addr()?);
        Arc::clone(&shop).serve(listener).await?;
        println!("stopped with {}", shop.status());
        anyhow::Ok(())
    })
}

/// Each request is a fiber, so these methods can borrow all the way down.
pub(crate) struct Shop {
    pool: Pool<SqliteConnection, Error>,
    /// SQLite has one writer at a time. The others wait here, where they can be interrupted.
    writer: Mutex<()>,
    client: reqwest::Client,
    supplier: SocketAddr,
    patience: Duration,
    /// The number of orders that have been committed.
    sales: Watch<u32>,
    /// Each order in progress holds a clone.
    in_progress: Arc<()>,
    rollbacks: AtomicU32,
}

impl Shop {
    pub(crate) fn new(
        path: PathBuf,
        supplier: SocketAddr,
        patience: Duration,
    ) -> Result<Arc<Self>> {
        let close = |it: SqliteConnection| Effect::new(it.close()).or_die();
        let pool = Pool::builder(4, move || open(path.clone()), close)
            .reset(|it| it.ping().map(|answer| answer.is_ok()).boxed())
            .build();
        let (client, sales) = (reqwest::Client::builder().no_proxy().build()?, Watch::new(0));
        let (writer, in_progress, rollbacks) = Default::default();
        Ok(Self { pool, writer, client, supplier, patience, sales, in_progress, rollbacks }.into())
    }

    /// Serves until it is interrupted. Then the server stops, the worker ends and the pool closes.
    pub(crate) async fn serve(self: Arc<Self>, listener: TcpListener) -> Result<()> {
        let routes = Router::new()
            .route("/orders", post(order))
            .route("/sales", get(sales))
            .route("/status", get(async |shop: State<Arc<Self>>| shop.status()))
            .with_state(Arc::clone(&self));
        // Under the mask, the interruption reaches only `until`. So SIGTERM ends the program with success.
        let server = Server::new(listener, routes).grace(GRACE).until(future::interrupted());
        let work = future::race_first(server.run().err_into(), self.make_deposits());
        future::uninterruptible(future::ensuring(work, self.pool.close())).await
    }

    /// `idle` counts the connections that nothing holds, whether they have been opened or not.
    fn status(&self) -> String {
        let (handlers, pool) = (Arc::strong_count(&self.in_progress) - 1, self.pool.counts());
        let (idle, rollbacks) = (pool.size - pool.in_use, self.rollbacks.load(Relaxed));
        format!("handlers={handlers} idle={idle} rollbacks={rollbacks}")
    }

    async fn place_order(&self, items: &str) -> Result<u32> {
        let _counted = Arc::clone(&self.in_progress);
        let _turn = self.writer.lock().await;
        let mut connection = self.pool.get().await?;
        let mut tx = future::uninterruptible(connection.begin_with("BEGIN IMMEDIATE")).await?;
        let settled = future::settle(self.write_order(&mut tx, items)).await;
        let end = |outcome| async move {
            if outcome == Outcome::Succeeded {
                tx.commit().await?;
                self.sales.update(|count| *count += 1);
            } else {
                tx.rollback().await?;
                self.rollbacks.fetch_add(1, Relaxed);
            }
            Ok(())
        };
        settled.finally(end).await
    }

    /// Until its last statement, the row has no total or the books do not balance.
    async fn write_order(&self, db: &mut SqliteConnection, items: &str) -> Result<u32> {
        let row = db.execute(query("INSERT INTO orders (items) VALUES (?)").bind(items)).await?;
        // The first to fail for good stops the others.
        let prices = future::for_each_n(items.split_whitespace(), 8, |item| self.price(item));
        let total: u32 = prices.await?.iter().sum();
        let update = query("UPDATE orders SET total = ? WHERE id = ?");
        db.execute(update.bind(total).bind(row.last_insert_rowid())).await?;
        db.execute(query(ENTER).bind("sales").bind(-i64::from(total))).await?;
        db.execute(query(ENTER).bind("till").bind(total)).await?;
        Ok(total)
    }

    /// Asks up to four times, and gives each attempt its own time limit.
    async fn price(&self, item: &str) -> Result<u32> {
        let url = format!("http://{}/prices/{item}", self.supplier);
        let ask = || async {
            let text =
                async { self.client.get(&url).send().await?.error_for_status()?.text().await };
            let text = future::timeout(self.patience, text).await;
            Ok(text.context("the supplier did not answer")??.parse()?)
        };
        Schedule::exponential(Duration::from_millis(5)).jittered().max_attempts(4).retry(ask).await
    }

    /// The background worker. However it ends, it leaves the till empty.
    async fn make_deposits(&self) -> Result<()> {
        let deposit = || self.write(query(DEPOSIT)).map_ok(drop);
        let now_and_then = async {
            let (mut sales, mut due) = (self.sales.subscribe(), SALES_PER_DEPOSIT);
            while let Some(count) = sales.wait_for(move |count| *count >= due).await {
                deposit().await?;
                due = count + SALES_PER_DEPOSIT;
            }
            Ok(())
        };
        future::settle(now_and_then).await.finally(|_| deposit()).await
    }

    /// Runs one statement, and gives the id of any row that it added.
    async fn write(&self, statement: Query<'_, Sqlite, SqliteArguments>) -> Result<i64> {
        let _turn = self.writer.lock().await;
        let mut connection = self.pool.get().await?;
        // SQLite would finish it anyway, and the caller must learn that it did.
        let done = future::uninterruptible(statement.execute(&mut *connection)).await?;
        Ok(done.last_insert_rowid())
    }
}

async fn open(path: PathBuf) -> Result<SqliteConnection> {
    let options = SqliteConnectOptions::new().filename(path).create_if_missing(true);
    // Masked, so that a connection is never dropped half open, with no one to wait for its close.
    future::uninterruptible(async {
        let mut connection = SqliteConnection::connect_with(&options).await?;
        connection.execute(SETUP).await?;
        Ok(connection)
    })
    .await
}

/// When the client disconnects, the server interrupts this. When the server stops, an order has half the
/// grace to finish, which leaves time to tell its client why it failed.
async fn order(State(shop): State<Arc<Shop>>, items: String) -> (StatusCode, String) {
    let too_late = stopping().then(|()| sleep(GRACE / 2));
    match future::until(too_late, shop.place_order(&items)).await {
        Some(Ok(total)) => (StatusCode::CREATED, total.to_string()),
        Some(Err(error)) => (StatusCode::BAD_GATEWAY, error.to_string()),
        None => (StatusCode::SERVICE_UNAVAILABLE, "shutting down".to_owned()),
    }
}

/// Sends the number of sales whenever it changes, until the client leaves or the server stops.
async fn sales(State(shop): State<Arc<Shop>>) -> impl IntoResponse {
    let events = from_producer(1, async move |out| {
        let id = shop.write(query("INSERT INTO listeners DEFAULT VALUES")).await?;
        let send_counts = async {
            let mut counts = shop.sales.subscribe();
            counts.mark_changed();
            while let Some(count) = counts.changed().await {
                out.emit(Event::default().data(count.to_string())).await;
            }
            anyhow::Ok(())
        };
        let sign_off = |_| shop.write(query("DELETE FROM listeners WHERE id = ?").bind(id));
        future::settle(send_counts).await.finally(|it| sign_off(it).map_ok(drop)).await
    });
    Sse::new(events.take_until(stopping()))
}

/// Its first two answers are errors, and it never finds the price of `slow`.
async fn poor_supplier(Path(item): Path<String>) -> Result<String, StatusCode> {
    static REQUESTS: AtomicU32 = AtomicU32::new(0);
    match (REQUESTS.fetch_add(1, Relaxed), item.as_str()) {
        (0 | 1, _) => Err(StatusCode::SERVICE_UNAVAILABLE),
        (_, "slow") => std::future::pending().await,
        _ => Ok(item.len().to_string()),
    }
}
