//! The surrounding tokio runtime. Without the `tokio` feature there never is one.

pub(crate) use backend::TokioContext;

#[cfg(feature = "tokio")]
mod backend {
    use tokio::runtime::Handle;

    #[derive(Clone, Debug)]
    pub(crate) struct TokioContext(pub(crate) Handle);

    impl TokioContext {
        pub(crate) fn current() -> Option<Self> {
            Handle::try_current().ok().map(Self)
        }

        pub(crate) fn enter<R>(&self, f: impl FnOnce() -> R) -> R {
            let _entered = self.0.enter();
            f()
        }

        pub(crate) fn spawn(&self, future: impl Future<Output = ()> + Send + 'static) {
            self.0.spawn(future);
        }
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

        pub(crate) fn enter<R>(&self, _: impl FnOnce() -> R) -> R {
            match *self {}
        }

        pub(crate) fn spawn(&self, _: impl Future<Output = ()> + Send + 'static) {
            match *self {}
        }
    }
}
