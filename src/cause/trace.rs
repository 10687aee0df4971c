//! Who a fiber is, and the chain of forks that led to it.

use std::fmt;
use std::num::NonZeroU64;
use std::panic::Location;
use std::sync::Arc;

use crate::support::site::Site;

/// Ancestors that a trace shows.
const ANCESTORS: usize = 16;

/// Low bits of an id that number the fiber. The rest number its runtime.
const SERIAL_BITS: u32 = 48;
const SERIAL_MASK: u64 = (1 << SERIAL_BITS) - 1;

/// The identity of a fiber. It prints as a number that is unique within its runtime, such as `#12`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FiberId(NonZeroU64);

impl FiberId {
    pub(crate) fn new(runtime: u16, serial: u64) -> Self {
        let raw = u64::from(runtime) << SERIAL_BITS | serial & SERIAL_MASK;
        Self(NonZeroU64::new(raw).unwrap_or(NonZeroU64::MAX))
    }

    pub(crate) fn from_raw(raw: u64) -> Option<Self> {
        NonZeroU64::new(raw).map(Self)
    }

    #[inline]
    pub(crate) fn raw(self) -> u64 {
        self.0.get()
    }
}

impl fmt::Display for FiberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{}", self.raw() & SERIAL_MASK)
    }
}

impl fmt::Debug for FiberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A fiber and the place where it was forked: one step of [`Cause::trace`](crate::Cause::trace).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ForkPoint {
    pub(crate) fiber: FiberId,
    pub(crate) name: Option<&'static str>,
    pub(crate) site: Site,
}

impl ForkPoint {
    /// The fiber's id.
    pub fn fiber(&self) -> FiberId {
        self.fiber
    }

    /// The name that the fiber had at the time.
    pub fn name(&self) -> Option<&'static str> {
        self.name
    }

    /// Where the fiber was forked.
    pub fn location(&self) -> &'static Location<'static> {
        self.site
    }
}

impl fmt::Display for ForkPoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "fiber {}", self.fiber)?;
        if let Some(name) = self.name {
            write!(f, " {name:?}")?;
        }
        write!(f, ", forked at {}", self.site)
    }
}

/// A fiber and its nearest ancestors. It holds no fiber alive, and its length is bounded.
#[derive(Clone, Debug)]
pub(crate) struct Lineage {
    point: ForkPoint,
    parent: Option<Arc<Lineage>>,
    len: usize,
}

impl Lineage {
    pub(crate) fn new(point: ForkPoint, parent: Option<&Arc<Self>>) -> Self {
        // Cutting only at twice the length shown keeps the copying rare.
        let parent = parent.map(|parent| {
            if parent.len < 2 * ANCESTORS { Arc::clone(parent) } else { parent.cut(ANCESTORS) }
        });
        Self { point, len: parent.as_ref().map_or(1, |parent| parent.len + 1), parent }
    }

    fn cut(&self, len: usize) -> Arc<Self> {
        let parent = self.parent.as_ref().filter(|_| len > 1).map(|parent| parent.cut(len - 1));
        Arc::new(Self { point: self.point, parent, len })
    }

    pub(crate) fn point(&self) -> &ForkPoint {
        &self.point
    }

    pub(super) fn points(&self) -> impl Iterator<Item = &ForkPoint> {
        let chain = std::iter::successors(Some(self), |lineage| lineage.parent.as_deref());
        chain.map(Self::point).take(1 + ANCESTORS)
    }
}
