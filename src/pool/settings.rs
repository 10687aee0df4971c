//! What a pool is told when it is built.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use crate::cause::AnyError;
use crate::fiber::Effect;
use crate::support::random;
use crate::support::site::Site;

pub(super) type Open<R, E> = Arc<dyn Fn() -> Effect<R, E> + Send + Sync>;
/// Says whether the resource is fit for use.
pub(super) type Inspect<R> =
    Box<dyn Fn(&mut R) -> Pin<Box<dyn Future<Output = bool> + Send + '_>> + Send + Sync>;

/// It does not name the type of an opening's error, so that a loan need not.
pub(super) struct Settings<R> {
    pub(super) size: usize,
    /// Present if the pool opens resources by itself. It fails with a `PoolError`.
    pub(super) own_open: Option<Open<R, AnyError>>,
    pub(super) open_timeout: Option<Duration>,
    pub(super) min_idle: usize,
    pub(super) close: Box<dyn Fn(R) -> Effect<()> + Send + Sync>,
    pub(super) reset: Option<Inspect<R>>,
    pub(super) check: Option<Inspect<R>>,
    pub(super) idle_timeout: Option<Duration>,
    pub(super) max_lifetime: Option<Duration>,
    pub(super) lifetime_jitter: Duration,
    /// Where the pool was made, which is where dumps say that its fibers were forked.
    pub(super) site: Site,
}

impl<R> Settings<R> {
    /// Whether a caller that finds no idle resource opens one, as opposed to waiting for the pool to.
    pub(super) fn callers_open(&self) -> bool {
        self.open_timeout.is_none()
    }

    /// The lifetime of one new resource.
    pub(super) fn draw_lifetime(&self) -> Option<Duration> {
        let longest = self.max_lifetime?;
        let spread = self.lifetime_jitter.min(longest);
        if spread.is_zero() {
            return Some(longest);
        }
        let cut = Duration::try_from_secs_f64(spread.as_secs_f64() * random::fraction());
        Some(longest.saturating_sub(cut.unwrap_or(spread)))
    }
}
