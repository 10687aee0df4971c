//! SQLite connections, pooled.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Error;
use fibrant::{Effect, Pool};
use rusqlite::Connection;

const SETUP: &str = "PRAGMA journal_mode = WAL;
    CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY, items TEXT NOT NULL, total INTEGER)";

pub struct Session(Arc<Mutex<Connection>>);

impl Session {
    /// SQLite blocks, so every call goes to the blocking pool.
    pub fn call<A: Send + 'static>(
        &self,
        f: impl FnOnce(&Connection) -> rusqlite::Result<A> + Send + 'static,
    ) -> Effect<A, Error> {
        let db = Arc::clone(&self.0);
        // A call that panicked must not keep the rollback from running.
        Effect::blocking(move |_| Ok(f(&db.lock().unwrap_or_else(PoisonError::into_inner))?))
    }

    pub async fn is_in_transaction(&self) -> bool {
        self.call(|db| Ok(!db.is_autocommit())).await.unwrap_or(true)
    }
}

pub fn pool(path: PathBuf) -> Pool<Session, Error> {
    let open = move || {
        let path = path.clone();
        Effect::blocking(|_| {
            let connection = Connection::open(path)?;
            connection.execute_batch(SETUP)?;
            Ok(Session(Arc::new(Mutex::new(connection))))
        })
    };
    Pool::builder(4, open, |session| {
        Effect::blocking(|_| {
            drop(session);
            Ok(())
        })
    })
    .reset(|session| Box::pin(async { !session.is_in_transaction().await }))
    .build()
}
