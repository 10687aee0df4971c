//! The books that one run of a program must balance.

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use fibrant::channel::{self, Receiver, Sender};
use fibrant::sync::Semaphore;
use fibrant::{Reason, UnobservedFailure};

const PERMITS: usize = 2;

pub struct Ledger {
    pub permits: Semaphore,
    pub channel: (Sender<Value>, Receiver<Value>),
    /// Each is raised by one event and lowered by the event that must follow it.
    pub finalizers: Balance,
    pub resources: Balance,
    pub registrations: Balance,
    pub items: Balance,
    /// Borrowed cleanups that foreign code dropped. Each must have been reported.
    pub skipped: Balance,
    values: Arc<Balance>,
    pub steps: Mutex<Vec<u8>>,
    faults: Mutex<Vec<&'static str>>,
}

#[derive(Default)]
pub struct Balance(AtomicI64);

impl Balance {
    pub fn add(&self, change: i64) -> i64 {
        self.0.fetch_add(change, SeqCst) + change
    }
}

impl Ledger {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            permits: Semaphore::new(PERMITS),
            channel: channel::bounded(1),
            finalizers: Balance::default(),
            resources: Balance::default(),
            registrations: Balance::default(),
            items: Balance::default(),
            skipped: Balance::default(),
            values: Arc::default(),
            steps: Mutex::default(),
            faults: Mutex::default(),
        })
    }

    pub fn value(&self, number: u8) -> Value {
        self.values.add(1);
        Value { number, alive: Arc::clone(&self.values), item: None }
    }

    pub fn require(&self, condition: bool, fault: &'static str) {
        if !condition {
            self.faults.lock().unwrap().push(fault);
        }
    }

    /// What went wrong in a run that has ended, and whose exit has been dropped.
    pub fn faults(&self) -> Vec<&'static str> {
        while let Ok(item) = self.channel.1.try_recv() {
            self.receive(item);
        }
        self.require(self.finalizers.add(0) == 0, "a finalizer did not run exactly once");
        self.require(self.resources.add(0) == 0, "a resource was not released exactly once");
        self.require(
            self.registrations.add(0) == 0,
            "a callback was not resumed or cancelled once",
        );
        self.require(self.items.add(0) == 0, "an accepted item was not received exactly once");
        self.require(self.values.add(0) == 0, "a value was not dropped");
        self.require(self.permits.available() == PERMITS, "a permit was lost");
        self.faults.lock().unwrap().clone()
    }

    /// An item to send, and the record of its fate.
    pub fn item(&self) -> (Value, Arc<Delivery>) {
        let (mut item, delivery) = (self.value(1), Arc::<Delivery>::default());
        item.item = Some(Arc::clone(&delivery));
        (item, delivery)
    }

    pub fn accept(&self, delivery: &Delivery) {
        self.items.add(if delivery.0.swap(true, SeqCst) { 0 } else { 1 });
    }

    /// An item may arrive although its send was cancelled, and so never be accepted.
    pub fn receive(&self, item: Value) {
        let was_accepted = item.item.as_ref().is_some_and(|delivery| delivery.0.swap(true, SeqCst));
        self.items.add(-i64::from(was_accepted));
    }
}

/// The number of skipped cleanups that `failure` reports.
pub fn skips_in(failure: &UnobservedFailure) -> i64 {
    let is_skip = |reason: &&Reason<String>| matches!(reason, Reason::Die(defect) if defect.message().contains("was skipped"));
    failure.cause().reasons().iter().filter(is_skip).count() as i64
}

/// Set by whichever comes first of an item's acceptance and its receipt.
#[derive(Default)]
pub struct Delivery(AtomicBool);

/// A number that is counted until it is dropped. It is every program's value and error.
pub struct Value {
    pub number: u8,
    alive: Arc<Balance>,
    item: Option<Arc<Delivery>>,
}

impl Drop for Value {
    fn drop(&mut self) {
        self.alive.add(-1);
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number.fmt(f)
    }
}
