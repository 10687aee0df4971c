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
#[doc(alias = "try_join_all")]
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
    let form = ForEach::<_, _, F, B, E, _>::new(Iterated(items), limit, f, values, site);
    Borrowing::new("future::for_each_n", form, site)
}

/// Where the items come from.
pub(super) trait Items {
    type Item;

    fn may_have_more(&self) -> bool;

    /// Gives the next item if one `is_wanted`. `None` and a cause are both the end.
    fn poll_next(
        &mut self,
        is_wanted: bool,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Self::Item>, Cause<AnyError>>>;

    /// Says whether it must still be polled to its end.
    fn stop(&mut self, fiber: &Current) -> bool;
}

struct Iterated<I>(I);

impl<I: Iterator> Items for Iterated<I> {
    type Item = I::Item;

    #[inline]
    fn may_have_more(&self) -> bool {
        self.0.size_hint().1 != Some(0)
    }

    #[inline]
    fn poll_next(
        &mut self,
        is_wanted: bool,
        _: &Current,
        _: &mut Context<'_>,
    ) -> Poll<Result<Option<I::Item>, Cause<AnyError>>> {
        if is_wanted { Poll::Ready(Ok(self.0.next())) } else { Poll::Pending }
    }

    fn stop(&mut self, _: &Current) -> bool {
        false
    }
}

/// What becomes of the values of the bodies.
pub(super) trait Values<B> {
    type Output;

    fn insert(&mut self, index: usize, value: B);

    fn take(&mut self) -> Self::Output;
}

impl<B> Values<B> for InOrder<B> {
    type Output = Vec<B>;

    #[inline]
    fn insert(&mut self, index: usize, value: B) {
        self.insert(index, value);
    }

    fn take(&mut self) -> Vec<B> {
        self.take()
    }
}

impl Values<()> for () {
    type Output = ();

    fn insert(&mut self, _: usize, (): ()) {}

    fn take(&mut self) {}
}

pub(super) struct ForEach<I, M, F, B, E, V> {
    /// `None` once they have ended.
    items: Option<I>,
    f: M,
    limit: usize,
    started: usize,
    running: Bodies<F, Result<B, E>>,
    values: V,
    failures: Failures<E>,
    is_stopping: bool,
    was_audited: bool,
    /// The request to stop that the jobs have been woken for.
    heard: Option<Interruption>,
    hold: Hold,
    site: Site,
}

impl<I, M, F: Future<Output = Result<B, E>>, B, E, V> ForEach<I, M, F, B, E, V> {
    pub(super) fn new(items: I, limit: usize, f: M, values: V, site: Site) -> Self {
        Self {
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
        }
    }
}

impl<I, M, F, B, E, V> Unpin for ForEach<I, M, F, B, E, V> {}

impl<I, M, G, F, B, E, V> Form for ForEach<I, M, F, B, E, V>
where
    I: Items,
    V: Values<B>,
    M: FnMut(I::Item) -> G,
    G: IntoFuture<IntoFuture = F>,
    F: Future<Output = Result<B, E>>,
{
    type Output = Result<V::Output, E>;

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

impl<I, M, G, F, B, E, V> ForEach<I, M, F, B, E, V>
where
    I: Items,
    V: Values<B>,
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
                self.items.take_if(|items| !items.stop(fiber));
            }
            let has_no_more = self.start_jobs(fiber, cx).is_ready();
            if self.failures.any() && !self.is_stopping {
                continue;
            }
            let Some((index, ending)) = self.running.next_ending(fiber, shared_waker) else {
                let is_over = has_no_more && self.running.len() == 0;
                return if is_over { Poll::Ready(()) } else { Poll::Pending };
            };
            if let Some(value) = self.failures.value_of(ending) {
                self.values.insert(index, value);
            }
        }
    }

    /// Ready if the items have ended, or if the caller must first act on a failure.
    #[inline]
    fn start_jobs(&mut self, fiber: &Current, cx: &mut Context<'_>) -> Poll<()> {
        while let Some(items) = &mut self.items {
            let is_wanted = !self.is_stopping && self.running.len() < self.limit;
            if is_wanted && items.may_have_more() {
                if let Some(why) = fiber.check(self.site) {
                    self.failures.halt(why.into_cause());
                    break;
                }
                ready!(turn::poll_budget(cx));
            }
            match ready!(items.poll_next(is_wanted, fiber, cx)) {
                Ok(Some(item)) => {
                    self.running.push(self.started, (self.f)(item).into_future());
                    self.started = self.started.wrapping_add(1);
                }
                Ok(None) => self.items = None,
                Err(cause) => {
                    self.failures.halt(cause);
                    self.items = None;
                }
            }
        }
        Poll::Ready(())
    }
}
