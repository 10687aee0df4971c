//! Compiles and runs the Rust code in the pages of the manual that need further dependencies.

#[cfg(all(doctest, feature = "tokio", feature = "tower"))]
#[doc = include_str!("../../docs/services.md")]
mod services {}

#[cfg(doctest)]
#[doc = include_str!("../../docs/stm.md")]
mod stm {}
