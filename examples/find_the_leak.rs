//! Both checkers at work on a connection pool with two planted bugs.

use std::convert::Infallible;
use std::time::Duration;

use fibrant::sync::Ref;
use fibrant::testing::{Checker, Counterexample, TestRuntime};
use fibrant::{Effect, Task, sleep, yield_now};

const CONNECTIONS: u32 = 2;
const ROUND_TRIP: Duration = Duration::from_millis(30);

/// The number of free connections.
type Pool = Ref<u32>;

/// Leaks its connection if it is interrupted during the round trip.
fn leaky_query(pool: Pool) -> Effect<()> {
    Effect::from_future(async move {
        pool.update(|free| *free -= 1);
        sleep(ROUND_TRIP).await;
        pool.update(|free| *free += 1);
    })
}
const LEAKY_LINE: u32 = line!() - 4;

/// Always gives its connection back, but may overwrite what another query gave back meanwhile.
fn racy_query(pool: Pool) -> Effect<()> {
    query_releasing_with(pool, |pool| async move {
        let free = pool.get();
        yield_now().await;
        pool.set(free + 1);
        Ok(())
    })
}

fn sound_query(pool: Pool) -> Effect<()> {
    query_releasing_with(pool, |pool| async move {
        yield_now().await;
        pool.update(|free| *free += 1);
        Ok(())
    })
}

fn query_releasing_with<F>(pool: Pool, release: fn(Pool) -> F) -> Effect<()>
where
    F: Future<Output = Result<(), Infallible>> + Send + 'static,
{
    Effect::acquire_release(
        pool.update_effect(|free| *free -= 1),
        |_connection| Effect::from_future(sleep(ROUND_TRIP)),
        move |(), _outcome| release(pool),
    )
}

/// Two queries at once, after which the pool must be full.
fn two_queries(query: fn(Pool) -> Effect<()>) -> Task<(), String> {
    Task::new(move || async move {
        let pool = Pool::new(CONNECTIONS);
        let Ok(_) = query(pool.clone()).zip_par(query(pool.clone())).await;
        match pool.get() {
            CONNECTIONS => Ok(()),
            free => Err(format!("only {free} of {CONNECTIONS} connections came back")),
        }
    })
}

/// Interrupts one query at each point in turn. The pool must be full after each.
fn interrupt_everywhere(query: fn(Pool) -> Effect<()>) -> Result<usize, Counterexample> {
    let pool = Pool::new(CONNECTIONS);
    let shared = pool.clone();
    let task = Task::new(move || query(shared.clone()));
    Checker::new().interruptions(&task, |_exit| pool.get() == CONNECTIONS)
}

fn main() -> Result<(), Counterexample> {
    println!("The leaky query passes under every schedule, but not under every interruption:");
    Checker::new().schedules(&two_queries(leaky_query))?;
    let leak = interrupt_everywhere(leaky_query).expect_err("the leak was not found");
    assert_eq!(leak.interrupted_at.map(|location| location.line()), Some(LEAKY_LINE));

    println!("\nThe racy query survives every interruption, but not every schedule:");
    interrupt_everywhere(racy_query)?;
    let race =
        Checker::new().schedules(&two_queries(racy_query)).expect_err("the race was not found");
    let replay = TestRuntime::with_yield_after(race.seed, race.yield_after);
    assert!(replay.block_on(two_queries(racy_query)).is_err(), "the seed did not replay");

    Checker::new().schedules(&two_queries(sound_query))?;
    let runs = interrupt_everywhere(sound_query)?;
    println!(
        "\nThe sound query passes under every schedule, and in {runs} runs with interruptions."
    );
    Ok(())
}
