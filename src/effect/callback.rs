//! Short forms of [`Effect::async_interrupt`].

use std::fmt::Debug;
use std::panic::Location;

use super::AbortSignal;
use crate::fiber::{Callback, Effect, IntoEffect, PendingCallback, Registration};

/// # Callbacks
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Like [`async_interrupt`](Self::async_interrupt), for a registration that is itself an effect.
    ///
    /// The registration runs masked, so its finalizer is never lost. If it fails, so does this effect,
    /// unless the callback has won already.
    ///
    /// ```
    /// use fibrant::{Callback, Effect, Registration, Runtime, channel};
    ///
    /// let (requests, inbox) = channel::bounded::<Callback<u32>>(1);
    /// std::thread::spawn(move || inbox.recv_blocking().map(|callback| callback.succeed(42)));
    /// let answer = Effect::async_interrupt_effect(|callback| async move {
    ///     requests.send(callback).await.unwrap();
    ///     Ok(Registration::None)
    /// });
    /// assert_eq!(Runtime::new()?.block_on(answer), Ok(42));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias("asyncZIO", "asyncEffect"))]
    #[track_caller]
    pub fn async_interrupt_effect<I: IntoEffect<Registration<A, E>, E>>(
        register: impl FnOnce(Callback<A, E>) -> I + Send + 'static,
    ) -> Self {
        let site = Location::caller();
        Self::uninterruptible_mask(move |restore| {
            let (pending, callback) = PendingCallback::new();
            Effect::step(site, move |_| Effect::built(register(callback), site))
                .then(site, move |registered, run| restore.apply(pending.proceed(registered, run)))
        })
    }

    /// Wraps a callback API that has nothing to cancel. The wait can still be interrupted.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let answer = Effect::<u32>::async_callback(|callback| {
    ///     std::thread::spawn(move || callback.succeed(42));
    /// });
    /// assert_eq!(Runtime::new()?.block_on(answer), Ok(42));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias("async", "async_"))]
    #[track_caller]
    pub fn async_callback(register: impl FnOnce(Callback<A, E>) + Send + 'static) -> Self {
        Self::async_interrupt(|callback| {
            register(callback);
            Registration::None
        })
    }

    /// Wraps a callback API. `register` returns a closure, which is called if interruption wins.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::sync::Ref;
    /// use fibrant::testing::TestRuntime;
    /// use fibrant::{Callback, Effect};
    ///
    /// let subscribers = Ref::new(Vec::<Callback<u32>>::new());
    /// let list = subscribers.clone();
    /// let next_event = Effect::async_cancel(|callback| {
    ///     list.update(|list| list.push(callback));
    ///     move || list.update(Vec::clear)
    /// });
    /// assert_eq!(
    ///     TestRuntime::new(0).block_on(next_event.timeout(Duration::from_secs(1))),
    ///     Ok(None)
    /// );
    /// assert!(subscribers.get().is_empty());
    /// ```
    #[track_caller]
    pub fn async_cancel<C: FnOnce() + Send + 'static>(
        register: impl FnOnce(Callback<A, E>) -> C + Send + 'static,
    ) -> Self {
        let site = Location::caller();
        Self::async_interrupt(move |callback| {
            let cancel = register(callback);
            Registration::Left(Effect::step(site, |_| {
                cancel();
                Effect::unit()
            }))
        })
    }

    /// Wraps a callback API whose work watches an [`AbortSignal`], which fires if interruption wins.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Effect, Runtime};
    ///
    /// let search = Effect::<u64>::async_abortable(|callback, signal| {
    ///     std::thread::spawn(move || {
    ///         let mut candidates = (0..).take_while(|_| !signal.is_aborted());
    ///         candidates.find(|n| *n == u64::MAX).map(|n| callback.succeed(n))
    ///     });
    /// });
    /// assert_eq!(Runtime::new()?.block_on(search.timeout(Duration::from_millis(1))), Ok(None));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[track_caller]
    pub fn async_abortable(
        register: impl FnOnce(Callback<A, E>, AbortSignal) + Send + 'static,
    ) -> Self {
        let site = Location::caller();
        Self::async_interrupt(move |callback| {
            let signal = AbortSignal::new();
            register(callback, signal.clone());
            Registration::Left(Effect::step(site, move |run| Effect::done(signal.fire(run.site))))
        })
    }
}
