//! The thread's source of chance: work stealing, fair selection and jitter.
//!
//! The test runtime seeds it, which is what makes those replayable.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};

use fastrand::Rng;

thread_local! {
    static STATE: Cell<Option<u64>> = const { Cell::new(None) };
}

fn with_rng<R>(f: impl FnOnce(&mut Rng) -> R) -> R {
    let seed = STATE.get().unwrap_or_else(|| RandomState::new().hash_one(0));
    let mut rng = Rng::with_seed(seed);
    let drawn = f(&mut rng);
    STATE.set(Some(rng.get_seed()));
    drawn
}

/// A number in `0..bound`, which must not be empty.
pub(crate) fn below(bound: usize) -> usize {
    with_rng(|rng| rng.usize(..bound))
}

/// A number in `0.0..1.0`.
pub(crate) fn fraction() -> f64 {
    with_rng(Rng::f64)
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
