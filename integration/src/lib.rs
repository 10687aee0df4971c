//! Compiles and runs the Rust code in the pages that need large dependencies.

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
mod readme {}

#[cfg(all(doctest, feature = "tokio", feature = "tower"))]
#[doc = include_str!("../../docs/services.md")]
mod services {}

#[cfg(doctest)]
#[doc = include_str!("../../docs/stm.md")]
mod stm {}
