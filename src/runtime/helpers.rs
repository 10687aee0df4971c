//! A runtime's optional threads: the monitor, the deadlock detector and the reactor's standby.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use event_listener::Event;

use super::reactors::Owner;
use crate::executor::{Standby, ThreadOptions, Threads};
use crate::support::unwind;
use crate::wait::blocking;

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

    pub(super) fn stand_by(&self, standby: Standby, tokio: Option<Owner>) -> io::Result<()> {
        let (role, stop) = (if tokio.is_some() { "tokio" } else { "io" }, Arc::clone(&self.stop));
        self.threads.spawn(&self.options, role, move || {
            standby.run();
            // Destructors and blocking closures may need tokio after the workers have stopped.
            if let Some(run_until) = tokio {
                run_until(pin!(stop.wait()));
            }
        })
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
