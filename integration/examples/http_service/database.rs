//! A pool of SQLite connections, and transactions that survive interruption.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Error};
use fibrant::channel::{self, Receiver, Sender};
use fibrant::sync::Semaphore;
use fibrant::{Effect, IntoEffect};
use rusqlite::Connection;

const CONNECTIONS: usize = 4;

/// A connection that is on loan from the pool.
#[derive(Clone)]
pub struct Session(Arc<Mutex<Connection>>);

impl Session {
    /// SQLite blocks, so every call goes to the blocking pool.
    pub fn call<A: Send + 'static>(
        &self,
        f: impl FnOnce(&Connection) -> rusqlite::Result<A> + Send + 'static,
    ) -> Effect<A, Error> {
        let connection = Arc::clone(&self.0);
        Effect::blocking(move |_| {
            // A call that panicked must not keep the rollback from running.
            Ok(f(&connection.lock().unwrap_or_else(|poisoned| poisoned.into_inner()))?)
        })
    }

    fn execute(&self, sql: &'static str) -> Effect<(), Error> {
        self.call(|connection| connection.execute_batch(sql))
    }
}

#[derive(Clone)]
pub struct Pool {
    idle: Receiver<Session>,
    returns: Sender<Session>,
    /// SQLite has one writer at a time. The others wait here, where they can be interrupted.
    writer: Semaphore,
    rollbacks: Arc<AtomicU64>,
}

impl Pool {
    pub fn open(path: &Path, schema: &str) -> anyhow::Result<Self> {
        let (returns, idle) = channel::bounded(CONNECTIONS);
        for _ in 0..CONNECTIONS {
            let connection = Connection::open(path)?;
            connection.execute_batch("PRAGMA journal_mode = WAL")?;
            connection.execute_batch(schema)?;
            returns.try_send(Session(Arc::new(Mutex::new(connection))))?;
        }
        Ok(Self { idle, returns, writer: Semaphore::new(1), rollbacks: Arc::default() })
    }

    /// Lends a connection to `body`, and takes it back however that ends.
    pub fn with_session<A: Send + 'static, I: IntoEffect<A, Error>>(
        &self,
        body: impl FnOnce(Session) -> I + Send + 'static,
    ) -> Effect<A, Error> {
        let Self { idle, returns, .. } = self.clone();
        let borrow = async move { idle.recv().await.context("the pool is closed") };
        // An acquire is masked. `restore` lets the wait be interrupted, and cannot lose a connection.
        Effect::uninterruptible_mask(|restore| {
            Effect::acquire_release(
                restore.apply(borrow),
                move |session| restore.apply(body(session.clone())),
                |session, _| async move { Ok(returns.send(session).await?) },
            )
        })
    }

    /// Commits if `body` succeeds. Rolls back if it fails, panics, is interrupted or is dropped.
    pub fn transaction<A: Send + 'static, I: IntoEffect<A, Error>>(
        &self,
        body: impl FnOnce(Session) -> I + Send + 'static,
    ) -> Effect<A, Error> {
        let (writer, rollbacks) = (self.writer.clone(), Arc::clone(&self.rollbacks));
        let transaction = self.with_session(|session| {
            let roll_back_if_open = session.call(move |connection| {
                if !connection.is_autocommit() {
                    connection.execute_batch("ROLLBACK")?;
                    rollbacks.fetch_add(1, Ordering::Relaxed);
                }
                Ok(())
            });
            Effect::new(async move {
                session.execute("BEGIN IMMEDIATE").await?;
                let value = body(session.clone()).into_effect().await?;
                session.execute("COMMIT").await?;
                Ok(value)
            })
            .ensuring(roll_back_if_open.or_die())
        });
        Effect::new(async move {
            // Locals outlive the finalizers of what the block awaits, so this is held through a rollback.
            let _turn = writer.acquire(1).await;
            transaction.await
        })
    }

    pub fn status(&self) -> String {
        format!("idle={} rollbacks={}", self.idle.len(), self.rollbacks.load(Ordering::Relaxed))
    }
}
