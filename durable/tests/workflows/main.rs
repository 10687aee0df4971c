//! The tests of fibrant-durable. Those under `restate` need a server, which `.ci/restate` provides.

#[macro_use]
mod conformance;
mod checker;
mod engine;
mod files;
mod fixture;
mod kills;
mod misuse;
mod replay;
#[cfg(feature = "restate")]
mod restate;
mod stepped;
mod support;
