//! The surrounding tokio runtime. Without the `tokio` feature there never is one.

pub(crate) use backend::TokioContext;

#[cfg(feature = "tokio")]
mod backend {
    use std::sync::LazyLock;
    use std::{future, io, thread};

    use tokio::runtime::{Builder, Handle};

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

        /// Whether tokio's resources would still make progress in this poll of the surrounding task.
        pub(crate) fn has_budget() -> bool {
            tokio::task::coop::has_budget_remaining()
        }

        pub(crate) fn enter<R>(&self, f: impl FnOnce() -> R) -> R {
            let _entered = self.0.enter();
            f()
        }

        pub(crate) fn spawn(&self, future: impl Future<Output = ()> + Send + 'static) {
            self.0.spawn(future);
        }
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

    impl TokioContext {
        pub(crate) fn current() -> Option<Self> {
            None
        }

        pub(crate) fn stand_in() -> Option<&'static Self> {
            None
        }

        pub(crate) fn has_budget() -> bool {
            true
        }

        pub(crate) fn enter<R>(&self, _: impl FnOnce() -> R) -> R {
            match *self {}
        }

        pub(crate) fn spawn(&self, _: impl Future<Output = ()> + Send + 'static) {
            match *self {}
        }
    }
}
