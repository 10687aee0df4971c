//! Where an engine's stamps come from.

use std::time::Duration;

use crate::journal::{Stamp, system_time};

/// The runtime's clock may stand still while the machine is suspended, and deadlines go by the system's.
/// So that is read again this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(600);

#[derive(Clone, Copy)]
pub(super) enum Clock {
    System,
    /// The clock of the current runtime, which may be virtual, from this moment on.
    Runtime(Stamp, fibrant::Instant),
}

impl Clock {
    pub(super) fn of_runtime() -> Self {
        Self::Runtime(system_time(), fibrant::now())
    }

    /// Sleeps for `time`, or until this clock should be read again.
    pub(super) fn sleep_up_to(self, time: Duration) -> fibrant::Sleep {
        fibrant::sleep(if matches!(self, Self::System) { time.min(LONGEST_SLEEP) } else { time })
    }

    pub(super) fn now(self) -> Stamp {
        match self {
            Self::System => system_time(),
            Self::Runtime(stamp, instant) => stamp + instant.elapsed().as_millis() as u64,
        }
    }
}
