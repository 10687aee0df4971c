//! The pool as its users see it: taking a resource, and closing.

use std::fmt::{self, Debug};
use std::future::poll_fn;
use std::panic::Location;
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::held::{Fate, Held, close};
use super::queue::Front;
use super::resource::Resource;
use super::settings::{Open, Settings};
use super::shared::{Place, Shared};
use super::waiter::{Claim, Waiter};
use super::{PoolCounts, PoolError, Pooled};
use crate::fiber::Effect;
use crate::future::named;
use crate::support::site::Site;
use crate::upkeep::Home;

/// Lends out resources such as connections, and opens them as they are needed. Clones share them.
///
/// - It never has more than its size, counting those that are being opened or closed.
/// - Callers are served in order of arrival, and their wait can be interrupted.
/// - Whatever was opened is closed exactly once.
/// - A resource whose holder was cancelled is reset or closed before anybody else gets it. See [`Pooled`].
///
/// It works in fibers, finalizers and plain tasks alike. Dropping the last clone closes it in the
/// background, which [`wait_for_cleanup`](crate::wait_for_cleanup) and a shutdown wait for. A pool that is
/// provided as a service needs [`close`](Self::close), since it keeps its callers' services, and so itself.
/// [`builder`](Self::builder) adds a reset, a health check, lifetimes and opening in the background.
///
/// ```
/// use fibrant::{Pool, PoolError, Runtime};
///
/// let pool = Pool::new(
///     4,
///     || async { Ok::<_, String>(Vec::new()) },
///     |sent: Vec<&str>| async move { Ok(println!("closed after {sent:?}")) },
/// );
/// Runtime::new()?.block_on(async move {
///     pool.get().await?.push("first");
///     assert_eq!(*pool.get().await?, ["first"]);
///     pool.close().await;
///     assert_eq!(pool.get().await.unwrap_err(), PoolError::Closed);
///     Ok::<_, PoolError<String>>(())
/// })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Pool<R: Send + 'static, E>(Arc<Owner<R, E>>);

/// Loans and the pool's fibers do not hold this, so it is dropped with the last clone of the pool.
struct Owner<R: Send + 'static, E> {
    shared: Arc<Shared<R>>,
    open: Open<R, E>,
}

impl<R: Send + 'static, E> Owner<R, E> {
    fn begin_closing(&self) {
        self.shared.stop_lending().into_iter().for_each(|(place, idle)| close(place, idle));
    }
}

impl<R: Send + 'static, E> Drop for Owner<R, E> {
    fn drop(&mut self) {
        self.begin_closing();
    }
}

impl<R: Send + 'static, E: Debug + Send + 'static> Pool<R, E> {
    pub(super) fn from_parts(settings: Settings<R>, open: Open<R, E>) -> Self {
        let shared = Shared::new(settings);
        // Anywhere else, an opening could not know which runtime and clock the pool will be used with.
        if Home::is_any_here() {
            shared.replenish_from_here();
        }
        Self(Arc::new(Owner { shared, open }))
    }

