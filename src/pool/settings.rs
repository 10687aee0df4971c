//! What a pool is told when it is built.

use std::pin::Pin;
use std::time::Duration;

use crate::fiber::Effect;
use crate::support::site::Site;

pub(super) type Open<R, E> = Box<dyn Fn() -> Effect<R, E> + Send + Sync>;
/// Says whether the resource is fit for use.
pub(super) type Inspect<R> =
    Box<dyn Fn(&mut R) -> Pin<Box<dyn Future<Output = bool> + Send + '_>> + Send + Sync>;

/// All but how to open a resource, so that a loan need not name the type of that error.
pub(super) struct Settings<R> {
    pub(super) size: usize,
    pub(super) close: Box<dyn Fn(R) -> Effect<()> + Send + Sync>,
    pub(super) reset: Option<Inspect<R>>,
    pub(super) check: Option<Inspect<R>>,
    pub(super) idle_timeout: Option<Duration>,
    pub(super) max_lifetime: Option<Duration>,
    /// Where the pool was made, which is where dumps say that its fibers were forked.
    pub(super) site: Site,
}
