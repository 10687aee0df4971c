//! What the benchmark programs share. `docs/performance.md` has the method and the figures.

pub mod figure;
pub mod filter;
pub mod paired;
pub mod table;
