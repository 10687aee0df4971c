//! Who a fiber is, and the chain of forks that led to it.

use std::fmt;
use std::num::NonZeroU64;
use std::panic::Location;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use crate::support::site::Site;

/// Ancestors that a trace shows.
const ANCESTORS: usize = 16;

/// The top bits of an id hold the length of its serial, in bytes. The serial is at the bottom, and
/// between the two is a number that its runtime has drawn for serials of that length.
///
/// So there is room both for very many small runtimes and for a few that fork without end: a length
/// runs out of numbers only after some 2^53 serials have been used.
const LENGTH_SHIFT: u32 = 61;

/// The identity of a fiber. It prints as a number that is unique within its runtime, such as `#12`.
///
/// Ids of different fibers are never equal, even if they print alike.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FiberId(NonZeroU64);

#[cold]
fn draw_prefix(length: usize) -> NonZeroU64 {
    static DRAWN: [AtomicU64; FiberId::LENGTHS] = [const { AtomicU64::new(0) }; FiberId::LENGTHS];
    let (number, serial_bits) =
        (DRAWN[length - 1].fetch_add(1, Ordering::Relaxed), 8 * length as u32);
    assert!(number >> (LENGTH_SHIFT - serial_bits) == 0, "this process has used up its fiber ids");
    NonZeroU64::new((length as u64) << LENGTH_SHIFT | number << serial_bits)
        .expect("a length is not zero")
}

impl FiberId {
    /// The most bytes that a serial has.
    pub(crate) const LENGTHS: usize = 7;

    /// The id that prints as `serial`, which counts from 1. `prefixes` belongs to its runtime, and holds
    /// the bits above a serial of each length.
    #[inline]
    pub(crate) fn new(prefixes: &[OnceLock<NonZeroU64>; Self::LENGTHS], serial: u64) -> Self {
        let length = serial.ilog2() as usize / 8 + 1;
        Self(*prefixes[length - 1].get_or_init(|| draw_prefix(length)) | serial)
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
        let serial_bits = 8 * (self.raw() >> LENGTH_SHIFT);
        write!(f, "#{}", self.raw() & ((1 << serial_bits) - 1))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_of_every_length_print_their_serial_keep_its_order_and_differ_between_runtimes() {
        let (ours, theirs) = Default::default();
        let serials = (1..56).flat_map(|bit| [(1 << bit) - 1, 1 << bit]);
        for serial in serials.clone() {
            assert_eq!(FiberId::new(&ours, serial).to_string(), format!("#{serial}"));
            assert_ne!(FiberId::new(&ours, serial), FiberId::new(&theirs, serial));
        }
        assert!(serials.map(|serial| FiberId::new(&ours, serial)).is_sorted_by(|a, b| a < b));
    }
}
