use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{self, Map};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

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
    type Callback = oneshot::Sender<u64>;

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
        fibrant_bench::paired::race_tasks(value).await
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
        let (callback, called) = oneshot::channel();
        register(callback);
        called.map(Result::unwrap)
    }
}

/// A tokio runtime that runs until this is dropped.
pub struct TokioThreads {
    pub handle: Handle,
    _stop: oneshot::Sender<()>,
}

impl TokioThreads {
    /// For work without sockets, where tokio is faster without its I/O driver.
    pub fn new(workers: usize) -> io::Result<Self> {
        Self::start(Builder::new_multi_thread().worker_threads(workers).enable_time())
    }

    pub fn start(builder: &mut Builder) -> io::Result<Self> {
        let (runtime, (stop, stopped)) = (builder.build()?, oneshot::channel());
        let handle = runtime.handle().clone();
        std::thread::spawn(move || runtime.block_on(stopped));
        Ok(Self { handle, _stop: stop })
    }
}

impl Host for TokioThreads {
    type Peer = Tokio;

    fn peer(&self) -> Tokio {
        Tokio
    }

    fn submit<T: Item>(&self, task: impl Future<Output = T> + Item) -> <Tokio as Peer>::Join<T> {
        self.handle.spawn(task).map(Result::unwrap)
    }
}
