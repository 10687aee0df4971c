use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{self, Map};

use super::{Host, Item, Peer, Receiver};

#[derive(Clone, Copy)]
pub struct Tokio;

impl Peer for Tokio {
    type Join<T: Item> =
        Map<tokio::task::JoinHandle<T>, fn(Result<T, tokio::task::JoinError>) -> T>;
    type Sender<T: Item> = tokio::sync::mpsc::UnboundedSender<T>;
    type Receiver<T: Item> = tokio::sync::mpsc::UnboundedReceiver<T>;
    type Bounded<T: Item> = tokio::sync::mpsc::Sender<T>;
    type Semaphore = Arc<tokio::sync::Semaphore>;
    type Callback = tokio::sync::oneshot::Sender<u64>;

    fn spawn<T: Item>(self, task: impl Future<Output = T> + Item) -> Self::Join<T> {
        tokio::spawn(task).map(Result::unwrap)
    }

    fn yield_now() -> impl Future<Output = ()> + Send {
        tokio::task::yield_now()
    }

    fn sleep(duration: Duration) -> impl Future + Send {
        tokio::time::sleep(duration)
    }

    fn unbounded<T: Item>() -> (Self::Sender<T>, Self::Receiver<T>) {
        tokio::sync::mpsc::unbounded_channel()
    }

    fn bounded<T: Item>(capacity: usize) -> (Self::Bounded<T>, impl Receiver<T>) {
        tokio::sync::mpsc::channel(capacity.max(1))
    }

    fn semaphore(permits: usize) -> Self::Semaphore {
        tokio::sync::Semaphore::new(permits).into()
    }

    fn acquire(semaphore: &Self::Semaphore) -> impl Future<Output: Send> + Send {
        semaphore.acquire()
    }

    async fn spawn_and_stop(self) -> bool {
        let task = tokio::spawn(future::pending::<()>());
        task.abort();
        task.await.is_err()
    }

    async fn race_with_never(self, value: u64) -> u64 {
        // A race runs its sides in parallel and waits for the loser, which `select!` does not.
        let mut sides = tokio::task::JoinSet::new();
        sides.spawn(future::pending());
        sides.spawn(future::ready(value));
        let winner = sides.join_next().await;
        sides.shutdown().await;
        winner.unwrap().unwrap()
    }

    fn timeout<T: Item>(
        limit: Duration,
        body: impl Future<Output = T> + Item,
    ) -> impl Future<Output = Option<T>> + Send {
        tokio::time::timeout(limit, body).map(Result::ok)
    }

    fn call_back(callback: Self::Callback, value: u64) {
        callback.send(value).unwrap();
    }

    fn wait_for_callback(
        register: impl FnOnce(Self::Callback) + Item,
    ) -> impl Future<Output = u64> + Send {
        let (callback, called) = tokio::sync::oneshot::channel();
        register(callback);
        called.map(Result::unwrap)
    }
}

impl Host for tokio::runtime::Runtime {
    type Peer = Tokio;

    fn peer(&self) -> Tokio {
        Tokio
    }

    fn submit<T: Item>(&self, task: impl Future<Output = T> + Item) -> <Tokio as Peer>::Join<T> {
        self.spawn(task).map(Result::unwrap)
    }
}
