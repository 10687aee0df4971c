//! A bank on axum, the pool and a real PostgreSQL, whose clients leave at random moments.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::post;
use fibrant::host::FiberLayer;
use fibrant::sync::Latch;
use fibrant::{Effect, Outcome, Pool, Runtime, future};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio_postgres::{Client, Error, NoTls, SimpleQueryMessage, Transaction};

use crate::serve::listen;
use crate::support::{HOUR, Log, MILLI, watchdog};

const REQUESTS: i32 = 5_000;
const CLIENTS: usize = 32;
const CONNECTIONS: usize = 8;
const ACCOUNTS: i32 = 50;
/// The steps of a request, after any of which its client may leave.
const STEPS: usize = 6;

const SCHEMA: &str = "
    DROP TABLE IF EXISTS accounts, transfers;
    CREATE TABLE accounts AS SELECT id, 0 AS balance FROM generate_series(0, 49) AS id;
    CREATE TABLE transfers (id integer PRIMARY KEY, payer integer, payee integer)";
const WRONG_BALANCES: &str = "
    SELECT count(*) FROM accounts a WHERE balance <>
        (SELECT count(*) FROM transfers WHERE payee = a.id) -
        (SELECT count(*) FROM transfers WHERE payer = a.id)";
const SESSIONS: &str = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'bank'";

struct Connection {
    client: Client,
    driver: JoinHandle<Result<(), Error>>,
}

async fn connect(name: &str) -> Result<Connection, Error> {
    let server = std::env::var("FIBRANT_TEST_POSTGRES")
        .expect("FIBRANT_TEST_POSTGRES names no server; run this test with .ci/postgres");
    let config = format!("{server} application_name={name}");
    let (client, driver) = tokio_postgres::connect(&config, NoTls).await?;
    // A fiber would be interrupted by the shutdown, while rollbacks still need it.
    Ok(Connection { client, driver: tokio::spawn(driver) })
}

#[derive(Debug, Default)]
struct Counts {
    opened: AtomicUsize,
    closed: AtomicUsize,
    resets: AtomicUsize,
    left_in_transaction: AtomicUsize,
    begun: AtomicUsize,
    committed: AtomicUsize,
    rolled_back: AtomicUsize,
}

fn pool(counts: &Arc<Counts>) -> Pool<Connection, Error> {
    let [opens, closes, resets] = [(); 3].map(|()| Arc::clone(counts));
    let open = move || {
        let counts = Arc::clone(&opens);
        async move { connect("bank").await.inspect(|_| _ = counts.opened.fetch_add(1, SeqCst)) }
    };
    let close = move |Connection { client, driver }| {
        let counts = Arc::clone(&closes);
        Effect::from_future(async move {
            drop(client);
            driver.await.unwrap().unwrap();
            counts.closed.fetch_add(1, SeqCst);
        })
    };
    // It only looks. A `ROLLBACK` here would hide a handler that had skipped its own.
    let builder = Pool::builder(CONNECTIONS, open, close).reset(move |connection| {
        let counts = Arc::clone(&resets);
        Box::pin(async move {
            let answer = connection.client.simple_query("SELECT now() = statement_timestamp()");
            let is_clean = answer.await.into_iter().flatten().any(
                |message| matches!(message, SimpleQueryMessage::Row(row) if row.get(0) == Some("t")),
            );
            counts.left_in_transaction.fetch_add(usize::from(!is_clean), SeqCst);
            // Some are closed all the same, so that opening and closing go on under load too.
            counts.resets.fetch_add(1, SeqCst) % 16 != 0 && is_clean
        })
    });
    builder.build()
}

struct Bank {
    pool: Pool<Connection, Error>,
    counts: Arc<Counts>,
    next_id: AtomicI32,
    /// For each request, the steps that are left until its client leaves.
    patience: Mutex<HashMap<i32, Latch>>,
    acknowledged: Mutex<BTreeSet<i32>>,
}

impl Bank {
    fn step(&self, id: i32) {
        self.patience.lock().unwrap().get(&id).inspect(|steps| steps.count_down());
    }

    async fn transfer(&self, id: i32) -> anyhow::Result<()> {
        self.step(id);
        let mut connection = self.pool.get().await?;
        self.step(id);
        let transaction = future::uninterruptible(connection.client.transaction()).await?;
        self.counts.begun.fetch_add(1, SeqCst);
        let settled = future::settle(self.book(&transaction, id)).await;
        let finished = settled.finally(|outcome| async move {
            if outcome == Outcome::Succeeded {
                transaction.commit().await?;
                self.counts.committed.fetch_add(1, SeqCst);
            } else {
                transaction.rollback().await?;
                self.counts.rolled_back.fetch_add(1, SeqCst);
            }
            Ok(())
        });
        Ok(finished.await?)
    }

    async fn book(&self, transaction: &Transaction<'_>, id: i32) -> Result<(), Error> {
        self.step(id);
        let (payer, payee) = (id % ACCOUNTS, id / 7 % ACCOUNTS);
        let mut changes = [(payer, -1), (payee, 1)];
        // Rows are locked in one order, so that no two transfers wait for each other.
        changes.sort_unstable();
        for (account, change) in changes {
            let update = "UPDATE accounts SET balance = balance + $2 WHERE id = $1";
            transaction.execute(update, &[&account, &change]).await?;
            self.step(id);
        }
        transaction
            .execute("INSERT INTO transfers VALUES ($1, $2, $3)", &[&id, &payer, &payee])
            .await?;
        self.step(id);
        Ok(())
    }
}

