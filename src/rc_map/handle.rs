//! The map as its users see it.

use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::hash::Hash;
use std::ops::Deref;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use super::entry::{Found, User};
use super::shared::Shared;
use crate::fiber::{Effect, IntoEffect};
use crate::future::{checkpoint, named};
use crate::pool::PoolError;

/// Shares one resource for each key, such as a connection for each tenant. Clones share the resources.
///
/// - The first [`get`](Self::get) of a key opens its value, and later ones share that value.
/// - The value is closed exactly once, when its last user has left in any way.
/// - A key never has two values, counting one that is being opened or closed.
///
/// It works in fibers, finalizers and plain tasks alike. Dropping the last clone closes it in the
/// background, which [`wait_for_cleanup`](crate::wait_for_cleanup) and a shutdown wait for. A map that is
/// provided as a service needs [`close`](Self::close), since an idle value keeps its opener's services.
///
/// ```
/// use fibrant::{PoolError, RcMap, Runtime};
///
/// let topics = RcMap::new(
///     |topic: &&str| std::future::ready(Ok::<_, String>(format!("subscription to {topic}"))),
///     |subscription| async move { Ok(println!("ended the {subscription}")) },
/// );
/// Runtime::new()?.block_on(async move {
///     let (first, second) = (topics.get("news").await?, topics.get("news").await?);
///     assert_eq!(*first, "subscription to news");
///     assert!(std::ptr::eq(&*first, &*second));
///     drop((first, second)); // ends the subscription
///     topics.close().await;
///     Ok::<_, PoolError<String>>(())
/// })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[doc(alias("KeyedPool", "singleflight"))]
pub struct RcMap<K, V, E = Infallible>(Arc<Owner<K, V, E>>);

/// Users and the map's fibers do not hold this, so it is dropped with the last clone of the map.
struct Owner<K, V, E> {
    shared: Arc<Shared<K, V, E>>,
    /// For the destructor, which cannot have the bounds that closing needs.
    begin_closing: fn(&Shared<K, V, E>),
}

impl<K, V, E> Drop for Owner<K, V, E> {
    fn drop(&mut self) {
        (self.begin_closing)(&self.shared);
    }
}

impl<K, V, E> RcMap<K, V, E>
where
    K: Clone + Eq + Hash + Send + Sync + 'static,
    V: Send + Sync + 'static,
    E: Clone + Debug + Send + 'static,
{
    /// Makes an empty map.
    ///
    /// `open` runs in a fiber of its own, with the services of the caller that set it off. It goes on
    /// while any caller waits for it, and is interrupted when the last has left. What it
    /// [forks](crate::fork) ends with it. Each waiter gets a clone of its error, so wrap an error that is
    /// not `Clone` in an `Arc`.
    ///
    /// `close` runs as a finalizer, with the services that `open` had. Nothing interrupts it, so give it a
    /// timeout if it can hang. If it panics, that goes to
    /// [`Builder::on_unobserved`](crate::Builder::on_unobserved) and the value counts as closed.
    #[track_caller]
    pub fn new<I: IntoEffect<V, E>, J: IntoEffect<(), Infallible>>(
        open: impl Fn(&K) -> I + Send + Sync + 'static,
        close: impl Fn(V) -> J + Send + Sync + 'static,
    ) -> Self {
        let site = Location::caller();
        let shared = Arc::new(Shared::new(
            Box::new(move |key| Effect::built(open(key), site)),
            Box::new(move |value| Effect::built(close(value), site)),
            site,
        ));
        Self(Arc::new(Owner { shared, begin_closing: Self::begin_closing }))
    }

    /// Keeps a value open for `limit` after its last user has left, in case another comes. The default is
    /// zero, and [`Duration::MAX`] keeps it until the map is closed. It applies to every clone.
    #[must_use]
    pub fn idle_timeout(self, limit: Duration) -> Self {
        self.0.shared.state.lock().idle_timeout = limit;
        self
    }

    /// Gives the value of `key`, which it opens if there is none. If the key's last value is still being
    /// closed, it waits for that first.
    ///
    /// # Errors
    /// If the opening fails, or if the map is closed. Every caller that waits for an opening gets its
    /// error or its panic, and the next call opens afresh.
    ///
    /// # Cancel safety
    /// Dropping it loses no value, and does not affect the other callers.
    #[track_caller]
    pub fn get(&self, key: K) -> impl Future<Output = Result<RcRef<V>, PoolError<E>>> + Send + '_ {
        let site = Location::caller();
        named("RcMap::get", site, async move {
            // A closed map never waits, and a loop over it must still stop.
            checkpoint(site).await;
            loop {
                let entry = self.0.shared.entry(&key).ok_or(PoolError::Closed)?;
                let user = entry.join();
                match entry.wait(site).await {
                    Found::Value(value) => {
                        return Ok(RcRef(Arc::new(Share { value, _user: user })));
                    }
                    Found::Failure(cause) => {
                        return Effect::from_exit(Err(cause.map(PoolError::Open))).await;
                    }
                    Found::Nothing => {}
                }
            }
        })
    }

    /// Refuses further calls of [`get`](Self::get), and waits until every user has left and every value
    /// has been closed.
    ///
    /// Callers that are waiting get [`PoolError::Closed`]. It may be called more than once. A caller that
    /// itself holds a value waits for ever.
    ///
    /// # Cancel safety
    /// Once it has been polled, the closing goes on. Dropping the future only ends the wait.
    #[track_caller]
    pub fn close(&self) -> impl Future<Output = ()> + Send + '_ {
        let site = Location::caller();
        named("RcMap::close", site, async move {
            Self::begin_closing(&self.0.shared);
            self.0.shared.ended(site).await;
        })
    }

    fn begin_closing(shared: &Shared<K, V, E>) {
        shared.stop_lending().iter().for_each(|entry| entry.notice_closed_map());
    }
}

impl<K, V, E> Clone for RcMap<K, V, E> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<K, V, E> Debug for RcMap<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = self.0.shared.state.lock();
        let (keys, is_closed) = (state.entries.len(), state.is_closed);
        drop(state);
        f.debug_struct("RcMap").field("keys", &keys).field("is_closed", &is_closed).finish()
    }
}

/// A value of an [`RcMap`], which stays open while this or any clone of it lives.
#[must_use = "dropping it may close the value"]
pub struct RcRef<V>(Arc<Share<V>>);

struct Share<V> {
    // Dropped first, so that the last user to leave finds the value unshared.
    value: Arc<V>,
    _user: User,
}

impl<V> Deref for RcRef<V> {
    type Target = V;

    fn deref(&self) -> &V {
        &self.0.value
    }
}

impl<V> Clone for RcRef<V> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<V: Debug> Debug for RcRef<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RcRef").field(&**self).finish()
    }
}
