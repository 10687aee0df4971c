//! Work that is always ready must let tokio's other tasks run.

use std::convert::Infallible;

use fibrant::{Effect, channel, host};
use tokio::task::coop::consume_budget;

use crate::fixtures::on_both_tokios;
use crate::support::{HOUR, MILLI};

/// Checks that a tokio timer fires and its task runs, on the one thread where `step` loops for ever.
fn assert_shares_its_thread<F: Future<Output = ()> + Send + 'static>(step: fn() -> F) {
    on_both_tokios(move |tokio| {
        let hog = tokio.spawn(async move {
            loop {
                step().await;
            }
        });
        tokio.block_on(tokio.spawn(async { tokio::time::sleep(MILLI).await })).unwrap();
        hog.abort();
        assert!(tokio.block_on(hog).unwrap_err().is_cancelled());
    });
}

#[test]
fn a_loop_of_finished_effects_yields() {
    assert_shares_its_thread(|| async { Effect::<()>::unit().await.unwrap() });
}

#[test]
fn a_loop_of_short_effects_yields() {
    assert_shares_its_thread(|| async {
        Effect::<()>::sync(|| ()).timeout(HOUR).await.map(drop).unwrap()
    });
}

#[test]
fn a_loop_of_single_futures_yields() {
    assert_shares_its_thread(|| async { host::single_future(Effect::<()>::unit()).await.unwrap() });
}

#[test]
fn a_loop_over_a_ready_channel_yields() {
    assert_shares_its_thread(|| async {
        let (sender, receiver) = channel::unbounded();
        sender.try_send(()).unwrap();
        receiver.recv().await.unwrap();
    });
}

#[test]
fn one_endless_effect_yields() {
    fn endless() -> Effect<()> {
        Effect::sync(|| ()).flat_map(|()| endless())
    }
    assert_shares_its_thread(|| async { endless().await.unwrap() });
    assert_shares_its_thread(|| async { endless().race(endless()).await.unwrap() });
    assert_shares_its_thread(|| async { host::single_future(endless()).await.unwrap() });
}

async fn spend_for_ever() -> Result<(), Infallible> {
    loop {
        consume_budget().await;
    }
}

#[test]
fn a_fiber_that_has_spent_the_budget_returns_to_tokio() {
    assert_shares_its_thread(|| async { Effect::new(spend_for_ever()).await.unwrap() });
    assert_shares_its_thread(|| async { host::single_future(spend_for_ever()).await.unwrap() });
}

#[test]
fn in_a_single_future_one_fiber_cannot_take_all_of_the_budget() {
    async fn modest() -> Result<(), Infallible> {
        for _ in 0..1000 {
            consume_budget().await;
        }
        Ok(())
    }
    on_both_tokios(|tokio| {
        let greedy_first = Effect::new(spend_for_ever()).race(modest());
        let greedy_last = Effect::new(modest()).race(spend_for_ever());
        for race in [greedy_first, greedy_last] {
            assert_eq!(tokio.block_on(host::single_future(race)), Ok(()));
        }
    });
}
