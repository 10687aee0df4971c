//! Small effects from which the tests are put together.

use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use fibrant::sync::Latch;
use fibrant::testing::{Checker, TestRuntime};
use fibrant::{Cause, Effect, Exit, Lease, Outcome, Scope, Task, sleep, yield_now};

use crate::support::{Log, SECOND, watchdog};

pub type Error = &'static str;
pub type Work<A = ()> = Effect<A, Error>;

/// A number that clones share.
#[derive(Clone, Debug, Default)]
pub struct Count(Arc<AtomicUsize>);

impl Count {
    /// Adds one, and gives the sum.
    pub fn up(&self) -> usize {
        self.0.fetch_add(1, Ordering::SeqCst) + 1
    }

    pub fn down(&self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }

    pub fn get(&self) -> usize {
        self.0.load(Ordering::SeqCst)
    }
}

pub fn after<A: Send + 'static>(seconds: u32, value: A) -> Work<A> {
    Effect::succeed(value).delay(seconds * SECOND)
}

pub fn fail_after<A: Send + 'static>(seconds: u32, error: Error) -> Work<A> {
    Effect::fail(error).delay(seconds * SECOND)
}

pub fn pause<E: Debug + Send + 'static>() -> Effect<(), E> {
    Effect::from_future(yield_now())
}

pub fn nap(seconds: u32) -> Effect<()> {
    Effect::from_future(sleep(seconds * SECOND))
}

/// Records "`name` runs", waits to be interrupted, and then takes a while to record "`name` ended".
pub fn endless<A: Send + 'static>(log: &Log, name: &str) -> Work<A> {
    let runs = log.note(format!("{name} runs")).widen();
    runs.flat_map(|()| Effect::never()).ensuring(log.note_later(format!("{name} ended")))
}

/// Runs `effect` once `event` has been recorded.
pub fn upon<A: Send + 'static>(log: &Log, event: &'static str, effect: Work<A>) -> Work<A> {
    let log = log.clone();
    Effect::from_future(async move { log.wait_for(event).await }).flat_map(|()| effect)
}

/// Records "masked" under a mask, and goes on with `effect` there once `gate` opens.
pub fn masked_until<A: Send + 'static>(log: &Log, gate: &Latch, effect: Work<A>) -> Work<A> {
    let opened = gate.wait_effect();
    log.note("masked").widen().flat_map(|()| opened).flat_map(|()| effect).uninterruptible()
}

/// A release that takes a while to record the resource and its outcome.
pub fn release(log: &Log) -> impl FnOnce(&'static str, Outcome) -> Work + Send + use<> {
    let log = log.clone();
    move |name, outcome| log.note_later(format!("{name} {outcome:?}")).widen()
}

pub fn open(scope: &Scope, log: &Log, name: &'static str) -> Work<Lease<&'static str>> {
    scope.acquire(Effect::succeed(name), release(log))
}

/// Never ends, and fails with `error` when it is interrupted.
pub fn failing_to_stop<A: Send + 'static>(error: Error) -> Work<A> {
    Effect::acquire_release(Effect::unit(), |_| Effect::never(), move |(), _| Effect::fail(error))
}

#[track_caller]
pub fn errors<A: Debug>(exit: Exit<A, Error>) -> Vec<Error> {
    let cause = exit.unwrap_err();
    assert_eq!(cause.failures().count(), cause.reasons().len(), "{cause}");
    cause.failures().copied().collect()
}

#[track_caller]
pub fn defect<A: Debug, E: Debug>(exit: Exit<A, E>) -> String {
    let cause = exit.unwrap_err();
    cause.defect().unwrap_or_else(|| panic!("no defect in {cause:?}")).message().to_owned()
}

pub fn is_interrupted<A, E>(exit: &Exit<A, E>) -> bool {
    exit.as_ref().is_err_and(Cause::is_interrupted_only)
}

/// Runs `work` on virtual time. Gives its exit, and the text of each failure that reached nobody.
pub fn with_reports<A: Send + 'static>(work: Work<A>) -> (Exit<A, Error>, Vec<String>) {
    watchdog(|| {
        let runtime = TestRuntime::new(0);
        let exit = runtime.block_on(work);
        runtime.advance(3600 * SECOND);
        (exit, runtime.take_unobserved().iter().map(ToString::to_string).collect())
    })
}

/// Interrupts what `make` builds at each point in turn, and has `check` look at each run.
pub fn at_every_point<A: Send + 'static>(
    make: impl Fn(&Log) -> Work<A> + Send + Sync + 'static,
    check: impl Fn(&Exit<A, Error>, &[String]) -> bool + Send + 'static,
) {
    watchdog(move || {
        let log = Log::default();
        let shared = log.clone();
        let task = Task::new(move || make(&shared));
        for budget in [1, 2, 2048] {
            let checker = Checker::new().yield_after(budget);
            let runs = checker.interruptions(&task, |exit| {
                let events = log.take();
                assert!(check(exit, &events), "{:?} after {events:?}", exit.as_ref().map(drop));
                true
            });
            assert!(runs.unwrap() > 8, "there was hardly a point to interrupt at");
        }
    });
}
