//! Workflows that survive a crash.
