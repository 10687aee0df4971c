//! The pool as its users see it: taking a resource, and closing.

use std::fmt::{self, Debug};
use std::future::poll_fn;
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Poll;

use futures_util::future::{Either, select};

use super::held::{Fate, Held, close};
use super::resource::Resource;
use super::settings::{Open, Settings};
use super::shared::{Place, Shared};
use super::{PoolCounts, PoolError, Pooled};
use crate::channel;
use crate::fiber::Effect;
use crate::future::named;
use crate::support::site::Site;
use crate::sync::Permit;

/// Lends out resources such as connections, and opens them as they are needed. Clones share them.
///
/// - It never has more than its size, counting those that are being opened or closed.
/// - Callers are served in order of arrival, and their wait can be interrupted.
/// - Whatever was opened is closed exactly once.
/// - A resource whose holder was cancelled is reset or closed before anybody else gets it. See [`Pooled`].
///
/// It works in fibers, finalizers and plain tasks alike. Dropping the last clone closes it in the
/// background, which [`wait_for_cleanup`](crate::wait_for_cleanup) and a shutdown wait for.
/// [`builder`](Self::builder) adds a reset, a health check and lifetimes.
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
        Self(Arc::new(Owner { shared: Shared::new(settings), open }))
    }

    /// Waits for its turn, and takes an idle resource or opens one.
    ///
    /// The opening and the health check run as part of the caller, so a timeout around this covers them.
    ///
    /// # Errors
    /// If the resource that it opens fails to open, which frees its place, or if the pool is closed.
    ///
    /// # Cancel safety
    /// Dropping it gives up its turn and loses no resource. An opening is interrupted, and a resource
    /// whose check was under way is reset or closed.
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

    /// Refuses further loans, and waits until every resource has come back and has been closed.
    ///
    /// Callers that are waiting get [`PoolError::Closed`]. It may be called more than once. A caller that
    /// itself holds a resource waits for ever, which the deadlock detector reports.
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
        let mut permit = counted(&shared.waiting, shared.permits.acquire_at(1, site)).await;
        loop {
            let (place, idle) = shared.claim(permit, Vec::pop).ok_or(PoolError::Closed)?;
            let Some(resource) = idle else {
                return self.open(place).await.map_err(PoolError::Open);
            };
            // This is its fate if the check is cut off.
            let mut held = Held::new(place, resource, Fate::Reset);
            let is_fit = !held.resource().has_expired()
                && match &shared.settings.check {
                    Some(check) => check(held.value_mut()).await,
                    None => true,
                };
            if is_fit {
                held.fate = Fate::Keep;
                return Ok(held);
            }
            permit = counted(&shared.waiting, self.replace(held, site)).await;
        }
    }

    fn open(&self, place: Place<R>) -> Effect<Held<R>, E> {
        let (opening, lifetime) = ((self.0.open)(), self.0.shared.settings.max_lifetime);
        // The effect owns the place, which so outlasts the cleanup of an opening whose caller is gone.
        // The mask keeps an interruption from coming between the resource and its guard.
        Effect::uninterruptible_mask(move |restore| {
            let guard = move |value| Held::new(place, Resource::new(value, lifetime), Fate::Keep);
            restore.apply(opening).map(guard)
        })
    }

    /// Has `unfit` closed, and gives the permit with which to try again.
    async fn replace(&self, mut unfit: Held<R>, site: Site) -> Permit {
        // The caller keeps its turn by getting the same permit back.
        let (successor, freed) = channel::bounded(1);
        (unfit.place().successor, unfit.fate) = (Some(successor), Fate::Close);
        drop(unfit);
        // It queues as well, so that a slow close does not keep it from another resource.
        let queued = self.0.shared.permits.acquire_at(1, site);
        match select(std::pin::pin!(freed.recv()), queued).await {
            Either::Left((Some(permit), _)) | Either::Right((permit, _)) => permit,
            Either::Left((None, queued)) => queued.await,
        }
    }
}

/// Has `count` include `wait` while that lasts.
async fn counted<F: Future>(count: &AtomicUsize, wait: F) -> F::Output {
    struct Counted<'a>(&'a AtomicUsize);
    impl Drop for Counted<'_> {
        fn drop(&mut self) {
            self.0.fetch_sub(1, Ordering::Relaxed);
        }
    }
    count.fetch_add(1, Ordering::Relaxed);
    let _counted = Counted(count);
    wait.await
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
