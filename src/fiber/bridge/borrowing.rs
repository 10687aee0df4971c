//! The future around each function of [`future`](crate::future).
//!
//! In a block, it runs as part of that block's fiber. Anywhere else it is the body of a root fiber that
//! it polls in place, so the code inside it finds masks, scopes and effects as it does in any fiber.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::halt::Halted;
use crate::cause::{AnyError, Cause};
use crate::fiber::context::Current;
use crate::fiber::task::BorrowedRoot;
use crate::support::overwrite::overwrite;
use crate::support::site::Site;
use crate::support::unwind;
use crate::turn::{self, Refused};

/// What one function does with its bodies.
pub(crate) trait Form {
    type Output;

    /// Whether it may yield before it starts. One that has cleanup to run must not.
    const MAY_YIELD: bool;

    /// A cause ends the enclosing block.
    fn poll(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Self::Output, Cause<AnyError>>>;
}

pin_project! {
    /// `T` is the output of `F`.
    pub(crate) struct Borrowing<F, T> {
        #[pin]
        form: Option<F>,
        state: State<T>,
        name: &'static str,
        site: Site,
    }

    impl<F, T> PinnedDrop for Borrowing<F, T> {
        fn drop(this: Pin<&mut Self>) {
            let this = this.project();
            if let State::Root(..) = this.state {
                abandon_root(this.state, this.form);
            }
        }
    }
}

enum State<T> {
    Unstarted(Refused),
    InBlock,
    /// With the result, while the fiber waits for its children.
    Root(BorrowedRoot, Option<Box<Ended<T>>>),
    Halted(Box<Halted>),
    Finished,
}

impl<T> State<T> {
    /// Goes on from a state that owns nothing.
    #[inline]
    fn advance(&mut self, next: Self) {
        overwrite(self, next, |old| !matches!(old, Self::Root(..) | Self::Halted(_)));
    }
}

type Ended<T> = std::thread::Result<Result<T, Cause<AnyError>>>;

impl<T, F: Form<Output = T>> Borrowing<F, T> {
    /// `name` is that of the function, for messages.
    #[inline]
    pub(crate) fn new(name: &'static str, form: F, site: Site) -> Self {
        Self { form: Some(form), state: State::Unstarted(Refused::default()), name, site }
    }
}

impl<T, F: Form<Output = T>> Future for Borrowing<F, T> {
    type Output = T;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let mut this = self.project();
        let (site, is_first) = (*this.site, matches!(this.state, State::Unstarted(_)));
        match this.state {
            State::Unstarted(refused) => {
                // Outside a fiber nothing can interrupt it, and only this lets the host's other tasks run.
                if F::MAY_YIELD || turn::current_fiber() == 0 {
                    ready!(refused.poll_allowed(site, cx));
                }
                turn::charge();
                this.state.advance(State::InBlock);
            }
            State::Halted(halted) => {
                halted.poll(site, cx);
                return Poll::Pending;
            }
            State::Finished => {
                panic!("the future of `{}` at {site} was polled after it had finished", this.name)
            }
            State::InBlock | State::Root(..) => {}
        }
        let form = this.form.as_mut().as_pin_mut().expect("a form is kept until it has finished");
        let result = ready!(Current::with_block(|block| match (block, &*this.state) {
            (Some(fiber), State::InBlock) => {
                // A form with cleanup to run stops by itself, as its body does not start.
                let late = if is_first && F::MAY_YIELD { fiber.interruption() } else { None };
                if let Some(why) = late.filter(|_| fiber.awaits().has_too_many_late_starts()) {
                    return Poll::Ready(Err(why.into_cause()));
                }
                let poll = form.poll(fiber, cx);
                match &poll {
                    Poll::Ready(Ok(_)) => fiber.note_delivery(),
                    Poll::Pending if late.is_some() => fiber.awaits().late_starts.count(),
                    _ => {}
                }
                poll
            }
            _ => poll_root(form, this.state, site, cx),
        }));
        this.state.advance(State::Finished);
        match &result {
            // The form may hold values, such as that of the other side of a `zip`.
            Err(cause) if cause.has_panic() => unwind::as_if_panicking(|| this.form.set(None)),
            _ => this.form.set(None),
        }
        match result {
            Ok(output) => Poll::Ready(output),
            Err(cause) => {
                *this.state = State::Halted(Halted::new(cause, site, cx));
                Poll::Pending
            }
        }
    }
}

#[cold]
fn abandon_root<F, T>(state: &mut State<T>, mut form: Pin<&mut Option<F>>) {
    if let State::Root(root, _) = std::mem::replace(state, State::Finished) {
        root.abandon(|| form.set(None));
    }
}

#[inline(never)]
fn poll_root<F: Form>(
    mut form: Pin<&mut F>,
    state: &mut State<F::Output>,
    site: Site,
    cx: &mut Context<'_>,
) -> Poll<Result<F::Output, Cause<AnyError>>> {
    if let State::InBlock = state {
        state.advance(State::Root(BorrowedRoot::new(site), None));
    }
    let State::Root(root, kept) = state else { unreachable!("it is running") };
    let mut result = None;
    let poll = root.poll(cx, |fiber, cx| {
        // A turn must not unwind, and a form runs destructors of the user's.
        result = Some(match unwind::catch(|| form.as_mut().poll(fiber, cx)) {
            Ok(poll) => Ok(ready!(poll)),
            Err(payload) => Err(payload),
        });
        Poll::Ready(())
    });
    if poll.is_pending() {
        if let Some(result) = result {
            *kept = Some(Box::new(result));
        }
        return Poll::Pending;
    }
    let State::Root(root, kept) = std::mem::replace(state, State::Finished) else {
        unreachable!("it is running")
    };
    root.retire();
    let result = result.or(kept.map(|kept| *kept)).expect("the body has ended");
    Poll::Ready(result.unwrap_or_else(|payload| std::panic::resume_unwind(payload)))
}
