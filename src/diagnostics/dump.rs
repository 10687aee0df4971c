//! A dump as data.

use std::collections::HashMap;
use std::panic::Location;
use std::sync::Arc;

use super::WaitKind;
use crate::cause::{FiberId, ForkPoint};
use crate::fiber::{ActivitySnapshot, Current, FiberStatus, Record, RuntimeShared, ambient_roots};
use crate::support::site::is_in_user_code;

/// The fibers of a runtime, and what each is doing.
///
/// It prints as a tree in which fibers that are alike share a line. The runtime goes on while a
/// dump is taken, so the fibers are read at slightly different times.
///
/// ```
/// use fibrant::testing::TestRuntime;
/// use fibrant::{Effect, channel};
///
/// let (_sender, receiver) = channel::bounded::<u8>(1);
/// let reader = Effect::<_>::from_future(async move { receiver.recv().await }).named("reader");
/// let runtime = TestRuntime::new(0);
/// let dump = runtime.try_block_on(reader).unwrap_err();
/// assert_eq!(dump.fibers()[0].name, Some("reader"));
/// assert!(dump.to_string().contains("waiting on an item from a channel"));
/// ```
#[doc(alias = "taskdump")]
#[derive(Clone)]
pub struct Dump(pub(super) Vec<FiberInfo>);

/// One fiber in a [`Dump`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FiberInfo {
    /// The fiber's id.
    pub id: FiberId,
    /// The fiber whose scope it belongs to. Roots and daemons have none.
    pub parent: Option<FiberId>,
    /// The name of the [`named`](crate::Effect::named) effect that it is running.
    pub name: Option<&'static str>,
    /// Where it was forked.
    pub forked_at: &'static Location<'static>,
    /// Whether it is running, runnable or waiting.
    pub status: FiberStatus,
    /// Whether it waits inside a mask or a finalizer.
    pub is_masked: bool,
    /// Whether it has been asked to stop.
    pub is_interrupted: bool,
    /// Whether it is a daemon.
    pub is_daemon: bool,
    /// What it waits on, if it is waiting.
    pub waiting_on: Option<WaitInfo>,
}

/// What a fiber in a [`Dump`] waits on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WaitInfo {
    /// The kind of thing.
    pub kind: WaitKind,
    /// The call that waits, if it is known. For a foreign future it is not.
    pub location: Option<&'static Location<'static>>,
    /// For a foreign future, where the effect or borrowing future around it was built.
    pub enclosing: Option<&'static Location<'static>>,
    /// For a foreign future, the type of the future that this effect was built from. That is the
    /// foreign future itself, or the async block that awaits it. The text may change between compilers.
    pub future_type: Option<&'static str>,
    /// The fiber that is awaited, or that holds the lock.
    pub fiber: Option<FiberId>,
    /// Which channel, lock or other primitive it is. They are numbered from 1 within each dump.
    pub resource: Option<usize>,
    /// Whether the fiber waits on other things too, as in a `select`. This is the one it polled last.
    pub is_one_of_several: bool,
}

impl FiberInfo {
    /// Whether this fiber waits in the race or parallel combinator that forked `child`.
    pub(super) fn awaits_branch(&self, child: &Self) -> bool {
        child.parent == Some(self.id)
            && self.waiting_on.as_ref().is_some_and(|wait| {
                wait.kind == WaitKind::Children && wait.location == Some(child.forked_at)
            })
    }
}

impl Dump {
    /// A dump for code that has no [`Handle`](crate::Handle).
    ///
    /// Inside a fiber, it is of that fiber's runtime. Outside, it is of the effects that are being awaited
    /// with no runtime of their own, as in a tokio task, and of the fibers that those forked.
    ///
    /// ```
    /// use fibrant::{Dump, Effect};
    ///
    /// let look = Effect::<_>::sync(Dump::current).named("curious");
    /// let Ok(dump) = futures::executor::block_on(look.into_future());
    /// assert_eq!(dump.fibers()[0].name, Some("curious"));
    /// ```
    pub fn current() -> Self {
        Current::with(|fiber| {
            Self::of(fiber.map_or_else(|| ambient_roots().shared(), |fiber| fiber.record.shared()))
        })
    }

