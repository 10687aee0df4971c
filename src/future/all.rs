//! Every body of a tuple.
//!
//! Nested calls of `zip` would not do: a failure would stop the outer sides only once the inner ones had
//! cleaned up.

use std::fmt::{self, Debug};
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::zip::Failures;
use crate::cause::{AnyError, Cause, Origin};
use crate::fiber::{Borrowing, Current, Form, NestedBlock};
use crate::support::site::Site;
use crate::turn;

/// Runs a tuple of two to eight bodies side by side, and gives the tuple of their values.
///
/// The first failure interrupts all the others, and is returned once they have cleaned up. If a body fails
/// at once, those after it never start. Each body is a scope. This is [`zip`](super::zip) for more than two.
///
/// ```
/// use fibrant::future;
///
/// # futures::executor::block_on(async {
/// let (name, orders) = ("ada".to_owned(), vec![3, 4]);
/// let page = future::all((
///     async { Ok::<_, String>(name.as_str()) },
///     async { Ok(orders.len()) },
///     async { Ok(orders.contains(&3)) },
/// ));
/// assert_eq!(page.await, Ok(("ada", 2, true)));
/// # });
/// ```
///
/// # Cancel safety
/// Dropping it drops every body, and the values of those that have ended.
#[doc(alias("try_join", "zip3"))]
#[track_caller]
#[expect(private_bounds, reason = "only the tuples here may implement these traits")]
pub fn all<T, E, S: Sides<E>>(bodies: impl Tuple<T, E, S>) -> impl Future<Output = Result<T, E>> {
    let site = Location::caller();
    let (sides, take_values) = bodies.into_sides(site);
    let form = All { sides, take_values, failures: Failures::default(), first: 0 };
    Borrowing::new("future::all", form, site)
}

/// A tuple of bodies whose values make up `T`, and whose futures make up `S`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a tuple of two to eight futures that give a `Result` with one error type"
)]
trait Tuple<T, E, S> {
    fn into_sides(self, site: Site) -> (S, TakeValues<S, T>);
}

type TakeValues<S, T> = fn(Pin<&mut S>) -> T;

/// A list of bodies of different types. `()` is the empty one.
trait Sides<E> {
    const LEN: usize;

    /// Ready once that side has ended.
    fn poll_side(
        self: Pin<&mut Self>,
        index: usize,
        failures: &mut Failures<E>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()>;

    /// Stops the sides that are running, whose results nobody wants.
    fn discard(self: Pin<&mut Self>, fiber: &Current);
}

pin_project! {
    /// One body, and the list of those after it. It is public only as the compiler infers it for callers.
    pub struct Side<F, A, E, Rest> {
        #[pin]
        body: NestedBlock<F, Result<A, E>>,
        value: Option<A>,
        #[pin]
        rest: Rest,
    }
}

impl<F, A, E, Rest> Side<F, A, E, Rest> {
    fn take_value(self: Pin<&mut Self>) -> (A, Pin<&mut Rest>) {
        let this = self.project();
        (this.value.take().expect("no side failed"), this.rest)
    }
}

impl<F, A, E, Rest> Debug for Side<F, A, E, Rest> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Side").finish_non_exhaustive()
    }
}

impl<E> Sides<E> for () {
    const LEN: usize = 0;

    fn poll_side(
        self: Pin<&mut Self>,
        _: usize,
        _: &mut Failures<E>,
        _: &Current,
        _: &mut Context<'_>,
    ) -> Poll<()> {
        Poll::Ready(())
    }

    fn discard(self: Pin<&mut Self>, _: &Current) {}
}

impl<F: Future<Output = Result<A, E>>, A, E, Rest: Sides<E>> Sides<E> for Side<F, A, E, Rest> {
    const LEN: usize = 1 + Rest::LEN;

    fn poll_side(
        self: Pin<&mut Self>,
        index: usize,
        failures: &mut Failures<E>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let this = self.project();
        if index > 0 {
            return this.rest.poll_side(index - 1, failures, fiber, cx);
        }
        if !this.body.is_done() {
            *this.value = failures.value_of(ready!(this.body.poll(fiber, cx)));
        }
        Poll::Ready(())
    }

    fn discard(self: Pin<&mut Self>, fiber: &Current) {
        let this = self.project();
        this.body.stop(Origin::Discarded, fiber);
        this.rest.discard(fiber);
    }
}

pin_project! {
    struct All<S, T, E> {
        #[pin]
        sides: S,
        take_values: TakeValues<S, T>,
        failures: Failures<E>,
        // The side to poll first: the one after that which last used up tokio's budget.
        first: usize,
    }
}

impl<S: Sides<E>, T, E> Form for All<S, T, E> {
    type Output = Result<T, E>;

    const MAY_YIELD: bool = true;

    fn poll(
        mut self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Result<T, E>, Cause<AnyError>>> {
        let mut this = self.as_mut().project();
        let (first, had_failed) = (*this.first, this.failures.any());
        let (mut is_over, mut is_exhausted) = (true, false);
        for index in (first..S::LEN).chain(0..first) {
            // A busy side must not starve the others.
            let reserve = (index != first).then(turn::reserve);
            if this.sides.as_mut().poll_side(index, this.failures, fiber, cx).is_pending() {
                is_over = false;
                if !is_exhausted && !turn::has_host_budget_left() {
                    (is_exhausted, *this.first) = (true, (index + 1) % S::LEN);
                }
            }
            drop(reserve);
            if this.failures.any() && !had_failed {
                // The sides that have been polled already must hear of it too.
                this.sides.discard(fiber);
                return self.poll(fiber, cx);
            }
        }
        if !is_over {
            return Poll::Pending;
        }
        Poll::Ready(this.failures.finish(fiber, || (this.take_values)(this.sides)))
    }
}

macro_rules! sides {
    (type;) => { () };
    (type; $F:ident $A:ident, $($rest:tt)*) => { Side<$F, $A, E, sides!(type; $($rest)*)> };
    ($site:ident;) => { () };
    ($site:ident; $body:ident $($rest:ident)*) => {
        Side {
            body: NestedBlock::new($body.into_future(), $site),
            value: None,
            rest: sides!($site; $($rest)*),
        }
    };
}

/// Implements [`Tuple`] for these parts, and then for all but the first, down to two.
macro_rules! tuples {
    (($($last:tt)*)) => {};
    ($(($part:ident $I:ident $F:ident $A:ident))*) => {
        impl<E, $($I, $F, $A),*> Tuple<($($A,)*), E, sides!(type; $($F $A,)*)> for ($($I,)*)
        where
            $($I: IntoFuture<Output = Result<$A, E>, IntoFuture = $F>,)*
            $($F: Future<Output = Result<$A, E>>,)*
        {
            fn into_sides(
                self,
                site: Site,
            ) -> (sides!(type; $($F $A,)*), TakeValues<sides!(type; $($F $A,)*), ($($A,)*)>) {
                let ($($part,)*) = self;
                (sides!(site; $($part)*), |rest| {
                    $(let ($part, rest) = rest.take_value();)*
                    let _: Pin<&mut ()> = rest;
                    ($($part,)*)
                })
            }
        }
        tuples!(without_first $(($part $I $F $A))*);
    };
    (without_first $first:tt $($rest:tt)*) => { tuples!($($rest)*); };
}

tuples!(
    (a I0 F0 A0) (b I1 F1 A1) (c I2 F2 A2) (d I3 F3 A3)
    (e I4 F4 A4) (f I5 F5 A5) (g I6 F6 A6) (h I7 F7 A7)
);
