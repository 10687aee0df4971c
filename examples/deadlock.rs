//! The dining philosophers: a deadlock that the detector catches and explains, and then its cure.

use std::error::Error;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use fibrant::diagnostics::{DeadlockDetector, Finding};
use fibrant::sync::{Latch, Mutex};
use fibrant::{Effect, Runtime};

const PHILOSOPHERS: [&str; 5] = ["Plato", "Hypatia", "Kant", "Arendt", "Laozi"];
const SEATS: usize = PHILOSOPHERS.len();

/// A dinner at which `reach` says which two forks each seat takes, and in which order.
/// Nobody reaches for a second fork until `eager` philosophers hold their first.
fn dinner(reach: fn(usize) -> [usize; 2], eager: usize) -> Effect<Vec<()>> {
    let forks: Arc<[Mutex<()>; SEATS]> = Arc::default();
    let first_forks = Latch::new(eager);
    Effect::for_each_par(0..SEATS, move |seat| {
        let (forks, first_forks) = (Arc::clone(&forks), first_forks.clone());
        let meal = Effect::from_future(async move {
            let [first, second] = reach(seat);
            let _first = forks[first].lock().await;
            first_forks.count_down();
            first_forks.wait().await;
            let _second = forks[second].lock().await;
        });
        meal.named(PHILOSOPHERS[seat])
    })
}

fn left_then_right(seat: usize) -> [usize; 2] {
    [seat, (seat + 1) % SEATS]
}

fn lowest_first(seat: usize) -> [usize; 2] {
    let [left, right] = left_then_right(seat);
    [left.min(right), left.max(right)]
}

fn main() -> Result<(), Box<dyn Error>> {
    let (found, findings) = mpsc::channel();
    let detector = DeadlockDetector::new()
        .interval(Duration::from_millis(20))
        .hog_threshold(Duration::MAX)
        .on_finding(move |finding| drop(found.send(finding)));
    let runtime = Runtime::builder().workers(1).detect_deadlocks(detector).build()?;

    println!("Each philosopher takes the left fork, then the right.\n");
    let stuck = runtime.spawn(dinner(left_then_right, SEATS));
    let finding = findings.recv_timeout(Duration::from_secs(60))?;
    println!("{finding}\n");
    assert!(matches!(finding, Finding::Cycle { fibers, .. } if fibers.len() == SEATS));

    // Deadlocked fibers can still be interrupted, and they put their forks down.
    let ended = runtime.block_on(stuck.interrupt());
    assert!(ended.is_err());

    // Two philosophers now want the same fork first, so only four can hold one.
    let meals = runtime.block_on(dinner(lowest_first, SEATS - 1))?;
    assert_eq!(meals.len(), SEATS);
    println!("Taking the lower-numbered fork first, all {} eat.", meals.len());
    Ok(())
}
