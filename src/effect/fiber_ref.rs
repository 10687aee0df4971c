use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::fiber::{Current, Effect, Environment, IntoEffect, Key, Merge, Value, discard};
use crate::support::site::Site;

/// A variable of which each fiber has its own value.
///
/// A child starts with a copy of its parent's. What it then writes is merged back when it is
/// [joined](crate::Fiber::join), wins a race or succeeds as a parallel branch.
///
/// ```
/// use std::sync::LazyLock;
/// use fibrant::{Effect, FiberRef, Runtime};
///
/// static USER: LazyLock<FiberRef<&str>> = LazyLock::new(|| FiberRef::new("nobody"));
///
/// let whoami = || Effect::<_>::sync(|| USER.get());
/// let both = USER.locally("ada", whoami().fork().flat_map(|child| child.join())).zip(whoami());
/// assert_eq!(Runtime::new()?.block_on(both), Ok(("ada", "nobody")));
/// # Ok::<(), std::io::Error>(())
/// ```
#[doc(alias("task_local", "LocalKey", "IOLocal"))]
pub struct FiberRef<T>(Arc<Definition<T>>);

type MergeFn<T> = dyn Fn(&T, &T, &T) -> T + Send + Sync;

struct Definition<T> {
    key: Key,
    initial: T,
    merge: Box<MergeFn<T>>,
}

impl<T: 'static> Definition<T> {
    fn read<'a>(&'a self, value: Option<&'a Value>) -> &'a T {
        value.and_then(|value| value.downcast_ref()).unwrap_or(&self.initial)
    }
}

impl<T: Send + Sync + 'static> Merge for Definition<T> {
    fn merge(&self, parent: Option<Value>, at_fork: Option<Value>, child: Value) -> Value {
        Arc::new((self.merge)(
            self.read(parent.as_ref()),
            self.read(at_fork.as_ref()),
            self.read(Some(&child)),
        ))
    }
}

impl<T: Clone + Send + Sync + 'static> FiberRef<T> {
    /// A ref in which a joined child's value replaces its parent's.
    pub fn new(initial: T) -> Self {
        Self::with_merge(initial, |_, _, child| child.clone())
    }

    /// A ref that is merged by `merge(parent, at_fork, child)`, where `at_fork` is the value that the
    /// child started with. A child that never wrote is not merged.
    ///
    /// ```
    /// use fibrant::{Effect, FiberRef, Runtime};
    ///
    /// let queries = FiberRef::with_merge(0, |parent, at_fork, child| parent + child - at_fork);
    /// let counter = queries.clone();
    /// let work = Effect::for_each_par(0..10, move |_| {
    ///     let queries = counter.clone();
    ///     Effect::<_>::sync(move || queries.update(|count| *count += 1))
    /// });
    /// assert_eq!(Runtime::new()?.block_on(work.map(move |_| queries.get())), Ok(10));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn with_merge(initial: T, merge: impl Fn(&T, &T, &T) -> T + Send + Sync + 'static) -> Self {
        static NEXT_KEY: AtomicU64 = AtomicU64::new(0);
        let key = Key::Ref(NEXT_KEY.fetch_add(1, Ordering::Relaxed));
        Self(Arc::new(Definition { key, initial, merge: Box::new(merge) }))
    }

    /// The running fiber's value. Outside a fiber, the initial one.
    pub fn get(&self) -> T {
        self.0.read(Current::with(|fiber| fiber?.local(self.0.key)).as_ref()).clone()
    }

    /// Sets the running fiber's value. Inside [`locally`](Self::locally), that lasts until its end.
    ///
    /// ```
    /// use fibrant::{Effect, FiberRef, Runtime};
    ///
    /// let user = FiberRef::new("nobody");
    /// let seen = Runtime::new()?.block_on(Effect::<_>::sync(move || {
    ///     user.set("ada");
    ///     user.get()
    /// }));
    /// assert_eq!(seen, Ok("ada"));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Panics
    /// Outside a fiber.
    #[track_caller]
    pub fn set(&self, value: T) {
        let rule = Arc::clone(&self.0);
        let written = Current::with(|fiber| {
            fiber.map(|fiber| fiber.set_local(self.0.key, Arc::new(value), rule))
        });
        assert!(
            written.is_some(),
            "a `FiberRef` can only be set inside a fiber; use `locally` around the effect"
        );
    }

    /// Changes the running fiber's value, and gives what `f` returns.
    ///
    /// # Panics
    /// Outside a fiber.
    #[track_caller]
    pub fn update<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        let mut value = self.get();
        let result = f(&mut value);
        self.set(value);
        result
    }

    /// Sets the ref to `value` while `effect` runs. The fibers that it forks inherit that value,
    /// and no other code sees it.
    ///
    /// ```
    /// use fibrant::FiberRef;
    ///
    /// # futures::executor::block_on(async {
    /// let request_id = FiberRef::new(0);
    /// let id = request_id.clone();
    /// let handler = async move { Ok::<_, String>(id.get()) };
    /// assert_eq!(request_id.locally(42, handler).await, Ok(42));
    /// assert_eq!(request_id.get(), 0);
    /// # });
    /// ```
    #[doc(alias = "scope")]
    #[track_caller]
    pub fn locally<A, E>(&self, value: T, effect: impl IntoEffect<A, E>) -> Effect<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        effect.into_effect().overriding(self.0.key, Arc::new(value))
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Runs this effect with the services and overrides that other code had.
    pub(crate) fn in_environment(self, environment: Environment, site: Site) -> Self {
        self.around(
            site,
            move |run| (run.fiber.enter_environment(&environment), environment),
            |(outer, environment), exit, run| {
                Self::done(discard(
                    (run.fiber.overrides.replace(outer), environment),
                    exit,
                    run.site,
                ))
            },
        )
    }

    #[track_caller]
    pub(crate) fn overriding(self, key: Key, value: Value) -> Self {
        self.around(
            Location::caller(),
            move |run| run.fiber.enter_override(key, value),
            |(), exit, run| Self::done(discard(run.fiber.leave_override(), exit, run.site)),
        )
    }
}

impl<T> Clone for FiberRef<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T: Debug> Debug for FiberRef<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FiberRef").field("initial", &self.0.initial).finish_non_exhaustive()
    }
}
