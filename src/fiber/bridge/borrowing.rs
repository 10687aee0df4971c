//! The future around each function of [`future`](crate::future).
//!
//! In a block, it runs as part of that block's fiber. Anywhere else it is the body of a root fiber that
//! it polls in place, so the code inside it finds masks, scopes and effects as it does in any fiber.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::awaits::BlockContext;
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
            if let State::Root(_) = this.state {
                abandon_root(this.state, this.form);
            }
        }
    }
}

enum State<T> {
    Unstarted(Refused),
    InBlock,
    Root(Box<Root<T>>),
    Halted(Box<Halted>),
    Finished,
}

impl<T> State<T> {
    /// Goes on from a state that owns nothing.
    #[inline]
    fn advance(&mut self, next: Self) {
        overwrite(self, next, |old| !matches!(old, Self::Root(_) | Self::Halted(_)));
    }
}

struct Root<T> {
    fiber: BorrowedRoot,
    /// The result, while the fiber waits for its children.
    result: Option<std::thread::Result<Result<T, Cause<AnyError>>>>,
}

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
            State::InBlock | State::Root(_) => {}
        }
        let form = this.form.as_mut().as_pin_mut().expect("a form is kept until it has finished");
        let result = ready!(BlockContext::with(|block| match (block, &*this.state) {
            (Some((fiber, block)), State::InBlock) => {
                // A form with cleanup to run stops by itself, as its body does not start.
                let late = if is_first && F::MAY_YIELD { fiber.interruption() } else { None };
                if let Some(why) = late.filter(|_| block.awaits(fiber).has_too_many_late_starts()) {
                    return Poll::Ready(Err(why.into_cause()));
                }
                let poll = form.poll(fiber, cx);
                match &poll {
                    Poll::Ready(Ok(_)) => block.is_refusing.set(false),
                    Poll::Pending if late.is_some() => block.awaits(fiber).late_starts += 1,
                    _ => {}
                }
                poll
            }
            _ => poll_root(form, this.state, site, cx),
        }));
        this.state.advance(State::Finished);
        match &result {
            // The form may hold values, such as that of the other side of a `zip`.
            Err(cause) if cause.has_defect() => unwind::as_if_panicking(|| this.form.set(None)),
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
    if let State::Root(root) = std::mem::replace(state, State::Finished) {
        root.fiber.abandon(|| form.set(None));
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
        *state = State::Root(Box::new(Root { fiber: BorrowedRoot::new(site), result: None }));
    }
    let State::Root(root) = state else { unreachable!("it is running") };
    let Root { fiber, result } = &mut **root;
    ready!(fiber.poll(cx, |fiber, cx| {
        // A turn must not unwind, and a form runs destructors of the user's.
        *result = Some(match unwind::catch(|| form.as_mut().poll(fiber, cx)) {
            Ok(poll) => Ok(ready!(poll)),
            Err(payload) => Err(payload),
        });
        Poll::Ready(())
    }));
    let result = result.take().expect("the body has ended");
    *state = State::Finished;
    Poll::Ready(result.unwrap_or_else(|payload| std::panic::resume_unwind(payload)))
}
