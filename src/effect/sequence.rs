//! One thing after another.

use std::fmt::Debug;
use std::panic::Location;

use crate::fiber::{Effect, IntoEffect, discard};
use crate::support::site::Site;

/// # Sequencing
///
/// A value that has been produced always reaches the closure that waits for it, even if the fiber has
/// been interrupted meanwhile. The effect that the closure *returns* may then be dropped unstarted.
impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Converts the value.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// assert_eq!(Effect::<_>::succeed("fibrant").map(str::len).await, Ok(7));
    /// # });
    /// ```
    #[track_caller]
    #[inline]
    pub fn map<B: Send + 'static>(self, f: impl FnOnce(A) -> B + Send + 'static) -> Effect<B, E> {
        self.flat_map(|value| Effect::succeed(f(value)))
    }

    /// Goes on with the effect that `f` makes of the value.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// async fn halve(n: u32) -> Result<u32, &'static str> {
    ///     if n % 2 == 0 { Ok(n / 2) } else { Err("odd") }
    /// }
    /// let quarter = Effect::succeed(20).flat_map(halve).flat_map(halve);
    /// assert_eq!(Runtime::new()?.block_on(quarter), Ok(5));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias("flatMap", "and_then", "andThen", "bind"))]
    #[track_caller]
    #[inline]
    pub fn flat_map<B: Send + 'static, I: IntoEffect<B, E>>(
        self,
        f: impl FnOnce(A) -> I + Send + 'static,
    ) -> Effect<B, E> {
        self.bind(Location::caller(), f)
    }

    #[inline]
    pub(crate) fn bind<B: Send + 'static, I: IntoEffect<B, E>>(
        self,
        site: Site,
        f: impl FnOnce(A) -> I + Send + 'static,
    ) -> Effect<B, E> {
        self.then_in_row(site, |exit, run| match exit {
            Ok(value) => Effect::built(f(value), run.site),
            Err(cause) => Effect::done(discard(f, Err(cause), run.site)),
        })
    }

    /// Runs this effect and then `other`, and gives both values.
    ///
    /// To run them at the same time, use [`zip_par`](Self::zip_par).
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// assert_eq!(Effect::<_>::succeed("ada").zip(async { Ok(36) }).await, Ok(("ada", 36)));
    /// # });
    /// ```
    #[doc(alias("product", "tupled"))]
    #[track_caller]
    pub fn zip<B: Send + 'static>(self, other: impl IntoEffect<B, E>) -> Effect<(A, B), E> {
        let (other, site) = (other.into_effect(), Location::caller());
        self.flat_map(move |first| other.bind(site, |second| Effect::succeed((first, second))))
    }

    /// Runs the effect that `f` makes from a reference to the value, and then returns the value.
    ///
    /// ```
    /// use fibrant::{Effect, channel};
    ///
    /// # futures::executor::block_on(async {
    /// let (audit, entries) = channel::unbounded();
    /// let order = Effect::succeed(7).tap(move |id| audit.send_effect(*id));
    /// assert_eq!(order.await, Ok(7));
    /// assert_eq!(entries.try_recv(), Ok(7));
    /// # });
    /// ```
    #[doc(alias = "flatTap")]
    #[track_caller]
    pub fn tap<I: IntoEffect<(), E>>(self, f: impl FnOnce(&A) -> I + Send + 'static) -> Self {
        let site = Location::caller();
        self.flat_map(move |value| {
            Effect::built(f(&value), site).bind(site, |()| Effect::succeed(value))
        })
    }

    /// Calls `f` with a reference to the value, and passes the value on.
    #[track_caller]
    pub fn inspect(self, f: impl FnOnce(&A) + Send + 'static) -> Self {
        self.map(|value| {
            f(&value);
            value
        })
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<Effect<A, E>, E> {
    /// Runs the effect that this effect produces.
    ///
    /// ```
    /// use fibrant::Effect;
    ///
    /// # futures::executor::block_on(async {
    /// let choose = Effect::<_>::sync(|| Effect::succeed("the plan"));
    /// assert_eq!(choose.flatten().await, Ok("the plan"));
    /// # });
    /// ```
    #[track_caller]
    pub fn flatten(self) -> Effect<A, E> {
        self.flat_map(|inner| inner)
    }
}

impl<B: Send + 'static, E: Debug + Send + 'static> Effect<Vec<B>, E> {
    /// Runs `f` on each item in turn and collects the values. It stops at the first failure.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let squares = Effect::for_each(1..=3, |n| Effect::<_>::succeed(n * n));
    /// assert_eq!(Runtime::new()?.block_on(squares), Ok(vec![1, 4, 9]));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias("foreach", "forEach", "traverse"))]
    #[track_caller]
    pub fn for_each<T, I: IntoEffect<B, E>>(
        items: impl IntoIterator<Item = T, IntoIter: Send + 'static> + Send + 'static,
        f: impl FnMut(T) -> I + Send + 'static,
    ) -> Self {
        let site = Location::caller();
        Self::suspend(move || collect(items.into_iter(), f, Vec::new(), site))
    }
}

fn collect<B, E, T, I>(
    mut items: impl Iterator<Item = T> + Send + 'static,
    mut f: impl FnMut(T) -> I + Send + 'static,
    mut values: Vec<B>,
    site: Site,
) -> Effect<Vec<B>, E>
where
    B: Send + 'static,
    E: Debug + Send + 'static,
    I: IntoEffect<B, E>,
{
    let Some(item) = items.next() else { return Effect::succeed(values) };
    Effect::built(f(item), site).bind(site, move |value| {
        values.push(value);
        collect(items, f, values, site)
    })
}
