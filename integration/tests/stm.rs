//! Transactions of async-stm in fibers.

#[path = "../../tests/support/watchdog.rs"]
mod watchdog;

use std::time::Duration;

use async_stm::{TVar, atomically, guard};
use fibrant::testing::Checker;
use fibrant::{Effect, Runtime, Task, future};

use crate::watchdog::watchdog;

type Accounts = [TVar<u32>; 2];

/// Waits until the account `from` has the money.
async fn transfer(accounts: &Accounts, from: usize, amount: u32) {
    atomically(|| {
        guard(*accounts[from].read()? >= amount)?;
        accounts[from].update(|balance| balance - amount)?;
        accounts[1 - from].update(|balance| balance + amount)
    })
    .await;
}

fn balances(accounts: &Accounts) -> [u32; 2] {
    let read = || Ok([*accounts[0].read()?, *accounts[1].read()?]);
    futures::executor::block_on(atomically(read))
}

/// As many transfers go one way as the other. Half of them must wait for money, and one never gets it.
fn transfers(accounts: &Accounts, pairs: usize) -> Effect<Vec<()>> {
    let accounts = accounts.clone();
    Effect::for_each_par(0..=2 * pairs, move |number| {
        let accounts = accounts.clone();
        Effect::from_future(async move {
            if number > 0 {
                return transfer(&accounts, number % 2, 10).await;
            }
            let too_much = transfer(&accounts, 0, 1000);
            assert_eq!(future::timeout(Duration::from_millis(1), too_much).await, None);
        })
    })
}

#[test]
fn transactions_wait_for_each_other_on_the_bundled_workers() {
    watchdog(|| {
        let accounts = [TVar::new(10), TVar::new(0)];
        Runtime::builder().workers(2).build().unwrap().block_on(transfers(&accounts, 50)).unwrap();
        assert_eq!(balances(&accounts), [10, 0]);
    });
}

#[test]
fn an_interrupted_transaction_is_whole_or_absent() {
    watchdog(|| {
        let accounts = [TVar::new(10), TVar::new(0)];
        let used = accounts.clone();
        let task = Task::new(move || transfers(&used, 2));
        let is_whole = |_: &_| balances(&accounts).iter().sum::<u32>() == 10;
        Checker::new().seeds(0..2).interruptions(&task, is_whole).unwrap();
    });
}
