//! Seeded random workflows.
//!
//! The committed database holds journals of these. So a program of a given seed must stay as it is: add
//! new shapes under a new version of the workflow.

mod shapes;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use fibrant::{Effect, sleep};
use fibrant_durable::{Durable, Workflow, Workflows, idempotency_key};

use super::ms;

/// Takes a name for its lines, a seed and a depth.
pub const RANDOM: Workflow<(String, u64, u32), u64, String> = Workflow::new("random", 1);

pub const SHAPES: u64 = 24;

pub fn mix(left: u64, right: u64) -> u64 {
    let bits = (left ^ right.rotate_left(32)).wrapping_add(0x9e37_79b9_7f4a_7c15);
    let bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits ^ (bits >> 27)
}

/// A seed that follows from `source`, and whose program books something if `books`.
pub fn seed(source: u64, books: bool) -> u64 {
    let seed = mix(source, 11) >> 8;
    if books { seed - seed % SHAPES + 5 } else { seed }
}

/// Hears `ran PLACE KEY` from each execution of a step, and `saw PLACE NUMBER` whenever the workflow gets
/// a step's result. No two executions give the same number.
pub struct Observer {
    note: Box<dyn Fn(String) + Send + Sync>,
    number: AtomicU64,
    /// Once it is used up, steps say `hung` and never end.
    budget: AtomicI64,
}

pub fn workflows(
    first_number: u64,
    budget: i64,
    note: impl Fn(String) + Send + Sync + 'static,
) -> Workflows {
    let (number, budget) = (first_number.into(), budget.into());
    let observer = Arc::new(Observer { note: Box::new(note), number, budget });
    Workflows::new().add(RANDOM, move |durable, (place, seed, depth)| {
        Node { durable, observer: Arc::clone(&observer), place, seed, depth, carry: 0 }.build()
    })
}

#[derive(Clone)]
struct Node {
    durable: Durable,
    observer: Arc<Observer>,
    /// Unlike that of any other node of any run.
    place: String,
    seed: u64,
    depth: u32,
    /// A hash of what came before. It is in each step's name, so a replay that sees anything in another
    /// order or at another time is a mismatch.
    carry: u64,
}

impl Node {
    fn child(&self, index: u64, carry: u64) -> Self {
        let (place, seed) = (format!("{}.{index}", self.place), mix(mix(self.seed, index), 1));
        let (depth, carry) = (self.depth.saturating_sub(1), mix(self.carry, carry));
        Self { place, seed, depth, carry, ..self.clone() }
    }

    fn pick(&self, salt: u64, bound: u64) -> u64 {
        mix(self.seed, salt) % bound
    }

    fn step(&self, what: &str, fails: bool) -> Effect<u64, String> {
        let (place, observer) = (format!("{}/{what}", self.place), Arc::clone(&self.observer));
        let body = {
            let (place, observer) = (place.clone(), Arc::clone(&observer));
            async move {
                if observer.budget.fetch_sub(1, Ordering::Relaxed) <= 0 {
                    (observer.note)("hung".to_owned());
                    std::future::pending::<()>().await;
                }
                (observer.note)(format!("ran {place} {}", idempotency_key()));
                let number = observer.number.fetch_add(1, Ordering::Relaxed);
                sleep(ms(mix(number, 0) % 4)).await;
                if fails { Err(number.to_string()) } else { Ok(number) }
            }
        };
        let step = self.durable.step(format!("{place}#{:x}", self.carry as u16), body);
        step.on_exit(move |exit| {
            let error = exit.as_ref().err().and_then(|cause| cause.failure().cloned());
            let number = exit.as_ref().ok().map(u64::to_string).or(error);
            number.into_iter().for_each(|number| (observer.note)(format!("saw {place} {number}")));
            Effect::unit()
        })
    }
}

/// Checks an observer's lines, over all the processes that ran a set of workflows to their ends.
pub fn check(lines: &[String]) {
    let (mut seen, mut keys, mut places) = (HashMap::new(), HashMap::new(), HashMap::new());
    for line in lines {
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["ran", place, key] => {
                assert!(!seen.contains_key(place), "{place} ran again after it was journaled");
                assert_eq!(*keys.entry(place).or_insert(key), key, "{place} has two keys");
                assert_eq!(*places.entry(key).or_insert(place), place, "{key} has two steps");
            }
            ["saw", place, number] => {
                assert_eq!(*seen.entry(place).or_insert(number), number, "{place} has two results");
            }
            _ => {}
        }
    }
    let begun: HashSet<&str> = keys.keys().chain(seen.keys()).copied().collect();
    for place in begun.iter().filter_map(|place| place.strip_suffix("/book")) {
        assert!(seen.contains_key(&*format!("{place}/undo")), "{place} was booked and not undone");
    }
    for place in begun.iter().filter_map(|place| place.strip_suffix("/undo")) {
        assert!(seen.contains_key(&*format!("{place}/book")), "{place} was undone and not booked");
    }
}
