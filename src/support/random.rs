//! The thread's source of chance: work stealing, fair selection and jitter.
//!
//! The test runtime seeds it, which is what makes those replayable. Journals of durable workflows
//! depend on every draw, so the generator is written out here, is the same on every target, and must
//! not change.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};

thread_local! {
    static STATE: Cell<Option<u64>> = const { Cell::new(None) };
}

/// Wang Yi's wyrand, with the constants of wyhash 4.2.
fn draw() -> u64 {
    let state = STATE.get().unwrap_or_else(|| RandomState::new().hash_one(0));
    let state = state.wrapping_add(0x2d35_8dcc_aa6c_78a5);
    STATE.set(Some(state));
    let (high, low) = multiply(state, state ^ 0x8bb8_4b93_962e_acc9);
    high ^ low
}

fn multiply(left: u64, right: u64) -> (u64, u64) {
    let product = u128::from(left) * u128::from(right);
    ((product >> 64) as u64, product as u64)
}

/// A number in `0..bound`, which must not be empty.
pub(crate) fn below(bound: usize) -> usize {
    let bound = bound as u64;
    loop {
        // Lemire's method: the few draws that would favour some numbers are made again.
        let (number, rest) = multiply(draw(), bound);
        if rest >= bound || rest >= bound.wrapping_neg() % bound {
            return number as usize;
        }
    }
}

/// A number in `0.0..1.0`.
pub(crate) fn fraction() -> f64 {
    loop {
        // The highest draws round up to one.
        let fraction = (draw() >> 1) as f64 / (1_u64 << 63) as f64;
        if fraction < 1.0 {
            return fraction;
        }
    }
}

/// Runs `f` drawing from `state`, and leaves in it the state to go on from.
pub(crate) fn seeded<R>(state: &Cell<u64>, f: impl FnOnce() -> R) -> R {
    struct Reset<'a>(&'a Cell<u64>, Option<u64>);
    impl Drop for Reset<'_> {
        fn drop(&mut self) {
            self.0.set(STATE.replace(self.1).unwrap_or_default());
        }
    }
    let _reset = Reset(state, STATE.replace(Some(state.get())));
    f()
}

#[cfg(all(test, not(fibrant_loom)))]
mod tests {
    use super::*;

    #[test]
    fn the_draws_of_a_seed_never_change() {
        let drawn = seeded(&Cell::new(7), || ([2, 1000, 4_000_000_000].map(below), fraction()));
        assert_eq!(drawn, ([1, 222, 2_873_161_636], 0.48112690533948305));
    }
}