async fn transfer(State(bank): State<Arc<Bank>>, Path(id): Path<i32>) -> (StatusCode, String) {
    match bank.transfer(id).await {
        Ok(()) => (StatusCode::OK, String::new()),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:?}")),
    }
}

/// Sends requests until their ids reach `end`, or the server has stopped.
async fn client(bank: Arc<Bank>, address: SocketAddr, end: i32, sent: Latch) {
    while let Ok(id) = bank.next_id.fetch_update(SeqCst, SeqCst, |id| (id < end).then_some(id + 1))
    {
        // One in four has more patience than a request has steps.
        let steps = Latch::new(fastrand::Rng::with_seed(id as u64).usize(..STEPS + 3));
        bank.patience.lock().unwrap().insert(id, steps.clone());
        let Ok(mut socket) = TcpStream::connect(address).await else { return };
        let head = format!("POST /{id} HTTP/1.1\r\nhost: bank\r\nconnection: close\r\n\r\n");
        if socket.write_all(head.as_bytes()).await.is_err() {
            return;
        }
        sent.count_down();
        let mut response = String::new();
        if future::until(steps.wait(), socket.read_to_string(&mut response)).await.is_some() {
            if response.is_empty() {
                return;
            }
            assert!(response.starts_with("HTTP/1.1 200"), "{response}");
            bank.acknowledged.lock().unwrap().insert(id);
        }
        bank.patience.lock().unwrap().remove(&id);
    }
}

#[test]
#[ignore = "needs a PostgreSQL server; .ci/postgres starts one and runs this"]
fn the_books_balance_after_clients_that_leave_and_a_shutdown_under_load() {
    watchdog(|| {
        let mut outside = tokio::runtime::Builder::new_multi_thread();
        let outside = outside.worker_threads(1).enable_all().build().unwrap();
        let auditor = outside.block_on(connect("auditor")).unwrap().client;
        let count =
            |query: &str| outside.block_on(auditor.query_one(query, &[])).unwrap().get::<_, i64>(0);
        outside.block_on(auditor.batch_execute(SCHEMA)).unwrap();

        let (counts, lost) = (Arc::<Counts>::default(), Log::default());
        let (next_id, patience, acknowledged) = Default::default();
        let bank = Bank {
            pool: pool(&counts),
            counts: Arc::clone(&counts),
            next_id,
            patience,
            acknowledged,
        };
        let (bank, log) = (Arc::new(bank), lost.clone());
        let builder = Runtime::builder().workers(2).enable_tokio();
        let runtime = builder.on_unobserved(move |it| log.push(it.to_string())).build().unwrap();
        let routes = Router::new().route("/{id}", post(transfer)).layer(FiberLayer::new());
        // A limit this short lets some requests finish, and interrupts the others.
        let (address, server) = listen(&runtime, routes.with_state(Arc::clone(&bank)), 5 * MILLI);
        let pool = bank.pool.clone();
        runtime.spawn(server.ensuring(Effect::from_future(async move { pool.close().await })));
        let load = |end, sent: &Latch| {
            let start = |_| outside.spawn(client(Arc::clone(&bank), address, end, sent.clone()));
            futures::future::try_join_all((0..CLIENTS).map(start))
        };

        outside.block_on(load(REQUESTS, &Latch::new(0))).unwrap();
        // One fiber is the server.
        while runtime.dump().len() > 1 {
            thread::sleep(MILLI);
        }
        assert_eq!(count(&format!("{SESSIONS} AND state LIKE 'idle in transaction%'")), 0);
        assert_eq!(count(WRONG_BALANCES), 0);

        let under_load = Latch::new(200);
        let clients = load(i32::MAX, &under_load);
        under_load.wait_blocking();
        runtime.shutdown(HOUR).unwrap();
        outside.block_on(clients).unwrap();

        println!("{counts:?}");
        let get = |count: &AtomicUsize| count.load(SeqCst);
        assert_eq!(lost.take(), [""; 0]);
        assert_eq!(get(&counts.closed), get(&counts.opened));
        assert_eq!(get(&counts.left_in_transaction), 0);
        assert_eq!(get(&counts.committed) + get(&counts.rolled_back), get(&counts.begun));
        assert!(get(&counts.committed) > 0 && get(&counts.rolled_back) > 0);
        assert_eq!(count(WRONG_BALANCES), 0);
        let booked = outside.block_on(auditor.query("SELECT id FROM transfers", &[])).unwrap();
        let booked: BTreeSet<i32> = booked.iter().map(|row| row.get(0)).collect();
        assert_eq!(booked.len(), get(&counts.committed));
        assert!(booked.is_superset(&bank.acknowledged.lock().unwrap()));
        // The server lists a session until a moment after its socket has closed.
        while count(SESSIONS) > 0 {
            thread::sleep(MILLI);
        }
    });
}
