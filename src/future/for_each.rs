//! A body for each item, a few at a time.

use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::bodies::Bodies;
use super::zip::Failures;
use crate::cause::{AnyError, Cause, Defect, Interruption, Origin};
use crate::concurrent::InOrder;
use crate::fiber::{Borrowing, Current, Form, Hold};
use crate::support::site::Site;
use crate::support::unwind;
use crate::turn::{self, Wait, WaitKind};

/// Runs `f` on each item, at most `limit` at a time, and gives the values in the order of the items.
///
/// The first failure interrupts the others, and is returned once they have cleaned up. No item starts
/// after it. Each body is a scope. This is [`Effect::for_each_par_n`](crate::Effect::for_each_par_n) for
/// bodies that borrow: they share one task, so they are concurrent and not parallel.
///
/// ```
/// use fibrant::future;
///
/// # futures::executor::block_on(async {
/// let fields = ["1".to_owned(), "22".to_owned()];
/// let numbers = future::for_each_n(&fields, 8, |field| async move { field.parse::<u32>() });
/// assert_eq!(numbers.await, Ok(vec![1, 22]));
/// # });
/// ```
///
/// # Panics
/// If `limit` is zero.
///
/// # Cancel safety
/// Dropping it drops the running bodies, and the values so far.
#[doc(alias("try_join_all", "for_each_concurrent"))]
#[track_caller]
pub fn for_each_n<T, B, E, I, F>(
    items: impl IntoIterator<Item = T>,
    limit: usize,
    f: impl FnMut(T) -> I,
) -> impl Future<Output = Result<Vec<B>, E>>
where
    I: IntoFuture<Output = Result<B, E>, IntoFuture = F>,
    F: Future<Output = Result<B, E>>,
{
    assert!(limit > 0, "`future::for_each_n` needs a `limit` of at least one");
    let (site, items, mut values) = (Location::caller(), items.into_iter(), InOrder::default());
    if let (fewest, Some(most)) = items.size_hint()
        && fewest == most
    {
        values.expect(most);
    }
    let form = ForEach::<_, _, F, B, E> {
        items: Some(items),
        f,
        limit,
        started: 0,
        running: Bodies::new(site),
        values,
        failures: Failures::default(),
        is_stopping: false,
        was_audited: false,
        heard: None,
        hold: Hold::default(),
        site,
    };
    Borrowing::new("future::for_each_n", form, site)
}

struct ForEach<I, M, F, B, E> {
    /// `None` once no more will start.
    items: Option<I>,
    f: M,
    limit: usize,
    started: usize,
    running: Bodies<F, Result<B, E>>,
    values: InOrder<B>,
    failures: Failures<E>,
    is_stopping: bool,
    was_audited: bool,
    /// The request to stop that the jobs have been woken for.
    heard: Option<Interruption>,
    hold: Hold,
    site: Site,
}

impl<I, M, F, B, E> Unpin for ForEach<I, M, F, B, E> {}

impl<I, M, G, F, B, E> Form for ForEach<I, M, F, B, E>
where
    I: Iterator,
    M: FnMut(I::Item) -> G,
    G: IntoFuture<IntoFuture = F>,
    F: Future<Output = Result<B, E>>,
{
    type Output = Result<Vec<B>, E>;

    const MAY_YIELD: bool = true;

    fn poll(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Self::Output, Cause<AnyError>>> {
        let this = self.get_mut();
        let mut hold = std::mem::take(&mut this.hold);
        let poll = hold.around(cx, |cx| {
            loop {
                // The user's iterator, closure or destructor may panic, and the jobs must still clean up.
                match unwind::catch(|| this.advance(fiber, cx)) {
                    Ok(poll) => break poll,
                    Err(payload) => {
                        this.failures.halt(Defect::from_panic(payload, this.site).into_cause())
                    }
                }
            }
        });
        if poll.is_pending() {
            // A failure must not be dropped with the block while the last jobs are on their way out.
            if this.failures.any() {
                hold.take(cx);
            }
            this.hold = hold;
            // A turn may poll no job, and the deadlock detector passes over a fiber that names no wait.
            if turn::last_site().is_none() {
                turn::note_wait_without_waker(Wait::new(WaitKind::Children, this.site));
            }
        }
        poll.map(|()| this.failures.finish(fiber, || this.values.take()))
    }
}

impl<I, M, G, F, B, E> ForEach<I, M, F, B, E>
where
    I: Iterator,
    M: FnMut(I::Item) -> G,
    G: IntoFuture<IntoFuture = F>,
    F: Future<Output = Result<B, E>>,
{
    /// Ready when every job has ended and no more will start.
    fn advance(&mut self, fiber: &Current, cx: &mut Context<'_>) -> Poll<()> {
        self.running.take_woken(cx.waker());
        // In an audit every job is polled with the task's own waker, so that the deadlock detector sees each
        // wait. The next poll gives them their own back.
        let is_audited = turn::is_audited();
        let shared_waker = is_audited.then_some(cx.waker());
        let was_audited = std::mem::replace(&mut self.was_audited, is_audited);
        // A job that has nothing to clean up hears of an interruption only here.
        let is_news = std::mem::replace(&mut self.heard, fiber.interruption()) != self.heard;
        if was_audited || is_audited || is_news {
            self.running.make_all_due();
        }
        if is_audited {
            // The queue keeps a clone.
            turn::note_waker(cx.waker(), false);
        }
        loop {
            if self.failures.any() && !std::mem::replace(&mut self.is_stopping, true) {
                self.running.stop_all(Origin::Discarded, fiber);
                self.items = None;
            }
            let has_budget = self.start_jobs(fiber, cx).is_ready();
            if self.failures.any() && !self.is_stopping {
                continue;
            }
            let Some((index, ending)) = self.running.next_ending(fiber, shared_waker) else {
                let is_over = has_budget && self.running.len() == 0;
                return if is_over { Poll::Ready(()) } else { Poll::Pending };
            };
            if let Some(value) = self.failures.value_of(ending) {
                self.values.insert(index, value);
            }
        }
    }

    #[inline]
    fn start_jobs(&mut self, fiber: &Current, cx: &mut Context<'_>) -> Poll<()> {
        while let Some(items) = self.items.as_mut().filter(|_| self.running.len() < self.limit) {
            if items.size_hint().1 != Some(0) {
                if let Some(why) = fiber.check(self.site) {
                    self.failures.halt(why.into_cause());
                    break;
                }
                ready!(turn::poll_budget(cx));
            }
            let Some(item) = items.next() else {
                self.items = None;
                break;
            };
            self.running.push(self.started, (self.f)(item).into_future());
            self.started += 1;
        }
        Poll::Ready(())
    }
}
