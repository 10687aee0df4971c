//! The examples' own source, driven on loopback.

#[cfg(all(feature = "tokio-util", feature = "signal", unix))]
mod http_service;
#[cfg(all(feature = "async-executor", feature = "signal", unix))]
mod on_smol;
#[cfg(target_os = "linux")]
mod watch;
