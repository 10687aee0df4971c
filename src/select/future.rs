use std::fmt::Debug;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use super::claim::Claim;
use super::{AnyOf, Attempt, Caller, Source, any_of};
use crate::fiber::Effect;
use crate::support::site::Site;
use crate::turn::{self, Refused, Wait};
use crate::wait::blocking;

/// Waits until one branch of `sources` can complete, and completes only that one.
///
/// `sources` is a tuple of two to six sources, or any one source. Of several branches that are
/// ready, each is as likely to win as any other, unless the select is [`biased`](Select::biased).
///
/// ```
/// use std::time::Duration;
///
/// use fibrant::select::{OneOf3, select};
/// use fibrant::{channel, sleep};
///
/// # futures::executor::block_on(async {
/// let (_orders_tx, orders) = channel::unbounded::<u32>();
/// let (log, log_rx) = channel::bounded(1);
/// match select((orders.recv(), log.send("idle"), sleep(Duration::from_secs(60)))).await {
///     OneOf3::First(order) => println!("got {order:?}"),
///     OneOf3::Second(sent) => sent.unwrap(),
///     OneOf3::Third(()) => println!("nothing for a minute"),
/// }
/// assert_eq!(log_rx.try_recv(), Ok("idle"));
/// # });
/// ```
///
/// # Cancel safety
/// If the future is dropped, no received item is lost. A send among the sources may have been
/// delivered, and otherwise its item is dropped with it.
#[doc(alias = "select!")]
#[track_caller]
pub fn select<S: Source>(sources: S) -> Select<S> {
    let (site, refused) = (Location::caller(), Refused::default());
    Select { sources, biased: false, site, claim: None, wait: None, refused }
}

/// [`select`] over a list. The output holds the winner's position in it.
///
/// ```
/// # futures::executor::block_on(async {
/// let channels: Vec<_> = (0..4).map(|_| fibrant::channel::unbounded()).collect();
/// channels[2].0.try_send('x').unwrap();
/// let winner = fibrant::select::select_any(channels.iter().map(|(_, rx)| rx.recv())).await;
/// assert_eq!(winner, (2, Some('x')));
/// # });
/// ```
///
/// # Panics
///
/// If `sources` is empty.
///
/// # Cancel safety
/// As for [`select`].
#[doc(alias = "select_all")]
#[track_caller]
pub fn select_any<S: Source>(sources: impl IntoIterator<Item = S>) -> Select<AnyOf<S>> {
    let sources = any_of(sources);
    assert!(!sources.is_empty(), "`select_any` would wait for ever: `sources` is empty");
    select(sources)
}

/// The future of [`select`] and [`select_any`].
///
/// # Cancel safety
///
/// Dropping it withdraws from every source. A received item goes back; a send may have been delivered.
#[derive(Debug)]
#[must_use = "futures do nothing unless they are awaited"]
pub struct Select<S: Source> {
    sources: S,
    biased: bool,
    site: Site,
    /// Present while sources may hold registrations.
    claim: Option<Claim>,
    wait: Option<Wait>,
    refused: Refused,
}

impl<S: Source> Select<S> {
    /// Prefers earlier branches to later ones, at every level of nesting.
    ///
    /// ```
    /// use fibrant::{Either, channel, select::select};
    ///
    /// # futures::executor::block_on(async {
    /// let ((urgent_tx, urgent), (bulk_tx, bulk)) = (channel::unbounded(), channel::unbounded());
    /// bulk_tx.try_send("report").unwrap();
    /// urgent_tx.try_send("fire").unwrap();
    /// assert_eq!(select((urgent.recv(), bulk.recv())).biased().await, Either::Left(Some("fire")));
    /// # });
    /// ```
    #[doc(alias = "select_biased")]
    pub fn biased(mut self) -> Self {
        self.biased = true;
        self
    }

