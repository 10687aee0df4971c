//! Where a child ends with its parent: a fiber whose body has ended interrupts its children and waits.
//!
//! A scope inside the fiber does the same for the fibers that were forked into it, when it closes.

use std::fmt::Debug;
use std::task::Context;

use crate::cause::{Exit, Interruption, Origin};
use crate::fiber::context::Current;

/// Gives the fiber's exit, once the children have ended. The fiber keeps `exit` until then.
#[inline(always)]
pub(super) fn end_children<A: Send + 'static, E: Debug + Send + 'static>(
    exit: Exit<A, E>,
    fiber: &Current,
    cx: &mut Context<'_>,
) -> Option<Exit<A, E>> {
    fiber.record.disown_moved();
    let is_final = exit.is_ok() && fiber.record.children.get().is_none() && !fiber.has_cold();
    if is_final { Some(exit) } else { close(exit, fiber, cx) }
}

/// Goes on from an [`end_children`] that had to wait.
#[cold]
pub(super) fn resume_ending_children<A: Send + 'static, E: Debug + Send + 'static>(
    fiber: &Current,
    cx: &mut Context<'_>,
) -> Option<Exit<A, E>> {
    let mut held = fiber.cold().exit.take().expect("the body has ended");
    close(held.open(), fiber, cx)
}

#[inline(never)]
fn close<A: Send + 'static, E: Debug + Send + 'static>(
    mut exit: Exit<A, E>,
    fiber: &Current,
    cx: &mut Context<'_>,
) -> Option<Exit<A, E>> {
    let record = fiber.record;
    if let Some(children) = record.children.get()
        && fiber
            .poll_close(children, Interruption::new(Origin::ScopeEnd, record.site), cx)
            .is_pending()
    {
        fiber.cold().exit = Some(Box::new(Some(exit)));
        return None;
    }
    let link = fiber.cold.borrow_mut().as_mut().and_then(|cold| cold.link.take());
    if let Some(link) = link {
        let own = record.interruption().filter(|why| why.origin() == Origin::Linked);
        exit = link.add_to(exit, own, record.site);
    }
    if let Err(cause) = &mut exit {
        cause.stamp(|| record.lineage());
    }
    Some(exit)
}
