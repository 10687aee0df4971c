//! The surrounding tokio runtime. Without the `tokio` feature there never is one.

pub(crate) use backend::{TokioContext, task_number};

#[cfg(feature = "tokio")]
mod backend {
    use std::hash::{Hash, Hasher};
    use std::pin::pin;
    use std::sync::atomic::{AtomicBool, Ordering};
    use std::sync::{Arc, LazyLock};
    use std::task::{Context, Wake, Waker};
    use std::{future, io, thread};

    use tokio::runtime::{Builder, EnterGuard, Handle, RuntimeFlavor};

    use crate::support::span;

    #[derive(Clone, Debug)]
    pub(crate) struct TokioContext(pub(crate) Handle);

    impl TokioContext {
        pub(crate) fn current() -> Option<Self> {
            Handle::try_current().ok().map(Self)
        }

        /// A runtime that never shuts down, for fibers that have lost theirs. It starts on first use.
        pub(crate) fn stand_in() -> Option<&'static Self> {
            static STAND_IN: LazyLock<Option<TokioContext>> = LazyLock::new(|| {
                let complain = |error: &io::Error| {
                    span::log_error(&format_args!("could not start tokio for cleanup: {error}"));
                };
                start_for_good().inspect_err(complain).ok()
            });
            STAND_IN.as_ref()
        }

        /// Whether its tasks run without a call of `block_on` to drive them.
        pub(crate) fn has_workers(&self) -> bool {
            self.0.runtime_flavor() != RuntimeFlavor::CurrentThread
        }

        /// Whether tokio's resources would still make progress in this poll of the surrounding task.
        pub(crate) fn has_budget() -> bool {
            tokio::task::coop::has_budget_remaining()
        }

        /// Whether this thread runs a tokio task, or the `block_on` that drives a current-thread runtime.
        pub(crate) fn needs_current_thread() -> bool {
            Handle::try_current().is_ok() && is_scheduler_running()
        }

        /// Whether tokio needs this thread, and has no other for its tasks.
        pub(crate) fn has_only_current_thread() -> bool {
            Handle::try_current().is_ok_and(|tokio| tokio.metrics().num_workers() == 1)
                && is_scheduler_running()
        }

        pub(crate) fn enter<R>(&self, f: impl FnOnce() -> R) -> R {
            let _entered = Self::try_enter(&self.0);
            f()
        }

        /// `Handle::enter` panics once this thread's locals are being destroyed.
        pub(crate) fn try_enter(tokio: &Handle) -> Option<EnterGuard<'_>> {
            let is_too_late = Handle::try_current().is_err_and(|e| e.is_thread_local_destroyed());
            (!is_too_late).then(|| tokio.enter())
        }

        /// Whether blocking this thread could keep tokio from running its tasks and drivers.
        pub(crate) fn owns_current_thread(&self) -> bool {
            let is_entered = Handle::try_current().is_ok_and(|current| current.id() == self.0.id());
            // A scheduler that is shutting down no longer runs, but has yet to drop its tasks.
            is_entered
                && (is_scheduler_running()
                    || (tokio::task::try_id().is_some() && is_closed(&self.0)))
        }

        pub(crate) fn spawn(&self, future: impl Future<Output = ()> + Send + 'static) {
            self.0.spawn(future);
        }
    }

    /// The id of the running tokio task, as a number.
    pub(crate) fn task_number() -> Option<u64> {
        /// An id shows its number only to a hasher.
        struct Number(u64);
        impl Hasher for Number {
            fn write(&mut self, bytes: &[u8]) {
                bytes.iter().for_each(|byte| self.0 = self.0.rotate_left(8) ^ u64::from(*byte));
            }
            fn write_u64(&mut self, word: u64) {
                self.0 ^= word;
            }
            fn finish(&self) -> u64 {
                self.0
            }
        }
        let mut number = Number(0);
        tokio::task::try_id()?.hash(&mut number);
        Some(number.finish())
    }

    /// Whether one of tokio's schedulers is further up this stack.
    ///
    /// Tokio has no call that says so: `spawn_blocking` has a context and a task id too. But only a
    /// scheduler holds back the wake-up of a yield.
    fn is_scheduler_running() -> bool {
        struct Woken(AtomicBool);
        impl Wake for Woken {
            fn wake(self: Arc<Self>) {
                self.0.store(true, Ordering::Relaxed);
            }
        }
        let woken = Arc::new(Woken(AtomicBool::new(false)));
        let waker = Waker::from(Arc::clone(&woken));
        let _ = pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(&waker));
        !woken.0.load(Ordering::Relaxed)
    }

    /// Whether `tokio` drops new tasks unpolled.
    fn is_closed(tokio: &Handle) -> bool {
        let probe = tokio.spawn(future::pending::<()>());
        let was_dropped = probe.is_finished();
        probe.abort();
        was_dropped
    }

    fn start_for_good() -> io::Result<TokioContext> {
        let tokio = Builder::new_current_thread().enable_all().build()?;
        let context = TokioContext(tokio.handle().clone());
        let driver = thread::Builder::new().name("fibrant-global-tokio".to_owned());
        driver.spawn(move || tokio.block_on(future::pending::<()>()))?;
        Ok(context)
    }
}

#[cfg(not(feature = "tokio"))]
mod backend {
    #[derive(Clone, Debug)]
    pub(crate) enum TokioContext {}

    pub(crate) fn task_number() -> Option<u64> {
        None
    }

    impl TokioContext {
        pub(crate) fn current() -> Option<Self> {
            None
        }

        pub(crate) fn stand_in() -> Option<&'static Self> {
            None
        }

        pub(crate) fn has_workers(&self) -> bool {
            match *self {}
        }

        pub(crate) fn has_budget() -> bool {
            true
        }

        pub(crate) fn needs_current_thread() -> bool {
            false
        }

        pub(crate) fn has_only_current_thread() -> bool {
            false
        }

        pub(crate) fn enter<R>(&self, _: impl FnOnce() -> R) -> R {
            match *self {}
        }

        pub(crate) fn owns_current_thread(&self) -> bool {
            match *self {}
        }

        pub(crate) fn spawn(&self, _: impl Future<Output = ()> + Send + 'static) {
            match *self {}
        }
    }
}
