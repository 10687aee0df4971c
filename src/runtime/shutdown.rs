//! Ending a runtime. In order:
//!
//! 1. Refuse new roots, and interrupt those there are. Streams and other daemons that have an owner
//!    are left to it, and are interrupted only once all else has ended.
//! 2. Wait for them. Halfway through the grace, interrupt every fiber that is left, but for those that
//!    work for a finalizer.
//! 3. Stop the workers, then drop the fibers that have not ended.
//! 4. Stop the blocking pool, the helpers and the timers, which finalizers may have needed until now.
//!
//! Steps 3 and 4 run destructors and wakers, any of which may block. So they have a thread of their
//! own, which is left behind if it is late.

use std::future::poll_fn;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::Handle;
use super::helpers::HelperThreads;
use crate::cause::{Interruption, Origin};
use crate::diagnostics::Dump;
use crate::executor::{Pool, ThreadOptions, Threads};
use crate::fiber::ambient_roots;
use crate::support::site::Site;
use crate::support::span;
use crate::wait::blocking;

/// The least time that steps 3 and 4 get, however little is left of the grace. Idle threads end at
/// once, given a core.
const TEARDOWN: Duration = Duration::from_millis(500);
/// As good as endless, and yet safe to add to an instant.
const LONGEST_GRACE: Duration = Duration::from_secs(30 * 365 * 24 * 3600);
/// How long to wait for threads when some may be stuck in a fiber.
const STUCK_EXIT: Duration = Duration::from_millis(50);

/// What only the runtime's owner has.
pub(super) struct Owned {
    pub(super) handle: Handle,
    pub(super) helpers: HelperThreads,
    /// Where the runtime was built.
    pub(super) site: Site,
}

/// What was left when `shut_down` returned.
pub(super) enum Leftovers {
    None,
    Abandoned(Dump),
    StillEnding(Dump),
    /// Every fiber has ended, but these had a finalizer fail because the shutdown stopped what it awaited.
    CutShort(Dump),
    /// Every fiber has ended, so the dump is empty, but some thread has not.
    Threads(Dump),
}

impl Leftovers {
    pub(super) fn into_result(self) -> Result<(), Dump> {
        match self {
            Self::None => Ok(()),
            Self::Abandoned(dump) | Self::StillEnding(dump) | Self::CutShort(dump) => Err(dump),
            Self::Threads(ref dump) => {
                // An empty dump does not say what went wrong.
                self.log();
                Err(dump.clone())
            }
        }
    }

    pub(super) fn log(&self) {
        match self {
            Self::None | Self::StillEnding(_) => {}
            Self::Abandoned(dump) => {
                span::log_error(&format_args!("the runtime shut down before the end of {dump}"));
            }
            Self::CutShort(dump) => {
                span::log_error(&format_args!("the shutdown cut a finalizer short in {dump}"));
            }
            Self::Threads(_) => span::log_error(
                &"the runtime shut down before the end of one of its threads, which is held by a \
                  tokio task, a waker, a callback or a destructor",
            ),
        }
    }
}

impl Owned {
    pub(super) fn shut_down(self, grace: Duration, site: Site) -> Leftovers {
        let why = Interruption::new(Origin::Shutdown, site);
        // Before any fiber is interrupted, so that `wait_for_cleanup` misses none of them.
        let guard = ambient_roots().shared().cleanups.begin_shutdown(self.handle.shared());
        self.handle.roots().close(why);
        let is_own_thread = self.handle.needs_current_thread()
            || self.handle.shared().blocking.owns_current_thread()
            || self.handle.shared().clock.owns_current_thread()
            || self.helpers.own_current_thread();
        if !is_own_thread {
            return self.finish(grace, why);
        }
        let dump = self.handle.dump();
        let reaper = thread::Builder::new().name("fibrant-shutdown".to_owned()).spawn(move || {
            self.finish(grace, why).log();
            drop(guard);
        });
        if let Err(error) = reaper {
            span::log_error(&format_args!(
                "could not start a thread to finish the shutdown: {error}"
            ));
        }
        if dump.is_empty() { Leftovers::None } else { Leftovers::StillEnding(dump) }
    }

    fn finish(self, grace: Duration, why: Interruption) -> Leftovers {
        let (shared, start) = (self.handle.shared(), Instant::now());
        let all_end_within = |limit| {
            let closed = poll_fn(|cx| self.handle.roots().poll_close(why, cx));
            blocking::block_until(start.checked_add(limit), closed).is_some()
        };
        if !all_end_within(grace / 2) {
            shared.interrupt_fibers(why);
            all_end_within(grace);
        }
        let (dump, cut_short) = (self.handle.dump(), Dump::of_cut_short(shared));
        let limit = (start + grace.min(LONGEST_GRACE)).max(Instant::now() + TEARDOWN);
        let deadline = if dump.is_empty() { limit } else { Instant::now() + STUCK_EXIT };

        let (owned, teardown) = (Arc::new(self), Threads::default());
        let shared = Arc::clone(&owned);
        let options = ThreadOptions::default();
        if teardown.spawn(&options, "shutdown", move || shared.tear_down(deadline)).is_err() {
            owned.tear_down(deadline);
        }
        teardown.join(limit);
        if !dump.is_empty() {
            Leftovers::Abandoned(dump)
        } else if !cut_short.is_empty() {
            Leftovers::CutShort(cut_short)
        } else if teardown.any_running() || owned.has_threads() {
            Leftovers::Threads(dump)
        } else {
            Leftovers::None
        }
    }

    /// Threads that have not ended by `deadline` are left behind.
    fn tear_down(&self, deadline: Instant) {
        let shared = self.handle.shared();
        if let Some(pool) = self.handle.pool() {
            self.handle.in_context(|| {
                pool.close(deadline);
                shared.drop_tasks();
                pool.end();
            });
        }
        shared.blocking.close(deadline);
        self.helpers.stop(deadline.max(Instant::now() + STUCK_EXIT));
        // Last, since a waker that blocks would keep any later step from being taken.
        shared.clock.close();
    }

    fn has_threads(&self) -> bool {
        self.handle.pool().is_some_and(Pool::has_threads)
            || self.handle.shared().blocking.has_threads()
            || self.helpers.any_running()
    }
}
