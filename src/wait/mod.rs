//! Ways to wait that need no fiber.

pub(crate) mod blocking;
mod condition;

pub(crate) use condition::{Condition, ConditionWait};
