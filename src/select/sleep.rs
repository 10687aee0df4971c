use std::pin::Pin;
use std::task::Context;

use super::{Attempt, Source};
use crate::time::Sleep;
use crate::turn::{self, Wait, WaitKind};

/// The time counts from the first select that tries it, so a lent sleep is one deadline for a loop.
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
