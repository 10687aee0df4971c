use std::time::Duration;

use fibrant::host::{Executor, Job};
use fibrant::{Effect, Exit, Fiber, Runtime};
use futures::FutureExt;
use futures::future::{self, Map};

use super::{Host, Item, Peer, Receiver};

/// With `EFFECTS`, each task is wrapped in an effect before it is forked.
#[derive(Clone, Copy)]
pub struct Fibrant<const EFFECTS: bool = false>;

pub type Joined<T> = Map<Fiber<T>, fn(Exit<T>) -> T>;

impl<const EFFECTS: bool> Peer for Fibrant<EFFECTS> {
    type Join<T: Item> = Joined<T>;
    type Sender<T: Item> = fibrant::channel::Sender<T>;
    type Receiver<T: Item> = fibrant::channel::Receiver<T>;
    type Bounded<T: Item> = fibrant::channel::Sender<T>;
    type Semaphore = fibrant::sync::Semaphore;
    type Callback = fibrant::Callback<u64>;

    fn spawn<T: Item>(self, task: impl Future<Output = T> + Item) -> Joined<T> {
        let fiber = if EFFECTS {
            fibrant::fork(Effect::from_future(task))
        } else {
            fibrant::fork(task.map(Ok))
        };
        fiber.map(Result::unwrap)
    }

    fn yield_now() -> impl Future<Output = ()> + Send {
        fibrant::yield_now()
    }

    fn sleep(duration: Duration) -> impl Future + Send {
        fibrant::sleep(duration)
    }

    fn unbounded<T: Item>() -> (Self::Sender<T>, Self::Receiver<T>) {
        fibrant::channel::unbounded()
    }

    fn bounded<T: Item>(capacity: usize) -> (Self::Bounded<T>, impl Receiver<T>) {
        fibrant::channel::bounded(capacity)
    }

    fn semaphore(permits: usize) -> Self::Semaphore {
        Self::Semaphore::new(permits)
    }

    fn acquire(semaphore: &Self::Semaphore) -> impl Future<Output: Send> + Send {
        semaphore.acquire(1)
    }

    async fn spawn_and_stop(self) -> bool {
        let fiber: Fiber<()> = fibrant::fork(future::pending());
        fiber.interrupt().await.is_err()
    }

    fn race_with_never(self, value: u64) -> impl Future<Output = u64> + Send {
        Effect::<_>::never().race(Effect::succeed(value)).into_future().map(Result::unwrap)
    }

    fn timeout<T: Item>(
        limit: Duration,
        body: impl Future<Output = T> + Item,
    ) -> impl Future<Output = Option<T>> + Send {
        Effect::<_>::from_future(body).timeout(limit).into_future().map(Result::unwrap)
    }

    fn call_back(callback: Self::Callback, value: u64) {
        callback.succeed(value).unwrap();
    }

    fn wait_for_callback(
        register: impl FnOnce(Self::Callback) + Item,
    ) -> impl Future<Output = u64> + Send {
        Effect::async_callback(register).into_future().map(Result::unwrap)
    }
}

impl Host for Runtime {
    type Peer = Fibrant;

    fn peer(&self) -> Fibrant {
        Fibrant
    }

    fn submit<T: Item>(&self, task: impl Future<Output = T> + Item) -> Joined<T> {
        self.spawn(task.map(Ok)).map(Result::unwrap)
    }
}

/// A runtime on which every task is an `Effect::from_future`.
pub struct WithEffects<'a>(pub &'a Runtime);

impl Host for WithEffects<'_> {
    type Peer = Fibrant<true>;

    fn peer(&self) -> Self::Peer {
        Fibrant
    }

    fn submit<T: Item>(&self, task: impl Future<Output = T> + Item) -> Joined<T> {
        self.0.spawn(Effect::from_future(task)).map(Result::unwrap)
    }
}

/// The baseline that has no scheduler of its own.
pub struct ThreadPerFiber;

impl Executor for ThreadPerFiber {
    fn spawn(&self, job: Job) {
        let thread = std::thread::Builder::new().stack_size(128 << 10);
        thread.spawn(|| futures_lite::future::block_on(job)).unwrap();
    }
}
