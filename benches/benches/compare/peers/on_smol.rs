use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, future};

use super::{Host, Item, Peer, Receiver};

/// async-executor, with async-channel, async-io and async-lock.
#[derive(Clone, Copy)]
pub struct Smol(pub &'static async_executor::Executor<'static>);

impl Peer for Smol {
    type Join<T: Item> = async_executor::Task<T>;
    type Sender<T: Item> = async_channel::Sender<T>;
    type Receiver<T: Item> = async_channel::Receiver<T>;
    type Bounded<T: Item> = async_channel::Sender<T>;
    type Semaphore = Arc<async_lock::Semaphore>;
    type Callback = futures::channel::oneshot::Sender<u64>;

    fn spawn<T: Item>(self, task: impl Future<Output = T> + Item) -> Self::Join<T> {
        self.0.spawn(task)
    }

    fn detach(self, task: impl Future<Output = ()> + Item) {
        self.0.spawn(task).detach();
    }

    fn yield_now() -> impl Future<Output = ()> + Send {
        futures_lite::future::yield_now()
    }

    fn sleep(duration: Duration) -> impl Future + Send {
        async_io::Timer::after(duration)
    }

    fn unbounded<T: Item>() -> (Self::Sender<T>, Self::Receiver<T>) {
        async_channel::unbounded()
    }

    fn bounded<T: Item>(capacity: usize) -> (Self::Bounded<T>, impl Receiver<T>) {
        async_channel::bounded(capacity.max(1))
    }

    fn semaphore(permits: usize) -> Self::Semaphore {
        async_lock::Semaphore::new(permits).into()
    }

    fn acquire(semaphore: &Self::Semaphore) -> impl Future<Output: Send> + Send {
        semaphore.acquire()
    }

    async fn spawn_and_stop(self) -> bool {
        let task = self.spawn(future::pending::<()>());
        task.cancel().await.is_none()
    }

    async fn race_with_never(self, value: u64) -> u64 {
        let mut loser = self.spawn(future::pending());
        let winner = futures_lite::future::or(self.spawn(future::ready(value)), &mut loser).await;
        loser.cancel().await;
        winner
    }

    fn timeout<T: Item>(
        limit: Duration,
        body: impl Future<Output = T> + Item,
    ) -> impl Future<Output = Option<T>> + Send {
        futures_lite::future::or(body.map(Some), Self::sleep(limit).map(|_| None))
    }

    fn call_back(callback: Self::Callback, value: u64) {
        callback.send(value).unwrap();
    }

    fn wait_for_callback(
        register: impl FnOnce(Self::Callback) + Item,
    ) -> impl Future<Output = u64> + Send {
        let (callback, called) = futures::channel::oneshot::channel();
        register(callback);
        called.map(Result::unwrap)
    }
}

/// Threads that run an executor until this is dropped.
pub struct SmolThreads {
    smol: Smol,
    _stop: async_channel::Sender<()>,
}

impl SmolThreads {
    /// For work without sockets, where smol is faster if its threads stay out of the reactor.
    pub fn new(workers: usize) -> Self {
        Self::start(workers, false)
    }

    pub fn in_reactor(workers: usize) -> Self {
        Self::start(workers, true)
    }

    fn start(workers: usize, in_reactor: bool) -> Self {
        let smol = Smol(Box::leak(Box::default()));
        let (stop, stopped) = async_channel::bounded(1);
        for stopped in vec![stopped; workers] {
            std::thread::spawn(move || {
                let work = smol.0.run(stopped.recv());
                if in_reactor {
                    async_io::block_on(work)
                } else {
                    futures_lite::future::block_on(work)
                }
            });
        }
        Self { smol, _stop: stop }
    }
}

impl Host for SmolThreads {
    type Peer = Smol;

    fn peer(&self) -> Smol {
        self.smol
    }

    fn submit<T: Item>(&self, task: impl Future<Output = T> + Item) -> async_executor::Task<T> {
        self.smol.spawn(task)
    }
}
