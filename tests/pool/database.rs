//! A stand-in for a database, which keeps count of its connections.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fibrant::{Effect, Pool, PoolBuilder, yield_now};

use crate::support::Log;

pub type Connections = Pool<Connection, String>;

/// The start of an opening that takes `time`.
pub fn takes(time: Duration) -> Effect<(), String> {
    Effect::succeed(()).delay(time)
}

/// The start of an opening that fails after `time`.
pub fn fails_after(time: Duration) -> Effect<(), String> {
    Effect::fail("down".to_owned()).delay(time)
}

#[derive(Debug)]
pub struct Connection {
    pub id: usize,
    pub is_in_query: bool,
}

impl Connection {
    pub async fn query(&mut self, answer: impl Future) {
        assert!(!self.is_in_query, "connection {} was lent in mid-query", self.id);
        self.is_in_query = true;
        answer.await;
        self.is_in_query = false;
    }
}

#[derive(Clone, Default)]
pub struct Database {
    books: Arc<Mutex<Books>>,
    attempts: Arc<AtomicUsize>,
    pub log: Log,
}

#[derive(Default)]
struct Books {
    opened: usize,
    closed: Vec<usize>,
    /// Being opened, open, or being closed.
    live: usize,
    most_live: usize,
}

impl Database {
    pub fn pool(&self, size: usize) -> Connections {
        self.builder(size).build()
    }

    pub fn builder(&self, size: usize) -> PoolBuilder<Connection, String> {
        let (opener, closer) = (self.clone(), self.clone());
        Pool::builder(size, move || opener.open(), move |connection| closer.close(connection))
    }

    /// `before` gets the number of each attempt to open, from zero, and may delay it or fail it.
    pub fn builder_with(
        &self,
        size: usize,
        before: impl Fn(usize) -> Effect<(), String> + Send + Sync + 'static,
    ) -> PoolBuilder<Connection, String> {
        let (opener, closer) = (self.clone(), self.clone());
        let open = move || {
            let open = opener.open();
            before(opener.attempts.fetch_add(1, Ordering::SeqCst)).flat_map(|()| open)
        };
        Pool::builder(size, open, move |connection| closer.close(connection))
    }

    /// The calls of `open` in pools from [`builder_with`](Self::builder_with).
    pub fn attempts(&self) -> usize {
        self.attempts.load(Ordering::SeqCst)
    }

    pub fn pool_with_reset(&self, size: usize) -> Connections {
        let log = self.log.clone();
        let builder = self.builder(size).reset(move |connection| {
            let log = log.clone();
            Box::pin(async move {
                yield_now().await;
                connection.is_in_query = false;
                log.push(format!("reset {}", connection.id));
                true
            })
        });
        builder.build()
    }

    /// It waits, and so does its cleanup if it is interrupted.
    pub fn open(&self) -> Effect<Connection, String> {
        let (books, undone) = (Arc::clone(&self.books), Arc::clone(&self.books));
        Effect::uninterruptible_mask(move |restore| {
            let mut entry = books.lock().unwrap();
            entry.live += 1;
            entry.most_live = entry.most_live.max(entry.live);
            drop(entry);
            let handshake = restore.apply(Effect::<_>::from_future(yield_now()));
            let handshake = handshake.catch_cause(|cause| {
                Effect::from_future(yield_now()).flat_map(move |()| {
                    undone.lock().unwrap().live -= 1;
                    Effect::from_exit(Err(cause))
                })
            });
            handshake.widen().map(move |()| {
                let mut books = books.lock().unwrap();
                books.opened += 1;
                Connection { id: books.opened, is_in_query: false }
            })
        })
    }

    pub fn close(&self, connection: Connection) -> Effect<()> {
        let books = Arc::clone(&self.books);
        Effect::from_future(async move {
            yield_now().await;
            let mut books = books.lock().unwrap();
            books.live -= 1;
            books.closed.push(connection.id);
        })
    }

    pub fn opened(&self) -> usize {
        self.books.lock().unwrap().opened
    }

    pub fn closed(&self) -> Vec<usize> {
        let mut closed = self.books.lock().unwrap().closed.clone();
        closed.sort_unstable();
        closed
    }

    /// Checks that there were never more than `size`, and that each has been closed once.
    #[track_caller]
    pub fn assert_settled(&self, size: usize) {
        assert_eq!(self.closed(), Vec::from_iter(1..=self.opened()));
        let most_live = self.books.lock().unwrap().most_live;
        assert!(most_live <= size, "there were {most_live} connections");
    }
}
