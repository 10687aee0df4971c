//! Waits for a [`Condition`], as sources.

use std::ops::Deref;

use super::Attempt;
use crate::turn::Wait;
use crate::wait::{Condition, ConditionWait};

impl Attempt<'_> {
    /// Commits once `holds` does. Until then, `waiter` is registered if this pass waits.
    pub(crate) fn commit_when(
        &mut self,
        waiter: &mut ConditionWait<impl Deref<Target = Condition>>,
        wait: Wait,
        mut holds: impl FnMut() -> bool,
    ) -> bool {
        if waiter.look_or_register(wait, self.quiet_waker(), || holds().then_some(())).is_none() {
            self.note(wait);
            return false;
        }
        self.commit()
    }
}

/// Defines the public future and source that waits until `$holds` is true of a borrowed `$subject`.
macro_rules! condition_future {
    ($(#[$doc:meta])* $name:ident waits until $subject:ty: $holds:expr) => {
        $(#[$doc])*
        #[must_use = "futures do nothing unless they are awaited"]
        pub struct $name<'a, T> {
            subject: &'a $subject,
            wait: $crate::turn::Wait,
            waiter: $crate::wait::ConditionWait<std::sync::Arc<$crate::wait::Condition>>,
        }

        impl<'a, T> $name<'a, T> {
            fn new(
                subject: &'a $subject,
                condition: std::sync::Arc<$crate::wait::Condition>,
                wait: $crate::turn::Wait,
            ) -> Self {
                Self { subject, wait, waiter: $crate::wait::ConditionWait::new(condition) }
            }
        }

        impl<T> Future for $name<'_, T> {
            type Output = ();

            fn poll(
                self: std::pin::Pin<&mut Self>,
                cx: &mut std::task::Context<'_>,
            ) -> std::task::Poll<()> {
                let Self { subject, wait, waiter } = self.get_mut();
                waiter.poll(*wait, cx, || $holds(subject).then_some(()))
            }
        }

        impl<T> $crate::select::Source for $name<'_, T> {
            type Output = ();

            fn attempt(&mut self, attempt: &mut $crate::select::Attempt<'_>) -> Option<()> {
                let Self { subject, wait, waiter } = self;
                attempt.commit_when(waiter, *wait, || $holds(subject)).then_some(())
            }

            fn withdraw(&mut self) {
                self.waiter.withdraw();
            }
        }

        impl<T> std::fmt::Debug for $name<'_, T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).field("ready", &$holds(self.subject)).finish()
            }
        }
    };
}

pub(crate) use condition_future;
