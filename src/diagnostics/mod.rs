//! Seeing inside a running program: dumps, counters and a deadlock detector.
//!
//! All of it works in release builds, from any thread, without stopping anything. The counters, the
//! monitor and the detector need a [`Runtime`](crate::Runtime), on the bundled executor or another.
//! For effects that are simply awaited, as in a tokio task, there is [`Dump::current`].

mod cycles;
mod detector;
mod dump;
mod graphviz;
mod metrics;
mod text;

pub use detector::{DeadlockDetector, Finding};
pub use dump::{Dump, FiberInfo, WaitInfo};
pub use metrics::{Metrics, WorkerMetrics};

pub use crate::turn::WaitKind;
