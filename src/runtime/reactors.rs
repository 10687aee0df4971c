//! The I/O libraries that the bundled workers can wait in.

use std::io;
use std::pin::Pin;

use crate::executor::Reactor;
use crate::tokio_context::TokioContext;

/// What the builder was asked for.
#[derive(Default)]
pub(super) struct IoSettings {
    #[cfg(feature = "tokio")]
    pub(super) tokio: Option<TokioSource>,
    #[cfg(feature = "async-io")]
    pub(super) async_io: bool,
}

/// Where the workers' tokio context comes from.
#[cfg(feature = "tokio")]
pub(super) enum TokioSource {
    Own,
    Given(tokio::runtime::Handle),
}

#[derive(Default)]
pub(super) struct Io {
    pub(super) reactor: Option<Box<dyn Reactor>>,
    pub(super) tokio: Option<TokioContext>,
    pub(super) owner: Option<Owner>,
}

/// Keeps the runtime's own tokio alive. A call runs that until the future is ready, and shuts it down.
pub(super) type Owner = Box<dyn FnOnce(Pin<&mut dyn Future<Output = ()>>) + Send>;

impl IoSettings {
    pub(super) fn is_set(&self) -> bool {
        #[cfg(feature = "tokio")]
        if self.tokio.is_some() {
            return true;
        }
        #[cfg(feature = "async-io")]
        if self.async_io {
            return true;
        }
        false
    }

    pub(super) fn build(self) -> io::Result<Io> {
        #[allow(unused_mut, reason = "only the features change it")]
        let mut io = Io::default();
        #[cfg(feature = "async-io")]
        if self.async_io {
            io.reactor = Some(Box::new(on_async_io::AsyncIo));
        }
        #[cfg(feature = "tokio")]
        match self.tokio {
            None => {}
            Some(TokioSource::Given(handle)) => io.tokio = Some(TokioContext(handle)),
            // It displaces async-io, which has a thread of its own to fall back on.
            Some(TokioSource::Own) => io = on_tokio::build()?,
        }
        Ok(io)
    }
}

#[cfg(feature = "tokio")]
mod on_tokio {
    use std::io;
    use std::pin::Pin;
    use std::sync::{Arc, Weak};

    use tokio::runtime::{Builder, Runtime};

    use super::{Io, Reactor, TokioContext};

    struct Tokio {
        /// Weak, so that neither a handle nor a stuck worker keeps tokio from shutting down.
        runtime: Weak<Runtime>,
    }

    pub(super) fn build() -> io::Result<Io> {
        let runtime = Arc::new(Builder::new_current_thread().enable_all().build()?);
        let reactor = Tokio { runtime: Arc::downgrade(&runtime) };
        Ok(Io {
            reactor: Some(Box::new(reactor)),
            tokio: Some(TokioContext(runtime.handle().clone())),
            owner: Some(Box::new(move |stopped| runtime.block_on(stopped))),
        })
    }

    impl Reactor for Tokio {
        fn block_on(&self, future: Pin<&mut dyn Future<Output = ()>>) {
            // It is gone only after the pool has closed, when there is nothing left to wait for.
            if let Some(runtime) = self.runtime.upgrade() {
                runtime.block_on(future);
            }
        }

        /// Inside it, tokio would refuse a fiber's `Handle::block_on` and `blocking_recv`.
        fn encloses_workers(&self) -> bool {
            false
        }

        fn runs_tasks(&self) -> bool {
            true
        }
    }
}

#[cfg(feature = "async-io")]
mod on_async_io {
    use std::pin::Pin;

    use super::Reactor;

    pub(super) struct AsyncIo;

    impl Reactor for AsyncIo {
        fn block_on(&self, future: Pin<&mut dyn Future<Output = ()>>) {
            async_io::block_on(future);
        }

        /// Each return from `block_on` wakes async-io's own thread, which then competes for the events.
        fn encloses_workers(&self) -> bool {
            true
        }

        fn runs_tasks(&self) -> bool {
            false
        }
    }
}
