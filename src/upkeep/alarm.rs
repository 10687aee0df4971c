//! A call at a deadline.

use std::sync::Arc;
use std::task::{Wake, Waker};

use super::Home;
use crate::support::shim::Mutex;
use crate::time::{Instant, Timer, now};

/// Calls a function once its deadline has come. Dropping it cancels that, unless the call has begun.
pub(crate) struct Alarm(Arc<Shared>);

struct Shared {
    deadline: Instant,
    /// `None` once it has rung or has been dropped.
    pending: Mutex<Option<Pending>>,
}

struct Pending {
    home: Home,
    ring: Box<dyn FnOnce(Home) + Send>,
    /// The first may fire, and the second be set, before the first is stored. So both are kept.
    timers: Vec<Timer>,
}

impl Alarm {
    /// Makes an alarm on the clock of `home`. If that clock ends first, the alarm moves to the real one.
    ///
    /// `ring` gets the home on whose clock the deadline has come. It runs as a waker, so it must be brief
    /// and leave the user's code to a fiber. It may run while the alarm is being armed, so an owner stores
    /// the alarm under its lock, and arms it afterwards.
    pub(crate) fn new(
        deadline: Instant,
        home: Home,
        ring: impl FnOnce(Home) + Send + 'static,
    ) -> (Self, Unarmed) {
        let pending = Pending { home: home.clone(), ring: Box::new(ring), timers: Vec::new() };
        let shared = Arc::new(Shared { deadline, pending: Mutex::new(Some(pending)) });
        (Self(Arc::clone(&shared)), Unarmed(shared, home))
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.0.deadline
    }
}

#[must_use = "the alarm does not ring unless it is armed"]
pub(crate) struct Unarmed(Arc<Shared>, Home);

impl Unarmed {
    pub(crate) fn arm(self) {
        self.0.arm(&self.1);
    }
}

impl Shared {
    fn arm(self: &Arc<Self>, home: &Home) {
        let mut timer = Timer::default();
        home.on_clock(|| timer.arm(self.deadline.ticks(), &Waker::from(Arc::clone(self))));
        if let Some(pending) = &mut *self.pending.lock() {
            pending.timers.push(timer);
        }
    }
}

impl Wake for Shared {
    fn wake(self: Arc<Self>) {
        let mut slot = self.pending.lock();
        let Some(pending) = &mut *slot else { return };
        // A clock that ends fires all its timers early.
        if pending.home.on_clock(now) < self.deadline {
            let global = pending.home.global();
            let _ended = std::mem::replace(&mut pending.home, global.clone());
            drop(slot);
            return self.arm(&global);
        }
        let due = slot.take();
        drop(slot);
        if let Some(Pending { home, ring, .. }) = due {
            ring(home);
        }
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        let _cancelled = self.0.pending.lock().take();
    }
}
