//! Turning the keys of many callers into one load.
//!
//! Each batch has a fiber, which waits for more keys and then loads them. No caller runs the load, so
//! none can take it down by leaving.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::hash::Hash;
use std::panic::Location;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::cause::Exit;
use crate::fiber::{Effect, IntoEffect};
use crate::future::{self, named};
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::sync::Latch;
use crate::turn::{Wait, WaitKind};
use crate::upkeep::{Failure, Fibers, SharedWork, Surroundings};
use crate::wait::Condition;

/// Gathers the keys that many callers ask for, and loads them with one call. Clones share the batches.
///
/// - A batch is loaded as soon as it has `max_keys` keys, or `max_delay` after it got its first.
/// - A key that several callers ask for is loaded once in a batch. Nothing is cached between batches.
/// - A batch goes on while any of its callers waits, and is interrupted when the last has left.
/// - A failure or a panic of the load reaches every caller of that batch, and no other.
///
/// ```
/// use std::collections::HashMap;
/// use std::time::Duration;
/// use fibrant::{Batcher, future, testing::TestRuntime};
///
/// let names = Batcher::new(100, Duration::from_millis(2), |ids: Vec<u32>| async move {
///     assert_eq!(ids, [1, 2]); // one query for both
///     Ok::<_, String>(HashMap::from([(1, "ada")]))
/// });
/// let both = async move { future::zip(names.get(1), names.get(2)).await };
/// assert_eq!(TestRuntime::new(0).block_on(both), Ok((Some("ada"), None)));
/// ```
#[doc(alias("DataLoader", "RequestResolver"))]
pub struct Batcher<K, V, E = Infallible>(Arc<Shared<K, V, E>>);

type Load<K, V, E> = Box<dyn Fn(Vec<K>) -> Effect<HashMap<K, V>, E> + Send + Sync>;

struct Shared<K, V, E> {
    max_keys: usize,
    max_delay: Duration,
    load: Load<K, V, E>,
    /// Where the batcher was made, which is where dumps say that its fibers were forked.
    site: Site,
    /// The callers of the newest batch, which is the only one that may still take keys.
    newest: Mutex<Weak<Callers<K, V, E>>>,
}

/// Each caller of a batch holds this, so it is dropped when the last has left.
struct Callers<K, V, E> {
    batch: Arc<Batch<K, V, E>>,
    work: SharedWork,
}

impl<K, V, E> Drop for Callers<K, V, E> {
    fn drop(&mut self) {
        self.work.cancel();
    }
}

struct Batch<K, V, E> {
    keys: Mutex<Keys<K>>,
    full: Latch,
    result: Mutex<Option<Loaded<K, V, E>>>,
    loaded: Condition,
}

type Loaded<K, V, E> = Result<HashMap<K, V>, Failure<E>>;

struct Keys<K> {
    in_order: Vec<K>,
    /// `None` once the batch takes no more.
    seen: Option<HashSet<K>>,
}

