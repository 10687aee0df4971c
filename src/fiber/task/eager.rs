//! A fork whose first turn runs at once, so that work which never waits needs no task.

use std::fmt::Debug;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Waker};

use super::launch::give_task;
use super::poll::FiberTask;
use super::{EffectBody, Fiber, Launch};
use crate::fiber::context::Current;
use crate::fiber::run::Effect;

/// Like [`fork`](crate::fork), but the child's first turn runs before this returns. If that turn does not
/// end the child, it goes on as any other does, and only then is it given `name`.
///
/// The caller can do nothing else meanwhile, and sees no interruption. This is for `fibrant-http`.
///
/// # Panics
/// Outside a fiber.
#[track_caller]
pub fn fork_now<A: Send + 'static, E: Debug + Send + 'static>(
    name: &'static str,
    effect: Effect<A, E>,
) -> Fiber<A, E> {
    let site = Location::caller();
    let (record, state) = Current::with(|fiber| {
        let fiber = fiber.expect("`fork_now` was called outside a fiber");
        let inner = fiber.inner_nursery();
        let nursery = inner.as_ref().unwrap_or_else(|| fiber.own_nursery());
        Launch::new(nursery, site, Some(fiber)).working_for(fiber).into_state()
    });
    // Dropping a task that its scope has refused ends the fiber as interrupted.
    let mut task = FiberTask::new(EffectBody::new(effect), state);
    if record.nursery.admit(&record) {
        // No wake-up or interruption is lost to this waker, since a task begins with a turn.
        let first_turn = || Pin::new(&mut task).poll(&mut Context::from_waker(Waker::noop()));
        if record.nursery.runtime().enter(first_turn).is_pending() {
            record.add_name(name);
            give_task(&record, || task, || true);
        }
    }
    Fiber::new(record)
}
