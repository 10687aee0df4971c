//! Short forms of [`Effect::async_interrupt`].

use std::fmt::Debug;
use std::panic::Location;

use super::AbortSignal;
use crate::fiber::{Callback, Effect, Registration};

/// # Callbacks
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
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
    #[track_caller]
    pub fn async_callback(register: impl FnOnce(Callback<A, E>) + Send + 'static) -> Self {
        Self::async_interrupt(|callback| {
            register(callback);
            Registration::None
        })
    }

    /// Wraps a callback API. `register` returns a closure, which is called if interruption wins.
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