    /// Every fiber that has not ended, each after its parent.
    pub fn fibers(&self) -> &[FiberInfo] {
        &self.0
    }

    /// The number of fibers.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there is no fiber.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The fibers, now ended, in which a shutdown of `shared` made a finalizer fail.
    pub(crate) fn of_cut_short(shared: &RuntimeShared) -> Self {
        let mut points = std::mem::take(&mut *shared.cut_short.lock());
        points.sort_by_key(ForkPoint::fiber);
        points.dedup_by_key(|point| point.fiber());
        let describe = |point: ForkPoint| FiberInfo {
            id: point.fiber(),
            parent: None,
            name: point.name(),
            forked_at: point.location(),
            status: FiberStatus::Done,
            is_masked: false,
            is_interrupted: false,
            is_daemon: false,
            waiting_on: None,
        };
        Self(points.into_iter().map(describe).collect())
    }

    pub(crate) fn of(shared: &RuntimeShared) -> Self {
        Self(snapshot_fibers(shared).into_iter().map(|snapshot| snapshot.info).collect())
    }
}

/// A fiber as it was seen, with what the deadlock detector needs besides.
pub(super) struct FiberSnapshot {
    pub(super) info: FiberInfo,
    pub(super) snapshot: ActivitySnapshot,
    pub(super) record: Arc<Record>,
}

pub(super) fn snapshot_fibers(shared: &RuntimeShared) -> Vec<FiberSnapshot> {
    let mut resources = HashMap::new();
    let snapshots = shared.fibers().into_iter().filter_map(|record| {
        let (status, snapshot) = record.snapshot();
        let waiting_on = (status == FiberStatus::Waiting)
            .then(|| describe_wait(&record, &snapshot, &mut resources));
        let info = FiberInfo {
            id: record.id,
            parent: record.nursery.owner().map(|owner| owner.point().fiber()),
            name: record.name(),
            forked_at: record.site,
            status,
            is_masked: snapshot.is_masked && !snapshot.is_running,
            is_interrupted: record.is_interrupted(),
            is_daemon: record.is_daemon(),
            waiting_on,
        };
        (status != FiberStatus::Done).then_some(FiberSnapshot { info, snapshot, record })
    });
    snapshots.collect()
}

fn describe_wait(
    record: &Record,
    snapshot: &ActivitySnapshot,
    resources: &mut HashMap<u64, usize>,
) -> WaitInfo {
    let wait = snapshot.wait;
    let fiber = match wait.kind {
        WaitKind::Fiber => FiberId::from_raw(wait.target),
        WaitKind::Lock => record.lock_holder(),
        _ => None,
    };
    let next = resources.len() + 1;
    let is_resource = wait.kind != WaitKind::Fiber && wait.target != 0;
    let site = wait.site.filter(|site| is_in_user_code(site));
    WaitInfo {
        kind: wait.kind,
        location: site.filter(|_| snapshot.future.is_none()),
        enclosing: site.filter(|_| snapshot.future.is_some()),
        future_type: snapshot.future.map(|name| without_adapter(name())),
        fiber,
        resource: is_resource.then(|| *resources.entry(wait.target).or_insert(next)),
        is_one_of_several: snapshot.has_several_waits,
    }
}

/// Takes off the `Map<F, _>` that `Effect::from_future` puts round its future.
fn without_adapter(name: &'static str) -> &'static str {
    let inner = name.strip_prefix("futures_util::future::future::Map<");
    inner.and_then(|inner| Some(inner.rsplit_once(", core::result::Result<")?.0)).unwrap_or(name)
}
