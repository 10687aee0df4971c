//! The primitives' operations as effects. Those generic in `E` never fail.

use std::fmt::Debug;
use std::panic::Location;
use std::sync::Arc;

use super::{Hub, Latch, Mutex, OwnedMutexGuard, Permit, Publish, Ref, Semaphore};
use crate::channel::SendError;
use crate::fiber::{Effect, IntoEffect};

impl Semaphore {
    /// [`acquire`](Self::acquire) as an effect.
    ///
    /// # Cancel safety
    /// Cancelling it loses no permit, only its place in the queue.
    #[track_caller]
    pub fn acquire_effect<E: Debug + Send + 'static>(&self, permits: usize) -> Effect<Permit, E> {
        let (semaphore, site) = (self.clone(), Location::caller());
        Effect::from_future(async move { semaphore.acquire_at(permits, site).await })
    }

    /// Runs `effect` while holding `permits`.
    ///
    /// The wait for them can be interrupted. They go back after the finalizers of `effect` have
    /// ended, however it ends.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::sync::Semaphore;
    /// use fibrant::testing::TestRuntime;
    /// use fibrant::Effect;
    ///
    /// let connections = Semaphore::new(2);
    /// let query = move |_| {
    ///     connections.with_permits(1, Effect::<()>::unit().delay(Duration::from_secs(1)))
    /// };
    ///
    /// let runtime = TestRuntime::new(0);
    /// let start = runtime.now();
    /// runtime.block_on(Effect::for_each_par(0..6, query)).unwrap();
    /// assert_eq!(runtime.now() - start, Duration::from_secs(3)); // two at a time
    /// ```
    ///
    /// # Cancel safety
    /// Cancelling it loses no permit.
    #[doc(alias("withPermits", "withPermit"))]
    #[track_caller]
    pub fn with_permits<A: Send + 'static, E: Debug + Send + 'static>(
        &self,
        permits: usize,
        effect: impl IntoEffect<A, E>,
    ) -> Effect<A, E> {
        let effect = effect.into_effect();
        self.acquire_effect(permits)
            .flat_map(|permit| effect.ensuring(Effect::sync(|| drop(permit))))
    }
}

impl<T: Send + 'static> Mutex<T> {
    /// [`lock_owned`](Self::lock_owned) as an effect.
    ///
    /// # Cancel safety
    /// Cancelling it leaves the lock to the next waiter.
    #[track_caller]
    pub fn lock_effect<E: Debug + Send + 'static>(
        self: &Arc<Self>,
    ) -> Effect<OwnedMutexGuard<T>, E> {
        Effect::from_future(self.lock_owned())
    }
}

impl<T: Send + 'static> Ref<T> {
    /// [`get`](Self::get) as an effect, which reads the value when it runs.
    #[track_caller]
    pub fn get_effect<E: Debug + Send + 'static>(&self) -> Effect<T, E>
    where
        T: Clone,
    {
        self.update_effect(|value| value.clone())
    }

    /// [`set`](Self::set) as an effect.
    #[track_caller]
    pub fn set_effect<E: Debug + Send + 'static>(&self, value: T) -> Effect<(), E> {
        let this = self.clone();
        Effect::sync(move || this.set(value))
    }

    /// [`update`](Self::update) as an effect.
    #[track_caller]
    pub fn update_effect<R: Send + 'static, E: Debug + Send + 'static>(
        &self,
        f: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> Effect<R, E> {
        let this = self.clone();
        Effect::sync(move || this.update(f))
    }
}

impl Latch {
    /// [`wait`](Self::wait) as an effect.
    ///
    /// # Cancel safety
    /// Cancelling it does not affect the latch.
    #[track_caller]
    pub fn wait_effect<E: Debug + Send + 'static>(&self) -> Effect<(), E> {
        Effect::from_future(self.wait())
    }

    /// [`count_down`](Self::count_down) as an effect, such as a finalizer.
    ///
    /// ```
    /// use fibrant::{Effect, spawn, sync::Latch};
    ///
    /// # futures::executor::block_on(async {
    /// let stopped = Latch::new(1);
    /// let worker = spawn(Effect::<()>::never().ensuring(stopped.count_down_effect()));
    /// worker.handle().interrupt();
    /// stopped.wait().await;
    /// assert!(stopped.is_open());
    /// # });
    /// ```
    #[track_caller]
    pub fn count_down_effect<E: Debug + Send + 'static>(&self) -> Effect<(), E> {
        let latch = self.clone();
        Effect::sync(move || latch.count_down())
    }
}

impl<T: Clone + Send + 'static> Hub<T> {
    /// [`publish`](Self::publish) as an effect.
    ///
    /// # Cancel safety
    /// As for [`publish`](Self::publish): if it is cancelled while it waits, the item is dropped.
    #[track_caller]
    pub fn publish_effect(&self, item: T) -> Effect<usize, SendError<T>> {
        let (hub, site) = (self.clone(), Location::caller());
        Effect::new(async move { Publish::new(&hub, item, site).await })
    }
}
