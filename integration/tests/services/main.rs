//! The examples' own source and real libraries, driven on loopback.

#[path = "../../../tests/ecosystem/child.rs"]
pub mod child;
#[path = "../../../tests/ecosystem/fixtures.rs"]
pub mod fixtures;
#[path = "../../../tests/support/mod.rs"]
pub mod support;

#[cfg(feature = "tokio")]
mod http_client;
#[cfg(all(feature = "tokio-util", feature = "signal", unix))]
mod http_service;
#[cfg(target_os = "linux")]
mod watch;
