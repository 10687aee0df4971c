//! Finding the fibers that wait only for each other.

use std::collections::{HashMap, HashSet};

use super::WaitKind;
use super::dump::FiberSnapshot;
use crate::cause::FiberId;

/// Fibers that can be woken by none but each other. Each is in a cycle, or waits for one.
pub(super) struct WaitGraph<'a> {
    /// In the order of the dump.
    fibers: Vec<&'a FiberSnapshot>,
    /// One of the fibers that each waits for.
    next: HashMap<FiberId, &'a FiberSnapshot>,
}

impl<'a> WaitGraph<'a> {
    /// The largest knot of fibers whose published wait `is_trusted` to be their only one.
    pub(super) fn among(
        all: &'a [FiberSnapshot],
        is_trusted: impl Fn(&FiberSnapshot) -> bool,
    ) -> Self {
        let by_id: HashMap<FiberId, &FiberSnapshot> =
            all.iter().map(|fiber| (fiber.info.id, fiber)).collect();
        let mut next = HashMap::new();
        let mut waiters: HashMap<FiberId, Vec<FiberId>> = HashMap::new();
        for (waiter, awaited) in edges(all, &by_id).filter(|(waiter, _)| is_trusted(waiter)) {
            next.entry(waiter.info.id).or_insert(awaited);
            waiters.entry(awaited.info.id).or_default().push(waiter.info.id);
        }
        // Whoever waits for a fiber that may yet move may move too.
        let mut free: Vec<FiberId> =
            waiters.keys().filter(|id| !next.contains_key(id)).copied().collect();
        while let Some(id) = free.pop() {
            let freed = waiters.remove(&id).into_iter().flatten();
            free.extend(freed.filter(|waiter| next.remove(waiter).is_some()));
        }
        Self {
            fibers: all.iter().filter(|fiber| next.contains_key(&fiber.info.id)).collect(),
            next,
        }
    }

    pub(super) fn fibers(&self) -> &[&'a FiberSnapshot] {
        &self.fibers
    }

    pub(super) fn cycles(&self) -> Vec<Vec<&'a FiberSnapshot>> {
        let (mut visited, mut cycles) = (HashSet::new(), Vec::new());
        for &start in &self.fibers {
            let (mut path, mut fiber) = (Vec::new(), start);
            while visited.insert(fiber.info.id) {
                path.push(fiber);
                fiber = self.next[&fiber.info.id];
            }
            let entry = path.iter().position(|earlier| earlier.info.id == fiber.info.id);
            cycles.extend(entry.map(|entry| path.split_off(entry)));
        }
        cycles
    }
}

/// Each waiter with the fiber that it joins, the holder of its lock, or each branch of its combinator.
fn edges<'a>(
    all: &'a [FiberSnapshot],
    by_id: &HashMap<FiberId, &'a FiberSnapshot>,
) -> impl Iterator<Item = (&'a FiberSnapshot, &'a FiberSnapshot)> {
    let find = |id: Option<FiberId>| by_id.get(&id?).copied();
    all.iter().flat_map(move |fiber| {
        let wait = fiber.info.waiting_on.as_ref();
        let wait = wait.filter(|wait| matches!(wait.kind, WaitKind::Fiber | WaitKind::Lock));
        let awaited = find(wait.and_then(|wait| wait.fiber));
        let parent =
            find(fiber.info.parent).filter(|parent| parent.info.awaits_branch(&fiber.info));
        awaited
            .map(|awaited| (fiber, awaited))
            .into_iter()
            .chain(parent.map(|parent| (parent, fiber)))
    })
}