    /// Waits for its turn, and takes an idle resource or opens one.
    ///
    /// The opening and the health check run as part of the caller, so a timeout around this covers them.
    /// With an [`open_timeout`](crate::PoolBuilder::open_timeout), the pool does the opening instead.
    ///
    /// # Errors
    /// If the resource that it opens fails to open, which frees its place, or if the pool is closed.
    ///
    /// # Cancel safety
    /// Dropping it gives up its turn and loses no resource. Its own opening is interrupted, and a
    /// resource whose check was under way is reset or closed.
    #[track_caller]
    pub fn get(&self) -> impl Future<Output = Result<Pooled<R>, PoolError<E>>> + Send + '_ {
        let site = Location::caller();
        named("Pool::get", site, async move {
            let mut held = Some(self.take(site).await?);
            let lent = poll_fn(|cx| {
                Poll::Ready(held.take().and_then(|held| Pooled::lend(held, cx.waker())))
            });
            lent.await.ok_or(PoolError::Closed)
        })
    }

    /// Takes an idle resource, if there is one that no caller is waiting for.
    ///
    /// It opens none for the caller, and does not run the [health check](crate::PoolBuilder::check), since
    /// both would have to wait. A closed pool gives `None`.
    ///
    /// Outside a fiber and a tokio task, the pool cannot tell which task has taken the loan, and so would miss
    /// [a timeout around its use](Pooled#what-the-pool-cannot-see). There, use the loan inside an effect.
    ///
    /// ```
    /// use fibrant::{Effect, Pool};
    ///
    /// # futures::executor::block_on(async {
    /// let pool = Pool::new(1, || Effect::<_>::succeed("connection"), |_| Effect::unit());
    /// assert!(pool.try_get().is_none());
    /// drop(pool.get().await);
    /// assert_eq!(*pool.try_get().unwrap(), "connection");
    /// # });
    /// ```
    #[doc(alias = "try_acquire")]
    pub fn try_get(&self) -> Option<Pooled<R>> {
        let shared = &self.0.shared;
        let mut found = None;
        while found.is_none() && shared.queue.try_take_turn() {
            let claim = shared.claim_idle(&mut shared.state.lock(), u64::MAX);
            match claim {
                Some(Claim::Expired(mut held)) => held.fate = Fate::Close,
                Some(Claim::Idle(held)) => found = Some(held),
                _ => {
                    shared.queue.add_turn();
                    break;
                }
            }
        }
        shared.replenish_from_here();
        Pooled::lend(found?, Waker::noop())
    }

    /// Refuses further loans, and waits until every resource has come back and has been closed.
    ///
    /// Callers that are waiting get [`PoolError::Closed`], and the pool's own openings are interrupted. It may
    /// be called more than once. A caller that itself holds a resource waits for ever, which the
    /// deadlock detector reports.
    ///
    /// # Cancel safety
    /// Once it has been polled, the closing goes on. Dropping the future only ends the wait.
    #[track_caller]
    pub fn close(&self) -> impl Future<Output = ()> + Send + '_ {
        let site = Location::caller();
        named("Pool::close", site, async move {
            self.0.begin_closing();
            self.0.shared.ended(site).await;
        })
    }

    /// Whether closing has begun.
    pub fn is_closed(&self) -> bool {
        self.0.shared.state.lock().is_closed
    }

    /// How many resources are in each state, and how many callers wait.
    pub fn counts(&self) -> PoolCounts {
        self.0.shared.counts()
    }

    async fn take(&self, site: Site) -> Result<Held<R>, PoolError<E>> {
        let shared = &self.0.shared;
        let (mut number, mut front) = (None, None::<Front<'_>>);
        loop {
            let waiter = Waiter::new(shared, &mut number);
            match front.take() {
                Some(front) => front.take_turn(site).await,
                None => shared.queue.take_turn(site).await,
            }
            let unfit = match waiter.claim() {
                Claim::Fresh(held) => return Ok(held),
                Claim::Idle(mut held) => match self.check(&mut held).await {
                    true => return Ok(held),
                    false => Some(held),
                },
                Claim::Expired(held) => Some(held),
                Claim::Room(place) => return self.open(place).await.map_err(PoolError::Open),
                Claim::Failed(cause) => {
                    let cause = cause.retype(|_| None).expect("it is the pool's own error");
                    return Effect::from_exit(Err(cause)).await;
                }
                Claim::Nothing => None,
                Claim::Closed => return Err(PoolError::Closed),
            };
            // Before the close begins, so that the room which it frees goes to this caller.
            front = Some(shared.queue.go_to_front());
            if let Some(mut unfit) = unfit {
                unfit.fate = Fate::Close;
            }
        }
    }

    async fn check(&self, held: &mut Held<R>) -> bool {
        let Some(check) = &self.0.shared.settings.check else { return true };
        // This is its fate if the check is cut off.
        held.fate = Fate::Reset;
        let is_fit = check(held.value_mut()).await;
        held.fate = Fate::Keep;
        is_fit
    }

    fn open(&self, place: Place<R>) -> Effect<Held<R>, E> {
        let opening = (self.0.open)();
        // The effect owns the place, which so outlasts the cleanup of an opening whose caller is gone.
        // The mask keeps an interruption from coming between the resource and its guard.
        Effect::uninterruptible_mask(move |restore| {
            restore.apply(opening).map(move |value| {
                let resource = Resource::new(value, &place.shared.settings);
                Held::new(place, resource, Fate::Keep)
            })
        })
    }
}

impl<R: Send + 'static, E> Clone for Pool<R, E> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<R: Send + 'static, E> Debug for Pool<R, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (counts, is_closed) = (self.0.shared.counts(), self.0.shared.state.lock().is_closed);
        f.debug_struct("Pool").field("counts", &counts).field("is_closed", &is_closed).finish()
    }
}
