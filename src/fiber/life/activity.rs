//! What a fiber is doing, published with plain stores so that any thread can look.
//!
//! Only the fiber writes. It marks itself running before it changes its wait, so a reader that sees
//! the same idle turn before and after reading has a consistent picture.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_utils::atomic::AtomicCell;

use crate::support::turn::Waits;
use crate::support::wait::{Site, Wait, WaitKind};

/// Where a fiber is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FiberStatus {
    /// It is ready to run, and waits for its turn.
    Runnable,
    /// It is being polled.
    Running,
    /// It waits for something to wake it.
    Waiting,
    /// It has ended, and so have its finalizers and children.
    Done,
}

impl fmt::Display for FiberStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Runnable => "runnable",
            Self::Running => "running",
            Self::Waiting => "waiting",
            Self::Done => "done",
        })
    }
}

// The word holds the turn's number, the kind of wait, and these flags.
const RUNNING: u64 = 1;
const MASKED: u64 = 1 << 1;
const SEVERAL_WAITS: u64 = 1 << 2;
/// The turn was audited. Never set together with `RUNNING`.
const AUDITED: u64 = 1 << 3;
/// The audit found that only this crate's primitives can wake the fiber. Implies `AUDITED`.
const SEALED: u64 = 1 << 4;
const KIND_SHIFT: u32 = 8;
const TURN_SHIFT: u32 = 32;

#[derive(Default)]
pub(super) struct Activity {
    word: AtomicU64,
    target: AtomicU64,
    site: AtomicCell<Option<Site>>,
}

/// An [`Activity`] at one moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Glimpse {
    pub(crate) turn: u32,
    pub(crate) is_running: bool,
    pub(crate) is_masked: bool,
    pub(crate) wait: Wait,
    pub(crate) has_several_waits: bool,
    /// Whether only this crate's primitives can wake the fiber, if its last turn was audited.
    pub(crate) is_sealed: Option<bool>,
}

impl Activity {
    #[inline]
    pub(super) fn begin_turn(&self) {
        let turn = u64::from(self.turn().wrapping_add(1));
        self.word.store(turn << TURN_SHIFT | RUNNING, Ordering::Release);
    }

    #[inline]
    pub(super) fn end_turn(&self, waits: Waits, is_masked: bool, is_sealed: Option<bool>) {
        let flag = |is_set: bool, flag: u64| if is_set { flag } else { 0 };
        let word = u64::from(self.turn()) << TURN_SHIFT
            | (waits.last.kind as u64) << KIND_SHIFT
            | flag(is_masked, MASKED)
            | flag(waits.count > 1, SEVERAL_WAITS)
            | is_sealed.map_or(0, |is_sealed| AUDITED | flag(is_sealed, SEALED));
        self.target.store(waits.last.target, Ordering::Release);
        self.site.store(waits.last.site);
        self.word.store(word, Ordering::Release);
    }

    #[inline]
    pub(super) fn turn(&self) -> u32 {
        (self.word.load(Ordering::Relaxed) >> TURN_SHIFT) as u32
    }

    pub(super) fn glimpse(&self) -> Glimpse {
        let word = self.word.load(Ordering::Acquire);
        let (target, site) = (self.target.load(Ordering::Acquire), self.site.load());
        let has_moved_on = self.word.load(Ordering::Acquire) != word;
        Glimpse {
            turn: (word >> TURN_SHIFT) as u32,
            is_running: word & RUNNING != 0 || has_moved_on,
            is_masked: word & MASKED != 0,
            wait: Wait {
                kind: WaitKind::ALL[usize::from((word >> KIND_SHIFT) as u8)],
                target,
                site,
            },
            has_several_waits: word & SEVERAL_WAITS != 0,
            is_sealed: (word & AUDITED != 0).then_some(word & SEALED != 0),
        }
    }
}
