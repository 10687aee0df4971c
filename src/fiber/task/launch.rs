//! Starting fibers, and choosing the scope that each belongs to.

use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::Arc;

use super::poll::FiberTask;
use super::{Body, Fiber};
use crate::cause::Lineage;
use crate::executor::{Inbox, Route, TaskCell};
use crate::fiber::context::{ColdLocal, Current, ScopeKey};
use crate::fiber::run::IntoEffect;
use crate::fiber::tree::{Nursery, Record};
use crate::support::site::Site;
use crate::turn;

/// Starts `effect` as a child of the running fiber.
///
/// The child belongs to the innermost scope around this call, and is interrupted and awaited when that
/// scope ends. Dropping the handle does not interrupt it.
///
/// ```
/// use fibrant::{Runtime, fork};
///
/// let sum = Runtime::new()?.block_on(async {
///     let left = fork(async { Ok::<_, String>(20) });
///     let right = fork(async { Ok::<_, String>(22) });
///     Ok::<_, String>(left.join().await? + right.join().await?)
/// });
/// assert_eq!(sum, Ok(42));
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Panics
/// Outside a fiber. Use [`Runtime::spawn`](crate::Runtime::spawn) there.
#[track_caller]
pub fn fork<A, E>(effect: impl IntoEffect<A, E>) -> Fiber<A, E>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
{
    let site = Location::caller();
    Current::with(|fiber| fiber.map(|fiber| fiber.fork(effect, site)))
        .unwrap_or_else(|| outside_fiber("fork", site))
}

/// Starts `effect` as a fiber that belongs to no scope. It runs until it ends, is interrupted, or its
/// runtime shuts down.
///
/// # Panics
/// Outside a fiber. Use [`Runtime::spawn`](crate::Runtime::spawn) there.
#[track_caller]
pub fn fork_daemon<A, E>(effect: impl IntoEffect<A, E>) -> Fiber<A, E>
where
    A: Send + 'static,
    E: Debug + Send + 'static,
{
    let site = Location::caller();
    Current::with(|fiber| fiber.map(|fiber| fiber.fork_daemon(effect, site)))
        .unwrap_or_else(|| outside_fiber("fork_daemon", site))
}

#[cold]
fn outside_fiber(function: &str, site: Site) -> ! {
    panic!(
        "`{function}` was called outside a fiber, at {site}; use `Runtime::spawn`, or move the call \
         into an effect such as `Effect::new(async {{ .. }})`"
    )
}

impl Current {
    #[inline]
    pub(crate) fn fork<A, E>(&self, effect: impl IntoEffect<A, E>, site: Site) -> Fiber<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let scope = self.strand.get().scope;
        let inner = (scope != ScopeKey::FIBER).then(|| self.inhabit_scope(scope));
        effect.into_fiber(Launch::new(
            inner.as_ref().unwrap_or_else(|| self.own_scope()),
            site,
            Some(self),
        ))
    }

    /// Forks for a combinator that awaits the fiber itself. It works in a scope that was closed early.
    #[inline]
    pub(crate) fn fork_branch<A, E>(&self, effect: impl IntoEffect<A, E>, site: Site) -> Fiber<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        effect.into_fiber(Launch::new(self.own_scope(), site, Some(self)))
    }

    pub(crate) fn fork_daemon<A, E>(&self, effect: impl IntoEffect<A, E>, site: Site) -> Fiber<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let roots = self.record.nursery.runtime().roots();
        effect.into_fiber(Launch::new(&roots, site, Some(self)).forked_by(self))
    }

    #[inline]
    fn own_scope(&self) -> &Arc<Nursery> {
        self.record.children.get_or_init(|| Nursery::inside(&self.record))
    }

    pub(crate) fn inhabit_scope(&self, key: ScopeKey) -> Arc<Nursery> {
        self.inhabited_scope(key).unwrap_or_else(|| {
            let nursery = Nursery::inside(&self.record);
            self.record.edit(|cold| cold.scopes.insert(key, Arc::clone(&nursery)));
            self.cold().inhabited_scopes += 1;
            nursery
        })
    }

    #[inline]
    pub(crate) fn inhabited_scope(&self, key: ScopeKey) -> Option<Arc<Nursery>> {
        if self.cold().inhabited_scopes == 0 {
            None
        } else {
            self.record.read(|cold| cold.scopes.get(&key).cloned())
        }
    }

    pub(crate) fn forget_scope(&self, key: ScopeKey) {
        let _nursery = self.record.edit(|cold| cold.scopes.remove(&key));
        self.cold().inhabited_scopes -= 1;
    }
}

/// All that it takes to start a fiber but its body. Other crates cannot name it.
pub struct Launch<'a> {
    nursery: &'a Arc<Nursery>,
    site: Site,
    cold: Option<Box<ColdLocal>>,
    forker: Option<Arc<Lineage>>,
    inbox: Option<Arc<Inbox>>,
}

impl<'a> Launch<'a> {
    /// The fiber inherits the refs and services of `parent`, whose budget pays for it.
    #[inline]
    pub(crate) fn new(nursery: &'a Arc<Nursery>, site: Site, parent: Option<&Current>) -> Self {
        if parent.is_some() {
            turn::spend();
        }
        Self { nursery, site, cold: ColdLocal::inherit(parent), forker: None, inbox: None }
    }

    /// Shows `fiber` in traces, in place of the scope's owner.
    pub(crate) fn forked_by(self, fiber: &Current) -> Self {
        Self { forker: Some(Arc::new(fiber.record.lineage())), ..self }
    }

    /// Queues the fiber in `inbox` rather than on its runtime's executor.
    pub(crate) fn polled_from(self, inbox: Arc<Inbox>) -> Self {
        Self { inbox: Some(inbox), ..self }
    }

    pub(crate) fn site(&self) -> Site {
        self.site
    }

    #[inline]
    pub(crate) fn start<A, E>(self, body: impl Body<A, E>) -> Fiber<A, E>
    where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let record = Record::new::<A, E>(self.nursery, self.site);
        if self.forker.is_some() {
            record.edit(|cold| cold.forker = self.forker);
        }
        if self.inbox.is_some() {
            record.mark_in_place();
        }
        let env = self.nursery.env();
        let (route, carrier) =
            self.inbox.map_or_else(|| env.place(), |inbox| (Route::Inbox(inbox), None));
        let (task, runnable) =
            TaskCell::new(FiberTask::new(body, Arc::clone(&record), self.cold), route);
        record.attach(task);
        if self.nursery.admit(&record) {
            runnable.schedule();
            if let Some(inbox) = carrier {
                env.carry(inbox, &record);
            }
        }
        Fiber::new(record)
    }
}

impl Debug for Launch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Launch").finish_non_exhaustive()
    }
}