impl<K, V, E> Batcher<K, V, E>
where
    K: Clone + Eq + Hash + Send + 'static,
    V: Clone + Send + 'static,
    E: Clone + Debug + Send + 'static,
{
    /// Makes a batcher. `load` gets distinct keys, in the order in which they were first asked for, and
    /// gives the values of those that exist.
    ///
    /// `load` runs in a fiber of its own, with the services of the batch's first caller and in no tracing
    /// span. Several batches may be loading at once. Each caller gets a clone of its value or of the
    /// error, so wrap one that is not `Clone` in an `Arc`.
    ///
    /// # Panics
    /// If `max_keys` is zero.
    #[track_caller]
    pub fn new<I: IntoEffect<HashMap<K, V>, E>>(
        max_keys: usize,
        max_delay: Duration,
        load: impl Fn(Vec<K>) -> I + Send + Sync + 'static,
    ) -> Self {
        assert!(max_keys > 0, "a batcher's `max_keys` must be at least 1");
        let site = Location::caller();
        let load = Box::new(move |keys| Effect::built(load(keys), site));
        Self(Arc::new(Shared { max_keys, max_delay, load, site, newest: Mutex::default() }))
    }

    /// Adds `key` to a batch, and waits for its value. `None` means that the load gave none for it.
    ///
    /// # Errors
    /// That of the batch's load.
    ///
    /// # Cancel safety
    /// Dropping it does not affect the other callers, and its key stays in their batch. If it was the
    /// last, the load is interrupted, and [`wait_for_cleanup`](crate::wait_for_cleanup) waits for that.
    #[track_caller]
    pub fn get(&self, key: K) -> impl Future<Output = Result<Option<V>, E>> + Send + '_ {
        let site = Location::caller();
        named("Batcher::get", site, async move {
            let callers = self.join(&key);
            let batch = &*callers.batch;
            let is_loaded = || batch.result.lock().is_some();
            batch.loaded.until(Wait::on(WaitKind::Event, batch, site), is_loaded).await;
            match batch.answer(&key) {
                Ok(value) => Ok(value),
                failed => Effect::from_exit(failed).await,
            }
        })
    }

    /// Puts `key` in the newest batch or, if that takes no more, in a new one.
    fn join(&self, key: &K) -> Arc<Callers<K, V, E>> {
        let shared = &self.0;
        // Declared first, as dropping it may cancel its batch, which must not happen under the lock.
        let previous;
        let mut newest = shared.newest.lock();
        previous = newest.upgrade();
        let joined = previous.as_ref().filter(|callers| callers.batch.add(key, shared.max_keys));
        let callers = joined.cloned().unwrap_or_else(|| {
            let batch = Arc::new(Batch::new());
            batch.add(key, shared.max_keys);
            Arc::new(Callers { batch, work: SharedWork::new("Batcher load", shared.site) })
        });
        *newest = Arc::downgrade(&callers);
        drop(newest);
        if callers.batch.keys.lock().seen.is_none() {
            callers.batch.full.count_down();
        }
        if joined.is_none() {
            self.start(&callers);
        }
        callers
    }

    fn start(&self, Callers { batch, work }: &Callers<K, V, E>) {
        let (shared, to_load, to_settle) =
            (Arc::clone(&self.0), Arc::clone(batch), Arc::clone(batch));
        let load = move || {
            let (shared, batch) = (Arc::clone(&shared), Arc::clone(&to_load));
            Effect::new(async move {
                future::timeout(shared.max_delay, batch.full.wait()).await;
                (shared.load)(batch.seal()).await
            })
        };
        work.start(&Fibers::default(), Surroundings::here(), load, move |exit| {
            // It is cancelled only when no caller is left.
            let Some(exit) = exit else { return };
            *to_settle.result.lock() = Some(exit.map_err(Failure::new));
            to_settle.loaded.notify();
        });
    }
}

impl<K: Clone + Eq + Hash, V: Clone, E: Clone> Batch<K, V, E> {
    fn new() -> Self {
        Self {
            keys: Mutex::new(Keys { in_order: Vec::new(), seen: Some(HashSet::new()) }),
            full: Latch::new(1),
            result: Mutex::new(None),
            loaded: Condition::default(),
        }
    }

    /// Says whether the batch will load `key`.
    fn add(&self, key: &K, max_keys: usize) -> bool {
        let keys = &mut *self.keys.lock();
        let Some(seen) = &mut keys.seen else { return false };
        if seen.insert(key.clone()) {
            keys.in_order.push(key.clone());
        }
        keys.seen.take_if(|seen| seen.len() == max_keys);
        true
    }

    /// Refuses further keys, and gives those that it has. It keeps them, in case the load starts again.
    fn seal(&self) -> Vec<K> {
        let mut keys = self.keys.lock();
        keys.seen = None;
        keys.in_order.clone()
    }

    fn answer(&self, key: &K) -> Exit<Option<V>, E> {
        match self.result.lock().as_mut().expect("the batch has been loaded") {
            Ok(values) => Ok(values.get(key).cloned()),
            Err(failure) => Err(failure.share()),
        }
    }
}

impl<K, V, E> Clone for Batcher<K, V, E> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<K, V, E> Debug for Batcher<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batcher")
            .field("max_keys", &self.0.max_keys)
            .field("max_delay", &self.0.max_delay)
            .finish_non_exhaustive()
    }
}
