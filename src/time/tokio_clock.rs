//! The clock of a surrounding tokio runtime that a test can pause.
//!
//! Only a current-thread runtime can be paused, and only if the program has turned on tokio's
//! `test-util`. In any other build there is never such a clock, and asking for it costs nothing.

pub(crate) use backend::TokioClock;
pub(super) use backend::{TokioSleep, following};

/// Runs `f` on this crate's own clocks, whatever tokio runtime surrounds it.
pub(crate) fn ignoring_tokio<R>(f: impl FnOnce() -> R) -> R {
    following(false, f)
}

#[cfg(feature = "tokio")]
mod backend {
    use std::cell::Cell;
    use std::panic::{self, AssertUnwindSafe};
    use std::pin::Pin;
    use std::sync::{Arc, Mutex, PoisonError, mpsc};
    use std::task::{Context, Waker};
    use std::time::{Duration, Instant};
    use std::{ptr, thread};

    use tokio::runtime::{Handle, Id, RuntimeFlavor};
    use tokio::task::coop;

    use crate::support::unwind;
    use crate::tokio_context::TokioContext;

    /// Whether tokio has `test-util`. If so its `pause`, a function and so of no size, hides this one.
    #[allow(dead_code, non_upper_case_globals, unused_imports)]
    const CAN_PAUSE: bool = {
        const pause: u8 = 0;
        {
            use tokio::time::*;
            size_of_val(&pause) == 0
        }
    };

    scoped_tls::scoped_thread_local!(static FOLLOWS: bool);

    thread_local! {
        /// The runtime that this thread last looked at, and whether its timers work.
        static HAS_TIMERS: Cell<Option<(Id, bool)>> = const { Cell::new(None) };
    }

    /// Sets whether tokio's clock is followed while `f` runs. By default it is.
    #[inline]
    pub(crate) fn following<R>(follows: bool, f: impl FnOnce() -> R) -> R {
        if CAN_PAUSE { FOLLOWS.set(&follows, f) } else { f() }
    }

    /// Valid for as long as the tokio context in which it was found.
    pub(crate) struct TokioClock(Handle);

    impl TokioClock {
        /// The clock to follow here, whether or not it is paused yet.
        #[inline]
        pub(crate) fn current() -> Option<Self> {
            if !CAN_PAUSE || (FOLLOWS.is_set() && !FOLLOWS.with(|follows| *follows)) {
                return None;
            }
            let clock = Self(Handle::try_current().ok()?);
            (clock.0.runtime_flavor() == RuntimeFlavor::CurrentThread && clock.has_timers())
                .then_some(clock)
        }

        pub(crate) fn now(&self) -> Instant {
            tokio::time::Instant::now().into_std()
        }

        /// The real time at which this clock will reach `deadline`, or `None` if it is paused.
        pub(crate) fn real_time_of(&self, deadline: Instant) -> Option<Instant> {
            let (before, real, after) = (self.now(), Instant::now(), self.now());
            // Two equal readings alone could be those of a coarse system clock.
            let is_paused = before == after && before != real;
            (!is_paused).then(|| real + deadline.saturating_duration_since(before))
        }

        /// If the clock is paused, keeps it from advancing by itself until the result is dropped.
        pub(crate) fn hold(&self) -> Option<impl Send + use<>> {
            self.real_time_of(self.now()).is_none().then(|| {
                // A blocking task that has not ended is the only hold that tokio offers.
                let (hold, released) = mpsc::channel::<()>();
                self.0.spawn_blocking(move || released.recv());
                hold
            })
        }

        /// Has tokio wake `waker` at `deadline`, unless it has shut down.
        pub(crate) fn sleep_until(&self, deadline: Instant, waker: &Waker) -> Option<TokioSleep> {
            let mut sleep = Box::pin(tokio::time::sleep_until(deadline.into()));
            // After a shutdown a poll would panic, whereas this ends the sleep early.
            sleep.as_mut().reset(deadline.into());
            if sleep.is_elapsed() && self.now() < deadline {
                HAS_TIMERS.set(Some((self.0.id(), false)));
                return None;
            }
            let (sleep, runtime) = (AssertUnwindSafe(sleep), AssertUnwindSafe(self.0.clone()));
            let mut sleep = TokioSleep { sleep, runtime, waker: waker.clone() };
            if !sleep.redirect(waker) {
                waker.wake_by_ref();
            }
            Some(sleep)
        }

        pub(crate) fn owns(&self, sleep: &TokioSleep) -> bool {
            self.0.id() == sleep.runtime.id()
        }

