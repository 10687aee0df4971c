//! The handle that workflow code is given.

use std::fmt::{self, Debug, Display};
use std::sync::Arc;

use fibrant::sync::Promise;
use fibrant::{Effect, Exit, IntoEffect, Reason, Registration};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::requests::{Request, Requests, Signal, Work};
use super::step::Body;
use crate::error::Error;
use crate::journal::Outcome;
use crate::{Workflow, limits, payload};

/// A workflow's way to the world: steps, signals and calls, all of which are journaled.
///
/// Time needs no method. In workflow code, [`sleep`](fibrant::sleep), [`now`](fibrant::now),
/// [`timeout`](Effect::timeout) and [`Schedule`](fibrant::Schedule) are durable as they are.
///
/// Its effects work in any fiber of its own workflow. Anywhere else, such as inside a step, they die
/// with a message that says so.
#[derive(Clone)]
pub struct Durable(pub(super) Requests);

impl Durable {
    /// Runs `body` on the ordinary runtime, and journals its value or its error. A replay gives that
    /// result, and drops `body` unstarted.
    ///
    /// A step runs *at least once*: if the process dies before the result is journaled, it runs again.
    /// See [`idempotency_key`](crate::idempotency_key). A defect in `body` is not journaled, and stops
    /// the run.
    ///
    /// Replay compares `name` with the journal. It need not be unique, but a change to the code that
    /// swaps two steps of one name cannot be noticed.
    ///
    /// ```
    /// use fibrant::Effect;
    /// use fibrant_durable::Durable;
    ///
    /// fn read_both(durable: Durable) -> Effect<(String, String), String> {
    ///     let read = |path: &'static str| {
    ///         let body = Effect::blocking(move |_| std::fs::read_to_string(path));
    ///         durable.step(format!("read {path}"), body.map_err(|error| error.to_string()))
    ///     };
    ///     read("a.txt").zip_par(read("b.txt"))
    /// }
    /// ```
    ///
    /// # Cancel safety
    /// Interruption is passed on to `body`, which always gets as far as its first wait. The step then
    /// waits for `body` to end, and goes on with any value or error that it gave. A run that has been
    /// cancelled ends as cancelled, even if the step in flight then fails or panics.
    #[track_caller]
    pub fn step<A, E>(&self, name: impl Into<String>, body: impl IntoEffect<A, E>) -> Effect<A, E>
    where
        A: Serialize + DeserializeOwned + Send + 'static,
        E: Serialize + DeserializeOwned + Debug + Send + 'static,
    {
        let name = Arc::<str>::from(name.into());
        let work = limits::check_name("the step name", &name).map(|()| Arc::clone(&name));
        let body = Body::new(Arc::clone(&name), body.into_effect());
        self.request(Subject("step", name), work.map(|name| Work::Step { name, body }))
    }

    /// Waits for the next signal called `name`, as sent by [`Run::signal`](crate::Run::signal).
    ///
    /// The signals of one name are a queue: one that comes early is kept, and each is received once.
    /// A race of signals that have all come takes the oldest, and leaves the others.
    /// A timeout of zero takes a signal that is kept, and waits for no other.
    ///
    /// A value that does not decode as `T` stops the run until it is
    /// [skipped](crate::Engine::skip_signal), so take a `serde_json::Value` from senders that you do
    /// not trust.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::Effect;
    /// use fibrant_durable::Durable;
    ///
    /// fn is_approved(durable: &Durable) -> Effect<bool, String> {
    ///     let week = Duration::from_secs(7 * 24 * 3600);
    ///     durable.signal("approval").timeout(week).map(|answer| answer == Some(true))
    /// }
    /// ```
    ///
    /// # Cancel safety
    /// A wait that is interrupted has taken no signal.
    #[track_caller]
    pub fn signal<T, E>(&self, name: impl Into<String>) -> Effect<T, E>
    where
        T: DeserializeOwned + Send + 'static,
        E: Debug + Send + 'static,
    {
        let (this, subject) = (self.clone(), Subject("signal", name.into().into()));
        let wait = Effect::<Signal>::async_interrupt({
            let (this, subject) = (this.clone(), subject.clone());
            move |listener| {
                if this.0.caller().is_none() {
                    return Registration::Right(subject.misplaced());
                } else if let Err(error) = limits::check_name("the signal name", &subject.1) {
                    return Registration::Right(this.stop(error));
                }
                // Even if one is kept: both sides of a race would take theirs, and one be lost.
                let ticket = this.0.lock().listen(&subject.1, listener);
                Registration::Left(Effect::sync(move || {
                    let _listener = this.0.lock().stop_listening(&subject.1, ticket);
                }))
            }
        });
        wait.widen().flat_map(move |(id, value)| match payload::decode(&value, &subject) {
            _ if this.0.lock().skipped.contains(&id) => this.signal(&*subject.1),
            Ok(value) => Effect::succeed(value),
            Err(mut error) => {
                error.signal = Some(id);
                this.stop(error)
            }
        })
    }

