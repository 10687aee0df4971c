//! A dump as text.

use std::collections::HashMap;
use std::fmt::{self, Debug, Display, Formatter};

use super::{Dump, FiberInfo, WaitInfo, WaitKind};
use crate::cause::FiberId;
use crate::fiber::FiberStatus;
use crate::support::site::Site;

/// Ids that a line for several fibers lists.
const IDS_SHOWN: usize = 3;
/// The most fibers sharing a line for which each one's own wait is listed.
const WAITS_SHOWN: usize = 8;

/// What fibers must have in common to share a line.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct GroupKey {
    name: Option<&'static str>,
    forked_at: Site,
    status: FiberStatus,
    flags: [bool; 3],
    wait: Option<(WaitKind, Option<Site>, bool)>,
}

impl GroupKey {
    fn of(fiber: &FiberInfo) -> Self {
        Self {
            name: fiber.name,
            forked_at: fiber.forked_at,
            status: fiber.status,
            flags: [fiber.is_masked, fiber.is_interrupted, fiber.is_daemon],
            wait: fiber
                .waiting_on
                .as_ref()
                .map(|wait| (wait.kind, wait.location.or(wait.enclosing), wait.is_one_of_several)),
        }
    }
}

struct Group<'a> {
    key: GroupKey,
    parent: Option<usize>,
    children: Vec<usize>,
    fibers: Vec<&'a FiberInfo>,
}

/// Groups siblings that are alike. A fiber that is like one of its ancestors joins that one's group, so
/// that recursion of any depth takes a few lines.
fn group(fibers: &[FiberInfo]) -> Vec<Group<'_>> {
    let mut groups: Vec<Group<'_>> = Vec::new();
    let mut by_fiber: HashMap<FiberId, usize> = HashMap::new();
    let mut by_place: HashMap<(Option<usize>, GroupKey), usize> = HashMap::new();
    for fiber in fibers {
        let key = GroupKey::of(fiber);
        let parent = fiber.parent.and_then(|parent| by_fiber.get(&parent).copied());
        let index = *by_place.entry((parent, key)).or_insert_with(|| {
            let mut ancestors = std::iter::successors(parent, |&index| groups[index].parent);
            ancestors.find(|&index| groups[index].key == key).unwrap_or_else(|| {
                let index = groups.len();
                groups.push(Group { key, parent, children: Vec::new(), fibers: Vec::new() });
                if let Some(parent) = parent {
                    groups[parent].children.push(index);
                }
                index
            })
        });
        groups[index].fibers.push(fiber);
        by_fiber.insert(fiber.id, index);
    }
    groups
}

impl Display for Dump {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.len(), if self.len() == 1 { "fiber" } else { "fibers" })?;
        let groups = group(&self.0);
        let roots = (0..groups.len()).filter(|&index| groups[index].parent.is_none());
        let mut pending: Vec<(usize, usize)> = roots.rev().map(|index| (index, 0)).collect();
        while let Some((index, indent)) = pending.pop() {
            writeln!(f)?;
            write_fibers(f, &groups[index].fibers, indent)?;
            pending.extend(groups[index].children.iter().rev().map(|&child| (child, indent + 4)));
        }
        Ok(())
    }
}

/// The same as `Display`, since this is what `unwrap` prints.
impl Debug for Dump {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}

impl std::error::Error for Dump {}

impl Display for FiberInfo {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write_fibers(f, &[self], 0)
    }
}

/// The lines for fibers that are alike: who they are, and what they are doing.
fn write_fibers(f: &mut Formatter<'_>, fibers: &[&FiberInfo], indent: usize) -> fmt::Result {
    let first = fibers[0];
    let ids: Vec<String> =
        fibers.iter().take(IDS_SHOWN).map(|fiber| fiber.id.to_string()).collect();
    let (ids, more) = (ids.join(", "), if fibers.len() > IDS_SHOWN { ", ..." } else { "" });
    match fibers.len() {
        1 => write!(f, "{:indent$}{ids}", "")?,
        count => write!(f, "{:indent$}{count} fibers ({ids}{more})", "")?,
    }
    if let Some(name) = first.name {
        write!(f, " {name:?}")?;
    }
    let daemon = if first.is_daemon { " as a daemon" } else { "" };
    write!(f, ", forked{daemon} at {}\n{:indent$}  ", first.forked_at, "")?;
    if first.is_interrupted {
        f.write_str("being interrupted, ")?;
    }
    if first.is_masked {
        f.write_str("masked, ")?;
    }
    write!(f, "{}", first.status)?;
    let Some(wait) = &first.waiting_on else { return Ok(()) };
    let waits = || fibers.iter().filter_map(|fiber| fiber.waiting_on.as_ref());
    let shared = WaitInfo {
        fiber: wait.fiber.filter(|_| waits().all(|other| other.fiber == wait.fiber)),
        resource: wait.resource.filter(|_| waits().all(|other| other.resource == wait.resource)),
        ..wait.clone()
    };
    write!(f, " on {shared}")?;
    // Who waits for whom is what explains a small deadlock.
    if fibers.len() <= WAITS_SHOWN && waits().any(|other| other.fiber != wait.fiber) {
        for (fiber, wait) in fibers.iter().zip(waits()) {
            let own = WaitInfo { location: None, is_one_of_several: false, ..wait.clone() };
            write!(f, "\n{:indent$}    {} on {own}", "", fiber.id)?;
        }
    }
    Ok(())
}

impl Display for WaitInfo {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match (self.kind, self.fiber) {
            (WaitKind::Fiber, Some(fiber)) => write!(f, "fiber {fiber}")?,
            (kind, _) => write!(f, "{kind}")?,
        }
        if let Some(resource) = self.resource {
            write!(f, " [{resource}]")?;
        }
        if let (WaitKind::Lock, Some(holder)) = (self.kind, self.fiber) {
            write!(f, " held by {holder}")?;
        }
        if let Some(location) = self.location {
            write!(f, " at {location}")?;
        }
        if let Some(future) = self.future_type {
            write!(f, " in `{future}`")?;
        }
        if let Some(enclosing) = self.enclosing {
            write!(f, ", built at {enclosing}")?;
        }
        f.write_str(if self.is_one_of_several { ", among other things" } else { "" })
    }
}