        fn has_timers(&self) -> bool {
            match HAS_TIMERS.get() {
                Some((runtime, has_timers)) if runtime == self.0.id() => has_timers,
                // No panic may be risked. Take a runtime that somebody has paused to have timers.
                _ if !cfg!(panic = "unwind") => {
                    let (before, now) = (Instant::now(), self.now());
                    !(before..=Instant::now()).contains(&now)
                }
                // The panic hook cannot be changed now.
                _ if thread::panicking() => false,
                _ => {
                    let has_timers = can_make_a_timer();
                    HAS_TIMERS.set(Some((self.0.id(), has_timers)));
                    has_timers
                }
            }
        }
    }

    /// Tokio tells that it has no timers only by panicking, so this keeps that one panic from the hook.
    ///
    /// It cannot be put off until the clock is paused: nothing announces a pause, so a timer that is set
    /// before one has to be tokio's already.
    #[cold]
    fn can_make_a_timer() -> bool {
        // Two threads at once would each put back the other's hook.
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let _guard = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);

        let (original, here) = (Arc::new(panic::take_hook()), thread::current().id());
        let for_other_threads = Arc::clone(&original);
        let filter: Box<dyn Fn(&panic::PanicHookInfo<'_>) + Send + Sync> = Box::new(move |info| {
            if thread::current().id() != here {
                for_other_threads(info);
            }
        });
        let address = ptr::from_ref(&*filter).addr();
        panic::set_hook(filter);
        let has_timers = unwind::catch(|| drop(tokio::time::sleep(Duration::ZERO))).is_ok();
        let installed = panic::take_hook();
        // The count shows that the filter is alive, so that its address has not been used again.
        if Arc::strong_count(&original) == 2 && ptr::from_ref(&*installed).addr() == address {
            drop(installed);
            panic::set_hook(Arc::into_inner(original).expect("only the filter shared it"));
        } else {
            // Another thread has set a hook meanwhile, which must stay.
            panic::set_hook(installed);
        }
        has_timers
    }

    #[derive(Debug)]
    pub(crate) struct TokioSleep {
        /// The wrappers keep this crate's futures `UnwindSafe` with the feature as without it.
        sleep: AssertUnwindSafe<Pin<Box<tokio::time::Sleep>>>,
        runtime: AssertUnwindSafe<Handle>,
        waker: Waker,
    }

    impl TokioSleep {
        /// If it has not fired, has it wake `waker`, and says so.
        pub(crate) fn redirect(&mut self, waker: &Waker) -> bool {
            // A shutdown fires it too, and a poll would then panic.
            if self.sleep.is_elapsed() {
                return false;
            }
            self.waker.clone_from(waker);
            // Out of budget, tokio would wake the task again rather than keep its waker.
            let mut sleep = coop::unconstrained(self.sleep.0.as_mut());
            Pin::new(&mut sleep).poll(&mut Context::from_waker(waker)).is_pending()
        }

        /// The time on its own runtime's clock, wherever the caller is.
        pub(crate) fn now(&self) -> Option<Instant> {
            let _entered = TokioContext::try_enter(&self.runtime)?;
            Some(tokio::time::Instant::now().into_std())
        }

        pub(crate) fn into_waker(self) -> Waker {
            self.waker
        }
    }
}

#[cfg(not(feature = "tokio"))]
mod backend {
    use std::task::Waker;
    use std::time::Instant;

    #[inline]
    pub(crate) fn following<R>(_: bool, f: impl FnOnce() -> R) -> R {
        f()
    }

    pub(crate) enum TokioClock {}

    impl TokioClock {
        #[inline]
        pub(crate) fn current() -> Option<Self> {
            None
        }

        pub(crate) fn now(&self) -> Instant {
            match *self {}
        }

        pub(crate) fn real_time_of(&self, _: Instant) -> Option<Instant> {
            match *self {}
        }

        pub(crate) fn hold(&self) -> Option<()> {
            match *self {}
        }

        pub(crate) fn sleep_until(&self, _: Instant, _: &Waker) -> Option<TokioSleep> {
            match *self {}
        }

        pub(crate) fn owns(&self, _: &TokioSleep) -> bool {
            match *self {}
        }
    }

    #[derive(Debug)]
    pub(crate) enum TokioSleep {}

    impl TokioSleep {
        pub(crate) fn redirect(&mut self, _: &Waker) -> bool {
            match *self {}
        }

        pub(crate) fn now(&self) -> Option<Instant> {
            match *self {}
        }

        pub(crate) fn into_waker(self) -> Waker {
            match self {}
        }
    }
}