    /// Starts a run of `workflow`, exactly once, and waits for it. That run has a journal of its own.
    ///
    /// The call ends as the run does: with its value, its error, its defect or, if somebody else
    /// cancelled it, an interruption.
    ///
    /// ```
    /// use fibrant::Effect;
    /// use fibrant_durable::{Durable, Workflow};
    ///
    /// const SHIP: Workflow<u32, String, String> = Workflow::new("ship", 1);
    ///
    /// fn ship_all(durable: Durable, parcels: Vec<u32>) -> Effect<Vec<String>, String> {
    ///     Effect::for_each_par_n(parcels, 8, move |parcel| durable.call(SHIP, parcel))
    /// }
    /// ```
    ///
    /// # Cancel safety
    /// Interruption cancels the called run, waits for its finalizers, and goes on with any value or
    /// error that it gave.
    #[track_caller]
    pub fn call<I, O, E>(&self, workflow: Workflow<I, O, E>, input: I) -> Effect<O, E>
    where
        I: Serialize + DeserializeOwned,
        O: DeserializeOwned + Send + 'static,
        E: DeserializeOwned + Debug + Send + 'static,
    {
        let (workflow, version) = (workflow.name(), workflow.version());
        let subject = Subject("the call of", workflow.into());
        let input = payload::encode_checked(&input, format_args!("the input of {subject}"));
        self.request(subject, input.map(|input| Work::Call { workflow, version, input }))
    }

    /// How the run has ended, if its effect has ended with `exit`.
    ///
    /// An interrupted fiber runs no handler, so the error of a step that a cancel met reaches the top even
    /// if it was only a try. Such errors do not make the run fail. That of a compensation does.
    pub(crate) fn outcome<A, E>(&self, exit: &Exit<A, E>) -> Result<Outcome, Error>
    where
        A: Serialize + DeserializeOwned,
        E: Serialize + DeserializeOwned + Debug,
    {
        let outcome = Outcome::of(exit, "the workflow")?;
        let (Outcome::Failed(error), Err(cause)) = (&outcome, exit) else { return Ok(outcome) };
        let (state, failures) = (self.0.lock(), cause.failures().count());
        // An interrupted step's error comes before the interruption, and a compensation's after it.
        let is_of_interrupted = failures <= state.failed_at_cancel.len()
            && matches!(cause.reasons().last(), Some(Reason::Interrupt(_)));
        let is_of_masked = failures == 1
            && !cause.is_interrupted()
            && state.failed_at_cancel.values().any(|it| payload::is_same(it, error));
        Ok(if is_of_interrupted || is_of_masked { Outcome::Interrupted } else { outcome })
    }

    /// Has the driver stop the attempt. A failure would run finalizers, so this waits for ever.
    pub(crate) fn stop<A, E>(&self, error: Error) -> Effect<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        self.0.lock().error.get_or_insert(error);
        Effect::never()
    }

    #[track_caller]
    fn request<A, E>(&self, subject: Subject, work: Result<Work, Error>) -> Effect<A, E>
    where
        A: DeserializeOwned + Send + 'static,
        E: DeserializeOwned + Debug + Send + 'static,
    {
        let this = self.clone();
        // Masked, so that no interruption can come between a request and the wait for its outcome.
        Effect::uninterruptible_mask(move |restore| {
            let Some(path) = this.0.caller() else { return subject.misplaced() };
            let work = match work {
                Ok(work) => work,
                Err(error) => return this.stop(error),
            };
            let (reply, requests) = (Promise::new(), this.0.clone());
            let mut state = requests.lock();
            let ticket = state.next_ticket();
            state.started.push(Request { ticket, path, work, reply: reply.clone() });
            drop(state);
            let wait = restore.apply(reply.wait_effect()).map(|outcome| (outcome, None));
            let outcome = wait.catch_cause(move |interruption| {
                requests.lock().aborted.push(ticket);
                reply.wait_effect().map(|outcome| (outcome, Some(interruption)))
            });
            outcome.widen().flat_map(move |(outcome, interruption)| {
                match (&*outcome, interruption) {
                    // Timeouts and races know their own interruption, so it must be the same one.
                    (Outcome::Interrupted, Some(cause)) => Effect::from_exit(Err(cause.widen())),
                    (outcome, interruption) => match (outcome.to_exit(subject), interruption) {
                        // With the cancel, or what is to run on an interruption would not.
                        (Ok(Err(error)), Some(cancel))
                            if this.0.lock().failed_at_cancel.contains_key(&ticket) =>
                        {
                            Effect::from_exit(Err(error.then(cancel.widen())))
                        }
                        (Ok(exit), _) => Effect::from_exit(exit),
                        (Err(error), _) => this.stop(error),
                    },
                }
            })
        })
    }
}

impl Debug for Durable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Durable").finish_non_exhaustive()
    }
}

/// A step, a signal or a call, as messages name it.
#[derive(Clone)]
struct Subject(&'static str, Arc<str>);

impl Subject {
    fn misplaced<A: Send + 'static, E: Debug + Send + 'static>(&self) -> Effect<A, E> {
        Effect::die(format!(
            "`Durable` was used for {self} inside a step, or outside its own workflow. Only \
             workflow code can be journaled"
        ))
    }
}

impl Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} `{}`", self.0, self.1)
    }
}
