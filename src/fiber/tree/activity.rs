//! What a fiber is doing, published with plain stores so that any thread can look.
//!
//! Only the fiber writes. It marks itself running before it changes its wait, so a reader that sees
//! the same idle turn before and after reading has a consistent picture.

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};

use crossbeam_utils::atomic::AtomicCell;

use crate::support::site::Site;
use crate::turn::{TypeName, Wait, WaitKind, Waits};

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

#[derive(Default)]
pub(crate) struct Activity {
    /// Counts the starts and the ends of turns, so it is odd while the fiber runs.
    edges: AtomicU32,
    kind: AtomicCell<Option<WaitKind>>,
    has_several_waits: AtomicBool,
    is_masked: AtomicBool,
    is_sealed: AtomicCell<Option<bool>>,
    target: AtomicU64,
    site: AtomicCell<Option<Site>>,
    future: AtomicCell<Option<TypeName>>,
}

/// An [`Activity`] at one moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ActivitySnapshot {
    pub(crate) turn: u32,
    pub(crate) is_running: bool,
    pub(crate) is_masked: bool,
    pub(crate) wait: Wait,
    pub(crate) future: Option<TypeName>,
    pub(crate) has_several_waits: bool,
    /// Whether only this crate's primitives can wake the fiber, if its last turn was audited.
    pub(crate) is_sealed: Option<bool>,
}

impl Activity {
    #[inline]
    fn pass_edge(&self) {
        self.edges.store(self.edges.load(Ordering::Relaxed).wrapping_add(1), Ordering::Release);
    }

    #[inline]
    pub(crate) fn begin_turn(&self) {
        self.pass_edge();
    }

    #[inline]
    pub(crate) fn end_turn(&self, waits: Waits, is_masked: bool) {
        self.kind.store(Some(waits.last.kind));
        self.has_several_waits.store(waits.count > 1, Ordering::Release);
        self.is_masked.store(is_masked, Ordering::Release);
        self.is_sealed.store(None);
        self.target.store(waits.last.target, Ordering::Release);
        self.site.store(waits.last.site);
        self.future.store(waits.future);
        self.pass_edge();
    }

    /// Adds the result of an audit to the turn that has just ended.
    pub(crate) fn seal(&self, is_sealed: bool) {
        self.is_sealed.store(Some(is_sealed));
    }

    pub(crate) fn snapshot(&self) -> ActivitySnapshot {
        let edges = self.edges.load(Ordering::Acquire);
        let at_rest = ActivitySnapshot {
            turn: edges.div_ceil(2),
            is_running: false,
            is_masked: self.is_masked.load(Ordering::Acquire),
            wait: Wait {
                kind: self.kind.load().unwrap_or(WaitKind::Foreign),
                target: self.target.load(Ordering::Acquire),
                site: self.site.load(),
            },
            future: self.future.load(),
            has_several_waits: self.has_several_waits.load(Ordering::Acquire),
            is_sealed: self.is_sealed.load(),
        };
        if edges.is_multiple_of(2) && self.edges.load(Ordering::Acquire) == edges {
            return at_rest;
        }
        ActivitySnapshot {
            is_running: true,
            is_masked: false,
            wait: Wait { site: at_rest.wait.site, ..Wait::FOREIGN },
            has_several_waits: false,
            is_sealed: None,
            ..at_rest
        }
    }
}
