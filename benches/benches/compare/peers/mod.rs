//! One face for three runtimes, so that they all run the same workload code.

mod channels;
mod on_fibrant;
mod on_smol;
mod on_tokio;

use std::time::Duration;

pub use on_fibrant::{ThreadPerFiber, WithEffects};
pub use on_smol::SmolThreads;
pub use on_tokio::TokioThreads;

pub trait Item: Send + 'static {}
impl<T: Send + 'static> Item for T {}

/// What code inside a runtime can do.
pub trait Peer: Copy + Send + Sync + 'static {
    type Join<T: Item>: Future<Output = T> + Item;
    type Sender<T: Item>: Sender<T>;
    type Receiver<T: Item>: Receiver<T>;
    type Bounded<T: Item>: Sender<T>;
    type Semaphore: Clone + Send + Sync + 'static;

    fn spawn<T: Item>(self, task: impl Future<Output = T> + Item) -> Self::Join<T>;
    fn detach(self, task: impl Future<Output = ()> + Item) {
        drop(self.spawn(task));
    }
    fn yield_now() -> impl Future<Output = ()> + Send;
    fn sleep(duration: Duration) -> impl Future + Send;
    fn unbounded<T: Item>() -> (Self::Sender<T>, Self::Receiver<T>);
    /// A runtime with no rendezvous channel uses a capacity of one for zero.
    fn bounded<T: Item>(capacity: usize) -> (Self::Bounded<T>, impl Receiver<T>);
    fn semaphore(permits: usize) -> Self::Semaphore;
    fn acquire(semaphore: &Self::Semaphore) -> impl Future<Output: Send> + Send;
    /// Starts a task that never ends, stops it and waits for that. Says whether it was stopped.
    fn spawn_and_stop(self) -> impl Future<Output = bool> + Send;
    fn race_with_never(self, value: u64) -> impl Future<Output = u64> + Send;
    fn timeout<T: Item>(
        limit: Duration,
        body: impl Future<Output = T> + Item,
    ) -> impl Future<Output = Option<T>> + Send;

    type Callback: Item;
    fn call_back(callback: Self::Callback, value: u64);
    fn wait_for_callback(
        register: impl FnOnce(Self::Callback) + Item,
    ) -> impl Future<Output = u64> + Send;
}

pub trait Sender<T>: Clone + Send + Sync + 'static {
    fn put(&self, item: T) -> impl Future + Send;
    fn put_now(&self, item: T);
}

pub trait Receiver<T>: Item {
    fn take(&mut self) -> impl Future<Output = Option<T>> + Send;
}

/// A runtime, seen from outside.
pub trait Host {
    type Peer: Peer;

    fn peer(&self) -> Self::Peer;
    fn submit<T: Item>(
        &self,
        task: impl Future<Output = T> + Item,
    ) -> <Self::Peer as Peer>::Join<T>;

    /// Runs `task` on a worker, and waits for it.
    fn run<T: Item>(&self, task: impl Future<Output = T> + Item) -> T {
        futures_lite::future::block_on(self.submit(task))
    }
}
