//! Making a fiber's record and task, and queueing it.

use std::fmt::{self, Debug};
use std::sync::Arc;

use super::poll::{FiberTask, MappedBody};
use super::{Body, EffectBody, Fiber};
use crate::cause::Lineage;
use crate::executor::TaskCell;
use crate::fiber::context::{ColdLocal, Current, FiberState};
use crate::fiber::run::Effect;
use crate::fiber::tree::flags::{FINALIZING, REVOCABLE, REVOKED_WITH_PARENT};
use crate::fiber::tree::{BoxedTask, Joiner, Nursery, Placement, Record};
use crate::support::site::Site;
use crate::turn;

/// All that it takes to start a fiber but its body. Other crates cannot name it.
pub struct Launch<'a> {
    nursery: &'a Arc<Nursery>,
    site: Site,
    cold: Option<Box<ColdLocal>>,
    forker: Option<Arc<Lineage>>,
    /// Flags of the record.
    kind: u16,
    revoked_with: Option<&'a Record>,
    joiner: Option<Joiner>,
}

impl<'a> Launch<'a> {
    /// The fiber inherits the refs and services of `parent`, whose budget pays for it.
    #[inline]
    pub(crate) fn new(nursery: &'a Arc<Nursery>, site: Site, parent: Option<&Current>) -> Self {
        if parent.is_some() {
            turn::spend();
        }
        Self {
            nursery,
            site,
            cold: ColdLocal::inherit(parent),
            forker: None,
            kind: 0,
            revoked_with: None,
            joiner: None,
        }
    }

    /// Shows `fiber` in traces, in place of the scope's owner.
    pub(crate) fn forked_by(self, fiber: &Current) -> Self {
        Self { forker: Some(Arc::new(fiber.record.lineage())), ..self }
    }

    /// For a fiber that starts later than `forker` asked for it.
    pub(super) fn inheriting(self, cold: Option<Box<ColdLocal>>, forker: Lineage) -> Self {
        Self { cold, forker: Some(Arc::new(forker)), ..self }
    }

    #[inline]
    pub(crate) fn of_kind(self, flags: u16) -> Self {
        Self { kind: self.kind | flags, ..self }
    }

    /// For a fiber that is polled by whoever awaits it. It goes on after its parent's end, unless it has
    /// been revoked by then.
    #[cfg(feature = "tower")]
    pub(crate) fn polled_in_place(self) -> Self {
        use crate::fiber::tree::flags::{BRANCH, IN_PLACE};

        self.of_kind(BRANCH | IN_PLACE)
    }

    /// For a fiber whose owner revokes it when that is dropped.
    pub(crate) fn revocable(self) -> Self {
        self.of_kind(REVOCABLE)
    }

    /// Counts the fiber as the work of a finalizer, if the code that `fiber` runs is.
    #[inline]
    pub(crate) fn working_for(self, fiber: &Current) -> Self {
        self.of_kind(if fiber.is_finalizing() { FINALIZING } else { 0 })
    }

    /// Has the fiber revoked when `parent` is.
    #[inline]
    pub(crate) fn revoked_with(self, parent: Option<&'a Current<'a>>) -> Self {
        let revoked_with =
            parent.map(|parent| &**parent.record).filter(|parent| parent.is_revocable());
        Self { revoked_with, ..self }.of_kind(revoked_with.map_or(0, |_| REVOKED_WITH_PARENT))
    }

    /// Has `joiner` told of the fiber's end.
    #[inline]
    pub(crate) fn joined_by(self, joiner: Option<Joiner>) -> Self {
        Self { joiner, ..self }
    }

    #[cfg(feature = "tower")]
    pub(super) fn nursery(&self) -> &Arc<Nursery> {
        self.nursery
    }

    /// What the fiber inherits.
    #[cfg(feature = "tower")]
    pub(super) fn take_inherited(&mut self) -> Option<Box<ColdLocal>> {
        self.cold.take()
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
        let revoked_with = self.revoked_with;
        let (record, state) = self.into_state();
        schedule(record, state, body, revoked_with)
    }

    /// Makes a fiber that has no task, and is in no scope yet.
    #[inline(always)]
    pub(super) fn into_state(self) -> (Arc<Record>, FiberState) {
        let record = Record::new(self.nursery, self.site, self.kind, self.joiner);
        if self.forker.is_some() {
            record.edit(|cold| cold.forker = self.forker);
        }
        (Arc::clone(&record), FiberState { record: Some(record), cold: self.cold })
    }

    /// Starts `effect`, whose value becomes the fiber's through `map`. That must not panic.
    #[inline]
    pub(crate) fn start_mapped<A, B, E>(self, effect: Effect<A, E>, map: fn(A) -> B) -> Fiber<B, E>
    where
        A: Send + 'static,
        B: Send + 'static,
        E: Debug + Send + 'static,
    {
        self.start(MappedBody { body: EffectBody::new(effect), map })
    }
}

/// Gives a fiber its task, puts it in its scope and queues it.
#[inline(always)]
pub(super) fn schedule<A: Send + 'static, E: Debug + Send + 'static>(
    record: Arc<Record>,
    state: FiberState,
    body: impl Body<A, E>,
    revoked_with: Option<&Record>,
) -> Fiber<A, E> {
    give_task(&record, || FiberTask::new(body, state), || admit(&record, revoked_with));
    Fiber::new(record)
}

/// Makes a fiber's task, and queues it if `may_start` then says so.
#[inline(always)]
pub(super) fn give_task<F: Future<Output = ()> + Send + 'static>(
    record: &Arc<Record>,
    make: impl FnOnce() -> F,
    may_start: impl FnOnce() -> bool,
) {
    // Each arm makes the task itself, so that a large body is not copied on the way there.
    match record.shared().place() {
        Placement::Task(route, owner) => {
            let (task, runnable) = TaskCell::new(make, route);
            record.attach(task);
            if may_start() {
                runnable.schedule();
                if let Some((on_start, inbox)) = owner {
                    on_start(inbox, Arc::clone(record));
                }
            }
        }
        Placement::Job(host) => {
            let task = Box::write(Box::new_uninit(), make());
            if may_start() {
                host.spawn(BoxedTask::new(Box::into_pin(task)), Arc::clone(record));
            }
        }
    }
}

/// Puts a fiber in its scope, and says whether it may start.
#[inline]
fn admit(fiber: &Arc<Record>, revoked_with: Option<&Record>) -> bool {
    let is_admitted = fiber.nursery.admit(fiber);
    // After it is listed and before it runs, so that no revocation of the parent can miss it.
    if let Some(parent) = revoked_with.filter(|_| is_admitted) {
        parent.pass_revocation_to(fiber);
    }
    is_admitted
}

impl Debug for Launch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Launch").finish_non_exhaustive()
    }
}
