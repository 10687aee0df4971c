//! A step's body, as a fiber of the ordinary runtime.

use std::fmt::Debug;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use fibrant::{Effect, FiberHandle, FiberRef, fork};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, ErrorKind};
use crate::journal::{self, Op, Outcome};
use crate::trace;

static KEY: LazyLock<FiberRef<Option<Arc<str>>>> = LazyLock::new(|| FiberRef::new(None));

/// Inside a step, a key that is the same each time that step is run, and unlike any other step's.
///
/// A step that was in flight at a crash runs again. Send this key with its request, so that the other
/// side can tell a repeat from a new one. It is ASCII, and has at most 128 bytes.
///
/// ```
/// use fibrant::Effect;
/// use fibrant_durable::{Durable, idempotency_key};
///
/// # async fn charge(cents: u64, key: &str) -> Result<(), String> { Ok(()) }
/// fn pay(durable: &Durable, cents: u64) -> Effect<(), String> {
///     durable.step("pay", async move { charge(cents, &idempotency_key()).await })
/// }
/// ```
///
/// # Panics
/// Outside the fibers of a step.
#[track_caller]
pub fn idempotency_key() -> String {
    let key = KEY.get().expect(
        "`idempotency_key` was called outside a step. Call it inside the step's async block, and \
         hand the key to any thread or blocking closure that needs it",
    );
    key.to_string()
}

pub(super) type Ending = Pin<Box<dyn Future<Output = (Op, Result<Outcome, Error>)> + Send>>;

type Starter = dyn FnOnce(Op, &str) -> (Running, Ending) + Send;

/// A body that has not started, with its types erased.
pub(super) struct Body(Box<Starter>);

pub(super) struct Running {
    fiber: FiberHandle,
    /// Set by the first of two things: the end of the body's first turn, and an abort.
    is_half_met: Arc<AtomicBool>,
}

impl Body {
    pub(super) fn new<A, E>(name: Arc<str>, body: Effect<A, E>) -> Self
    where
        A: Serialize + DeserializeOwned + Send + 'static,
        E: Serialize + DeserializeOwned + Debug + Send + 'static,
    {
        Self(Box::new(move |op, token| {
            // With the name, so that changed code cannot give the key of one step to another.
            let key = format!("{token}-{op}-{:08x}", journal::hash(&[name.as_bytes()]) as u32);
            let is_half_met = Arc::new(AtomicBool::new(false));
            let body = KEY.locally(Some(key.into()), body);
            let body = stop_after_first_turn(body, Arc::clone(&is_half_met));
            let fiber = trace::in_step(&name, op, || fork(body));
            let running = Running { fiber: fiber.handle(), is_half_met };
            let ending = async move {
                let outcome = match Outcome::of(&fiber.await, format_args!("step `{name}`")) {
                    Ok(Outcome::Died(defect)) => {
                        Err(Error::new(ErrorKind::Defect, format!("step `{name}` died: {defect}")))
                    }
                    other => other,
                };
                (op, outcome)
            };
            (running, Box::pin(ending))
        }))
    }

    /// Forks the body from the current fiber.
    pub(super) fn start(self, op: Op, token: &str) -> (Running, Ending) {
        self.0(op, token)
    }
}

impl Running {
    /// Interrupts the body, but not before it has had a turn. It may have done its work before a crash,
    /// and if it masks that work it must get to run again and report it. Call this once.
    pub(super) fn abort(&self) {
        if self.is_half_met.swap(true, Ordering::AcqRel) {
            self.fiber.interrupt();
        }
    }
}

/// The body's half of [`Running::abort`].
async fn stop_after_first_turn<A, E>(
    body: Effect<A, E>,
    is_half_met: Arc<AtomicBool>,
) -> Result<A, E>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
{
    let (mut body, mut is_half_met) = (pin!(body.into_future()), Some(is_half_met));
    poll_fn(|cx| {
        let poll = body.as_mut().poll(cx);
        let is_aborted = is_half_met.take().is_some_and(|met| met.swap(true, Ordering::AcqRel));
        if is_aborted && poll.is_pending() {
            FiberHandle::current().expect("a step is a fiber").interrupt();
        }
        poll
    })
    .await
}
