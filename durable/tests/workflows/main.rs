//! The tests of fibrant-durable. Those under `restate` need a server, which `.ci/restate` provides.
//! Those under `disk` need what `.ci/disk` provides.

#[macro_use]
mod conformance;
mod checker;
mod client;
mod crashes;
#[cfg(target_os = "linux")]
mod disk;
mod engine;
mod files;
mod fixture;
mod kills;
mod limits;
#[cfg(unix)]
mod logs;
mod misuse;
mod replay;
#[cfg(feature = "restate")]
mod restate;
mod shutdown;
mod signals;
mod stepped;
mod stops;
mod storage;
mod support;
