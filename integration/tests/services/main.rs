//! The examples' own source and real libraries, driven on loopback.

#[path = "../../../tests/ecosystem/child.rs"]
pub mod child;
#[path = "../../../tests/ecosystem/fixtures.rs"]
pub mod fixtures;
#[path = "../../../tests/support/mod.rs"]
pub mod support;

#[cfg(feature = "tokio")]
mod graceful_stop;
#[cfg(all(feature = "tokio", feature = "tower"))]
mod grpc;
#[cfg(feature = "tokio")]
mod http_client;
#[cfg(all(feature = "signal", feature = "tokio", unix))]
mod http_service;
#[cfg(all(feature = "tokio", feature = "tower"))]
mod layer;
#[cfg(all(feature = "tokio", feature = "tower", unix))]
mod postgres;
#[cfg(all(feature = "tokio", feature = "tower"))]
mod serve;
#[cfg(all(feature = "tokio", feature = "tower"))]
mod tower_contract;
#[cfg(target_os = "linux")]
mod watch;
