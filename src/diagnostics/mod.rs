//! Seeing inside a running program: dumps, counters and a deadlock detector.
//!
//! All of it works in release builds, from any thread, on any executor, without stopping anything.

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
