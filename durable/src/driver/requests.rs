//! What a workflow's fibers ask of the driver, and the signals that it has for them.
//!
//! The two never run at once. The lock is there only because `Durable` is `Sync`.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};

use fibrant::Callback;
use fibrant::sync::Promise;

use super::step::Body;
use crate::error::Error;
use crate::journal::{Outcome, SignalId};
use crate::lock::lock;
use crate::payload::Json;

thread_local! {
    /// The address of the requests of the workflow that is running on this thread.
    static ACTIVE: Cell<usize> = const { Cell::new(0) };
}

/// Names a request until the driver has given it a place in the journal. It is never stored.
pub(super) type Ticket = u64;

pub(super) type Signal = (SignalId, Json);

pub(super) enum Work {
    Step { name: Arc<str>, body: Body },
    Call { workflow: &'static str, version: u32, input: Json },
}

pub(super) struct Request {
    pub(super) ticket: Ticket,
    /// Of the fiber that asked.
    pub(super) path: Vec<u32>,
    pub(super) work: Work,
    pub(super) reply: Promise<Arc<Outcome>>,
}

#[derive(Clone, Default)]
pub(super) struct Requests(Arc<Mutex<State>>);

#[derive(Default)]
pub(super) struct State {
    tickets: Ticket,
    pub(super) started: Vec<Request>,
    pub(super) aborted: Vec<Ticket>,
    /// The steps that were in flight when the run was cancelled, and then gave these errors.
    pub(super) failed_at_cancel: BTreeMap<Ticket, Json>,
    /// They are kept and handed out like any other, so that all before that point replays as it ran.
    pub(super) skipped: BTreeSet<SignalId>,
    /// Why the attempt must stop.
    pub(super) error: Option<Error>,
    /// Each with a ticket, which tells the oldest of all names.
    signals: HashMap<String, VecDeque<(Ticket, Signal)>>,
    /// Neither map holds an empty entry.
    listeners: HashMap<String, BTreeMap<Ticket, Callback<Signal>>>,
}

impl Requests {
    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        lock(&self.0)
    }

    /// Runs `f`, which polls this workflow's fibers.
    pub(super) fn activate<R>(&self, f: impl FnOnce() -> R) -> R {
        struct Reset(usize);
        impl Drop for Reset {
            fn drop(&mut self) {
                ACTIVE.set(self.0);
            }
        }
        let _reset = Reset(ACTIVE.replace(Arc::as_ptr(&self.0).addr()));
        f()
    }

    /// The path of the running fiber, if it is one of this workflow's.
    pub(super) fn caller(&self) -> Option<Vec<u32>> {
        fibrant::host::stepped::path().filter(|_| ACTIVE.get() == Arc::as_ptr(&self.0).addr())
    }

    /// Gives the oldest signal that is listened for to whoever has listened longest, if there is one.
    pub(super) fn hand_out_signal(&self) -> bool {
        loop {
            let mut state = self.lock();
            let Some((name, listener)) = state.next_listener() else { return false };
            let (age, value) = state.take_signal(&name).expect("the listener was chosen for it");
            drop(state);
            // A listener that has been interrupted gives the value back.
            let Err(refused) = listener.succeed(value) else { return true };
            self.lock().signals.entry(name).or_default().push_front((age, refused));
        }
    }
}

impl State {
    pub(super) fn next_ticket(&mut self) -> Ticket {
        self.tickets += 1;
        self.tickets
    }

    pub(super) fn keep_signal(&mut self, name: String, value: Signal) {
        let age = self.next_ticket();
        self.signals.entry(name).or_default().push_back((age, value));
    }

    fn next_listener(&mut self) -> Option<(String, Callback<Signal>)> {
        let pair = |name| {
            let (age, _) = self.signals.get::<String>(name)?.front()?;
            Some((*age, name, *self.listeners.get(name)?.keys().next()?))
        };
        // This is asked at every event, and either map may be large.
        let oldest = if self.signals.len() < self.listeners.len() {
            self.signals.keys().filter_map(pair).min()
        } else {
            self.listeners.keys().filter_map(pair).min()
        };
        let (name, ticket) = oldest.map(|(_, name, ticket)| (name.clone(), ticket))?;
        self.stop_listening(&name, ticket).map(|listener| (name, listener))
    }

    fn take_signal(&mut self, name: &str) -> Option<(Ticket, Signal)> {
        let values = self.signals.get_mut(name)?;
        let value = values.pop_front();
        if values.is_empty() {
            self.signals.remove(name);
        }
        value
    }

    pub(super) fn listen(&mut self, name: &str, listener: Callback<Signal>) -> Ticket {
        let ticket = self.next_ticket();
        self.listeners.entry(name.to_owned()).or_default().insert(ticket, listener);
        ticket
    }

    pub(super) fn stop_listening(
        &mut self,
        name: &str,
        ticket: Ticket,
    ) -> Option<Callback<Signal>> {
        let listeners = self.listeners.get_mut(name)?;
        let listener = listeners.remove(&ticket);
        if listeners.is_empty() {
            self.listeners.remove(name);
        }
        listener
    }

    pub(super) fn has_signals(&self) -> bool {
        !self.signals.is_empty()
    }

    pub(super) fn is_listening(&self) -> bool {
        !self.listeners.is_empty()
    }
}
