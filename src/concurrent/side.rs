//! Two effects of different types, as branches of one combinator.

use std::fmt::Debug;

use crate::fiber::{Effect, Fiber, IntoEffect, Launch};
use crate::support::either::Either;

/// An effect whose value comes out as one side of an [`Either`]. Unlike `map`, it adds no instruction.
pub(super) enum Side<A, B, E> {
    Left(Effect<A, E>),
    Right(Effect<B, E>),
}

impl<A, B, E> IntoEffect<Either<A, B>, E> for Side<A, B, E>
where
    A: Send + 'static,
    B: Send + 'static,
    E: Debug + Send + 'static,
{
    fn into_effect(self) -> Effect<Either<A, B>, E> {
        match self {
            Self::Left(effect) => effect.map(Either::Left),
            Self::Right(effect) => effect.map(Either::Right),
        }
    }

    #[inline]
    fn into_fiber(self, launch: Launch<'_>) -> Fiber<Either<A, B>, E> {
        match self {
            Self::Left(effect) => launch.start_mapped(effect, Either::Left),
            Self::Right(effect) => launch.start_mapped(effect, Either::Right),
        }
    }
}
