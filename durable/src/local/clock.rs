//! Where an engine's stamps come from.

use crate::journal::{Stamp, system_time};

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

    pub(super) fn now(self) -> Stamp {
        match self {
            Self::System => system_time(),
            Self::Runtime(stamp, instant) => stamp + instant.elapsed().as_millis() as u64,
        }
    }
}
