//! Ending a runtime. In order:
//!
//! 1. Refuse new roots, and interrupt those there are.
//! 2. Wait for them. Halfway through the grace, interrupt every fiber that is left.
//! 3. Stop the workers, then drop the fibers that have not ended.
//! 4. Stop the blocking pool, the timers and the helpers, which finalizers may have needed until now.

use std::future::poll_fn;
use std::thread;
use std::time::{Duration, Instant};

use super::Handle;
use super::helpers::HelperThreads;
use crate::cause::{Interruption, Origin};
use crate::diagnostics::Dump;
use crate::fiber::ambient_roots;
use crate::support::site::Site;
use crate::support::span;
use crate::wait::blocking;

/// How long to wait for threads that have no fiber left to run. They end at once, given a core.
const IDLE_EXIT: Duration = Duration::from_secs(5);
/// How long to wait for threads when some may be stuck in a fiber.
const STUCK_EXIT: Duration = Duration::from_millis(50);

/// What only the runtime's owner has.
pub(super) struct Owned {
    pub(super) handle: Handle,
    pub(super) helpers: HelperThreads,
    /// Where the runtime was built.
    pub(super) site: Site,
}

/// The fibers that were left when `shut_down` returned.
pub(super) enum Leftovers {
    Abandoned(Dump),
    StillEnding(Dump),
}

impl Leftovers {
    pub(super) fn into_result(self) -> Result<(), Dump> {
        let (Self::Abandoned(dump) | Self::StillEnding(dump)) = self;
        if dump.is_empty() { Ok(()) } else { Err(dump) }
    }

    pub(super) fn log(self) {
        if let Self::Abandoned(dump) = self
            && !dump.is_empty()
        {
            span::log_error(&format_args!("the runtime shut down before the end of {dump}"));
        }
    }
}

impl Owned {
    pub(super) fn shut_down(self, grace: Duration, site: Site) -> Leftovers {
        let why = Interruption::new(Origin::Shutdown, site);
        self.handle.roots().close(why);
        let is_own_thread = self.handle.needs_current_thread()
            || self.handle.env().blocking.owns_current_thread()
            || self.helpers.own_current_thread();
        if !is_own_thread {
            return self.finish(grace, why);
        }
        let dump = self.handle.dump();
        let guard = ambient_roots().env().cleanups.begin_shutdown(self.handle.env());
        let reaper = thread::Builder::new().name("fibrant-shutdown".to_owned()).spawn(move || {
            self.finish(grace, why).log();
            drop(guard);
        });
        if let Err(error) = reaper {
            span::log_error(&format_args!(
                "could not start a thread to finish the shutdown: {error}"
            ));
        }
        Leftovers::StillEnding(dump)
    }

    fn finish(self, grace: Duration, why: Interruption) -> Leftovers {
        let (env, start) = (self.handle.env(), Instant::now());
        let all_end_within = |limit| {
            let closed = poll_fn(|cx| self.handle.roots().poll_close(why, cx));
            blocking::block_until(start.checked_add(limit), closed).is_some()
        };
        if !all_end_within(grace / 2) {
            env.interrupt_fibers(why);
            all_end_within(grace);
        }
        let dump = self.handle.dump();
        let deadline = Instant::now() + if dump.is_empty() { IDLE_EXIT } else { STUCK_EXIT };
        if let Some(pool) = self.handle.pool() {
            self.handle.in_context(|| {
                pool.close(deadline);
                env.drop_tasks();
                pool.end();
            });
        }
        env.blocking.close(deadline);
        env.clock.close();
        self.helpers.stop(deadline.max(Instant::now() + STUCK_EXIT));
        Leftovers::Abandoned(dump)
    }
}
