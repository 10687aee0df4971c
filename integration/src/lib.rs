//! Compiles and runs the Rust code in the page of the manual that needs large dependencies.

#[cfg(all(doctest, feature = "tokio", feature = "tower"))]
#[doc = include_str!("../../docs/services.md")]
mod services {}
