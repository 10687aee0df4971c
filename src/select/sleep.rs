use std::pin::Pin;
use std::task::Context;

use super::{Attempt, Source};
use crate::time::{Instant, Interval, Sleep, Tick};
use crate::turn::{self, Wait, WaitKind};

/// The time counts from the first select that tries it, so `&mut sleep` is one deadline for a loop.
impl Source for Sleep {
    type Output = ();

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<()> {
        if !self.is_due() {
            let mut cx = Context::from_waker(attempt.quiet_waker()?);
            if turn::muted(|| Pin::new(self).poll(&mut cx)).is_pending() {
                attempt.note(Wait::new(WaitKind::Timer, attempt.site()));
                return None;
            }
        }
        attempt.commit().then_some(())
    }

    fn withdraw(&mut self) {
        Sleep::withdraw(self);
    }
}

/// A select that it loses takes no tick.
impl Source for Interval {
    type Output = Instant;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<Instant> {
        self.sleep.attempt(attempt).map(|()| self.take_tick())
    }

    fn withdraw(&mut self) {
        self.sleep.withdraw();
    }
}

impl Source for Tick<'_> {
    type Output = Instant;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<Instant> {
        self.0.attempt(attempt)
    }

    fn withdraw(&mut self) {
        self.0.withdraw();
    }
}