    /// Completes a branch that is ready now, if there is one.
    ///
    /// ```
    /// use fibrant::{Either, channel, select::select};
    ///
    /// let (tx, rx) = channel::bounded(1);
    /// assert_eq!(select((rx.recv(), tx.send(7))).try_now(), Some(Either::Right(Ok(()))));
    /// assert_eq!(select(tx.send(8)).try_now(), None); // full
    /// ```
    #[doc(alias = "now_or_never")]
    #[must_use = "the output may hold an item"]
    pub fn try_now(mut self) -> Option<S::Output> {
        if self.claim.is_some() {
            // A peer may have completed a branch since the last poll.
            let polled = turn::muted(|| self.poll_waiting(Waker::noop()));
            return if let Poll::Ready(output) = polled { Some(output) } else { None };
        }
        self.attempt_without_waiting(None)
    }

    /// Blocks this thread until a branch completes.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::{Either, channel, select::select, sleep};
    ///
    /// let (_tx, rx) = channel::unbounded::<u32>();
    /// let winner = select((rx.recv(), sleep(Duration::from_millis(1)))).wait_blocking();
    /// assert_eq!(winner, Either::Right(()));
    /// ```
    ///
    /// # Panics
    ///
    /// Inside a fiber, or on a thread that tokio needs for its tasks.
    #[track_caller]
    pub fn wait_blocking(self) -> S::Output {
        blocking::block_outside_fiber("Select::wait_blocking", self)
    }

    fn attempt_without_waiting(&mut self, polled_with: Option<&Waker>) -> Option<S::Output> {
        // A lent source may be waiting on its own account, where the claim would not govern it.
        self.sources.withdraw();
        let caller = Caller { claim: None, polled_with, waker: None };
        let mut attempt = Attempt::new(caller, self.biased, self.site);
        let output = self.sources.attempt(&mut attempt);
        attempt.check(output.is_some());
        output
    }

    fn poll_waiting(&mut self, waker: &Waker) -> Poll<S::Output> {
        let has_waited = self.claim.is_some();
        let claim = &*self.claim.get_or_insert_with(Claim::new);
        let caller = Caller { claim: Some(claim), ..Caller::plain(waker) };
        let mut attempt = Attempt::new(caller, self.biased, self.site);
        let output = self.sources.attempt(&mut attempt);
        attempt.check(output.is_some());
        if let Some(output) = output {
            self.withdraw();
            return Poll::Ready(output);
        }
        // Read after the attempts. A claim that becomes void later was taken for a branch after that
        // branch's attempt, which has woken the select.
        if has_waited && claim.is_void() {
            self.withdraw();
            return self.poll_waiting(waker);
        }
        if let Some((wait, wakers)) = attempt.waits() {
            (0..wakers).for_each(|_| turn::note_wait(wait, waker));
            self.wait = Some(wait);
        }
        Poll::Pending
    }

    fn withdraw(&mut self) {
        let Some(claim) = self.claim.take() else { return };
        // Taken first, so that no peer completes a branch that is about to be withdrawn.
        Claim::take(Some(&claim));
        self.sources.withdraw();
        claim.recycle();
    }
}

impl<S: Source<Output: Send + 'static> + Send + 'static> Select<S> {
    /// This select as an effect, which never fails. It must own its sources.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::select::select;
    /// use fibrant::testing::TestRuntime;
    /// use fibrant::{Effect, Either, channel, sleep};
    ///
    /// let (_tx, rx) = channel::unbounded::<u32>();
    /// let next: Effect<_> = select((rx, sleep(Duration::from_secs(60)))).effect();
    /// assert_eq!(TestRuntime::new(0).block_on(next), Ok(Either::Right(())));
    /// ```
    #[track_caller]
    pub fn effect<E: Debug + Send + 'static>(self) -> Effect<S::Output, E> {
        Effect::from_future(self)
    }
}

impl<S: Source> Unpin for Select<S> {}

impl<S: Source> Future for Select<S> {
    type Output = S::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<S::Output> {
        self.wait = None;
        let (has_waited, mut refused) = (self.claim.is_some(), self.refused);
        let poll = refused.metered_unless(has_waited, self.site, cx, |cx| {
            if !has_waited && let Some(output) = self.attempt_without_waiting(Some(cx.waker())) {
                return Poll::Ready(output);
            }
            self.poll_waiting(cx.waker())
        });
        self.refused = refused;
        poll
    }
}

impl<S: Source> Drop for Select<S> {
    fn drop(&mut self) {
        if let Some(wait) = self.wait {
            turn::forget_wait(wait.kind, wait.target);
        }
        self.withdraw();
    }
}
