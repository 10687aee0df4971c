//! An axum service whose handler calls a supplier from inside a SQLite transaction.
//!
//! If the client goes away or the process is told to stop, async cleanup rolls the transaction back.
//!
//! ```sh
//! cargo run -p fibrant-integration --example http_service --features signal,tokio,tower -- shop.db
//! curl ADDRESS/orders -d 'tea biscuits'            # the order's total
//! curl ADDRESS/orders -d 'tea slow' --max-time 1   # curl gives up, and the order is rolled back
//! curl ADDRESS/status
//! ```

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, PoisonError};
use std::{io, net::SocketAddr, path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Context, Error, Result};
use axum::extract::{Path, State};
use axum::{Router, http::StatusCode, routing::get, routing::post};
use fibrant::sync::{Latch, Mutex};
use fibrant::{Effect, Pool, Runtime, Schedule, fork, future, host};
use futures::FutureExt;
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use rusqlite::Connection;
use tokio::net::TcpListener;

/// How long to wait for the supplier, and for a slow client at the exit.
const PATIENCE: Duration = Duration::from_secs(5);
const SETUP: &str = "PRAGMA journal_mode = WAL;
    CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY, items TEXT NOT NULL, total INTEGER)";

fn main() -> ExitCode {
    run(std::env::args_os().nth(1).unwrap_or("shop.db".into()).into())
}

/// Runs until Ctrl-C or SIGTERM.
pub(crate) fn run(database: PathBuf) -> ExitCode {
    let runtime = Runtime::builder().enable_tokio().build().expect("threads can be started");
    runtime.run_main(async move {
        let supplier = TcpListener::bind("127.0.0.1:0").await?;
        let shop = Shop::new(database, supplier.local_addr()?, PATIENCE)?;
        // A child ends with its parent, so this outlasts the shop's own shutdown.
        fork(serve_http(supplier, Router::new().route("/prices/{item}", get(poor_supplier))));

        let listener = TcpListener::bind("127.0.0.1:0").await?;
        println!("listening on {}", listener.local_addr()?);
        Arc::clone(&shop).serve(listener).await?;
        println!("stopped with {}", shop.status());
        anyhow::Ok(())
    })
}

async fn serve_http(listener: TcpListener, routes: Router) -> io::Result<()> {
    let connect = |(socket, _)| {
        let service = TowerToHyperService::new(routes.clone());
        let connection = http1::Builder::new().serve_connection(TokioIo::new(socket), service);
        host::graceful(connection, PATIENCE, |it| it.graceful_shutdown()).map(drop)
    };
    host::serve(|| listener.accept(), connect).await
}

/// Behind `FiberLayer`, its methods borrow all the way down.
pub(crate) struct Shop {
    pool: Pool<Session, Error>,
    /// SQLite has one writer at a time. The others wait here, where they can be interrupted.
    writer: Mutex<()>,
    client: reqwest::Client,
    supplier: SocketAddr,
    patience: Duration,
    /// Once it opens, orders in progress are rolled back and refused.
    stopping: Latch,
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
        let pool = Pool::builder(4, move || Session::open(path.clone()), Session::close).build();
        let (client, stopping) = (reqwest::Client::builder().no_proxy().build()?, Latch::new(1));
        let (writer, in_progress, rollbacks) = Default::default();
        Ok(Self { pool, writer, client, supplier, patience, stopping, in_progress, rollbacks }
            .into())
    }

    /// Serves until it is interrupted, and returns once every connection to the database is closed.
    pub(crate) async fn serve(self: Arc<Self>, listener: TcpListener) -> io::Result<()> {
        let routes = Router::new()
            .route("/orders", post(order))
            .route("/status", get(async |shop: State<Arc<Self>>| shop.status()))
            .layer(host::FiberLayer::new());
        let stop = future::interrupted().map(|()| self.stopping.count_down());
        let serving = future::until(stop, serve_http(listener, routes.with_state(self.clone())));
        future::uninterruptible(future::ensuring(serving, self.pool.close()))
            .await
            .unwrap_or(Ok(()))
    }

    /// `idle` counts the connections that no order holds, whether they have been opened or not.
    fn status(&self) -> String {
        let (handlers, pool) = (Arc::strong_count(&self.in_progress) - 1, self.pool.counts());
        let (idle, rollbacks) = (pool.size - pool.in_use, self.rollbacks.load(Relaxed));
        format!("handlers={handlers} idle={idle} rollbacks={rollbacks}")
    }

    async fn place_order(&self, items: &str) -> Result<u32> {
        let _counted = Arc::clone(&self.in_progress);
        let _turn = self.writer.lock().await;
        let session = self.pool.get().await?;
        let roll_back = async |_| {
            if !session.call(|db| Ok(db.is_autocommit())).await? {
                session.call(|db| db.execute_batch("ROLLBACK")).await?;
                self.rollbacks.fetch_add(1, Relaxed);
            }
            Ok(())
        };
        future::settle(self.write_order(&session, items)).await.finally(roll_back).await
    }

    /// Between the insert and the update, the row is half written: it has no total.
    async fn write_order(&self, session: &Session, items: &str) -> Result<u32> {
        session.call(|db| db.execute_batch("BEGIN IMMEDIATE")).await?;
        let (insert, row) = ("INSERT INTO orders (items) VALUES (?)", [items.to_owned()]);
        let id = session.call(|db| db.prepare(insert)?.insert(row)).await?;
        // The first to fail for good stops the others.
        let prices = future::for_each_n(items.split_whitespace(), 8, |item| self.price(item));
        let total = prices.await?.iter().sum();
        let update = "UPDATE orders SET total = ? WHERE id = ?";
        session.call(move |db| db.execute(update, (total, id))).await?;
        session.call(|db| db.execute_batch("COMMIT")).await?;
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
}

/// When the client disconnects, the layer interrupts this.
async fn order(State(shop): State<Arc<Shop>>, items: String) -> (StatusCode, String) {
    match future::until(shop.stopping.wait(), shop.place_order(&items)).await {
        Some(Ok(total)) => (StatusCode::CREATED, total.to_string()),
        Some(Err(error)) => (StatusCode::BAD_GATEWAY, error.to_string()),
        None => (StatusCode::SERVICE_UNAVAILABLE, "shutting down".to_owned()),
    }
}

/// SQLite blocks, so every use of a connection goes to the blocking pool.
struct Session(Arc<std::sync::Mutex<Connection>>);

impl Session {
    fn open(path: PathBuf) -> Effect<Self, Error> {
        Effect::blocking(|_| {
            let connection = Connection::open(path)?;
            connection.execute_batch(SETUP)?;
            Ok(Self(Arc::new(connection.into())))
        })
    }

    fn close(self) -> Effect<()> {
        Effect::blocking(|_| {
            drop(self);
            Ok(())
        })
    }

    fn call<A: Send + 'static>(
        &self,
        f: impl FnOnce(&Connection) -> rusqlite::Result<A> + Send + 'static,
    ) -> Effect<A, Error> {
        let db = Arc::clone(&self.0);
        // A call that panicked must not keep the rollback from running.
        Effect::blocking(move |_| Ok(f(&db.lock().unwrap_or_else(PoisonError::into_inner))?))
    }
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
