//! A runtime's optional threads: the monitor, the deadlock detector and tokio's driver.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use event_listener::Event;

use crate::executor::{ThreadOptions, Threads};
use crate::support::unwind;
use crate::tokio_context::TokioContext;
use crate::wait::blocking;

/// Where the workers' tokio context comes from.
pub(super) enum TokioSource {
    None,
    #[cfg(feature = "tokio")]
    Own,
    #[cfg(feature = "tokio")]
    Given(tokio::runtime::Handle),
}

pub(super) struct HelperThreads {
    options: ThreadOptions,
    threads: Threads,
    stop: Arc<Stop>,
}

#[derive(Default)]
struct Stop {
    is_set: AtomicBool,
    event: Event,
}

impl Stop {
    async fn wait(&self) {
        let listener = self.event.listen();
        if !self.is_set.load(Ordering::Acquire) {
            listener.await;
        }
    }
}

impl HelperThreads {
    pub(super) fn new(options: ThreadOptions) -> Self {
        Self { options, threads: Threads::default(), stop: Arc::default() }
    }

    pub(super) fn every(
        &self,
        interval: Duration,
        role: &str,
        mut f: impl FnMut() + Send + 'static,
    ) -> io::Result<()> {
        let stop = Arc::clone(&self.stop);
        self.threads.spawn(&self.options, role, move || {
            while blocking::block_until(Instant::now().checked_add(interval), stop.wait()).is_none()
            {
                unwind::contain(&mut f);
            }
        })
    }

    pub(super) fn start_tokio(&self, source: TokioSource) -> io::Result<Option<TokioContext>> {
        Ok(match source {
            TokioSource::None => None,
            #[cfg(feature = "tokio")]
            TokioSource::Own => Some(self.drive_tokio()?),
            #[cfg(feature = "tokio")]
            TokioSource::Given(handle) => Some(TokioContext(handle)),
        })
    }

    #[cfg(feature = "tokio")]
    fn drive_tokio(&self) -> io::Result<TokioContext> {
        let tokio = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (context, stop) = (TokioContext(tokio.handle().clone()), Arc::clone(&self.stop));
        self.threads.spawn(&self.options, "tokio", move || tokio.block_on(stop.wait()))?;
        Ok(context)
    }

    pub(super) fn own_current_thread(&self) -> bool {
        self.threads.include_current()
    }

    pub(super) fn any_running(&self) -> bool {
        self.threads.any_running()
    }

    /// Tokio's thread ends only when its blocking tasks have.
    pub(super) fn stop(&self, deadline: Instant) {
        self.stop.is_set.store(true, Ordering::Release);
        self.stop.event.notify(usize::MAX);
        self.threads.join(deadline);
    }
}
