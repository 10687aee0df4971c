//! Any combinator inside an endless loop stops, wherever it is interrupted.

use std::sync::{Arc, Mutex};

use fibrant::testing::Checker;
use fibrant::{FiberHandle, Task};
use proptest::prelude::*;
use proptest::strategy::Union;

use crate::ledger::Ledger;
use crate::place::Place;
use crate::program::{Program, Programs, concurrent, mixed};
use crate::support::watchdog;
use crate::{for_all, form};

/// Far more than the budget of a turn allows.
const MAX_LATE_ROUNDS: u32 = 200;

fn rounds() -> Programs {
    // A loop that cannot be stopped is most likely round a combinator whose parts never wait.
    let part = prop_oneof![4 => Union::new(form::leaves()), 1 => mixed()].boxed();
    prop_oneof![1 => concurrent(), 3 => Union::new(form::borrowing_nodes(&part))].boxed()
}

/// Runs `round` again and again in one block, and ignores what it gives.
async fn repeat(round: Program, ledger: Arc<Ledger>) {
    let (at, mut late_rounds) = (Place::new(&ledger, || {}).in_block(), 0);
    while late_rounds < MAX_LATE_ROUNDS {
        drop(at.clone().run(&round).await);
        late_rounds += u32::from(FiberHandle::current().unwrap().is_interrupted());
    }
    ledger.require(false, "a loop swallowed a stop");
}

#[test]
fn a_loop_round_any_combinator_stops() {
    let check = |(round, seed): (Program, u64)| {
        let ledger = Arc::new(Mutex::new(Ledger::new()));
        let current = Arc::clone(&ledger);
        let task = Task::<()>::new(move || {
            fibrant::Effect::from_future(repeat(round.clone(), current.lock().unwrap().clone()))
        });
        let checker = Checker::new().seeds(seed..seed + 1).yield_after(16).max_points(8);
        let runs = checker.allow_failures().interruptions(&task, |_| {
            let faults = std::mem::replace(&mut *ledger.lock().unwrap(), Ledger::new()).faults();
            assert_eq!(faults, [""; 0]);
            true
        });
        runs.unwrap();
    };
    watchdog(move || for_all(300, || (rounds(), 0..1000_u64), check));
}
