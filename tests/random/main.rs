//! Random programs, from fixed seeds. The soak example runs the same ones for longer.

#[path = "../../examples/soak/borrowing.rs"]
mod borrowing;
#[path = "../../examples/soak/contention.rs"]
mod contention;
#[path = "../../examples/soak/effect.rs"]
mod effect;
#[path = "../../examples/soak/foreign.rs"]
mod foreign;
#[path = "../../examples/soak/form.rs"]
mod form;
#[path = "../../examples/soak/ledger.rs"]
mod ledger;
#[path = "../../examples/soak/moves.rs"]
mod moves;
#[path = "../../examples/soak/place.rs"]
mod place;
#[path = "../../examples/soak/program.rs"]
mod program;
#[path = "../support/mod.rs"]
pub mod support;
#[path = "../../examples/soak/wrappers.rs"]
mod wrappers;

mod concurrent;
mod differential;
mod endless;
mod found;
mod mixed;
mod plain;
mod reference;
mod sequential;

use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestRunner};

/// Checks `property` on `cases` values. `PROPTEST_CASES` asks for more.
fn for_all<S: Strategy>(cases: u32, strategy: fn() -> S, property: impl Fn(S::Value)) {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |cases| cases.parse().unwrap());
    let rng_seed = RngSeed::Fixed(1);
    let config = Config { cases, rng_seed, failure_persistence: None, ..Config::default() };
    let result = TestRunner::new(config).run(&strategy(), |value| {
        property(value);
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("{failure}"));
}
