//! What a fiber can be waiting on, in the words that dumps use.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::support::site::Site;

/// The kind of thing that a fiber waits on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WaitKind {
    /// A future from another library, such as a socket.
    Foreign,
    /// The end of another fiber.
    Fiber,
    /// The fibers of a scope, a set or a parallel combinator.
    Children,
    /// Room in a channel or a hub.
    Send,
    /// An item from a channel or a hub.
    Receive,
    /// A [`Mutex`](crate::sync::Mutex).
    Lock,
    /// Permits of a [`Semaphore`](crate::sync::Semaphore).
    Permits,
    /// A promise, a latch or a signal.
    Event,
    /// A sleep.
    Timer,
    /// A [`Callback`](crate::Callback) that somebody still holds.
    Callback,
    /// A [`Callback`](crate::Callback) whose every clone was dropped uncalled.
    DroppedCallback,
    /// A closure on the blocking pool.
    Blocking,
    /// [`Effect::never`](crate::Effect::never).
    Never,
}

impl WaitKind {
    /// Whether the wait can end with no help from another fiber.
    pub(crate) fn ends_unaided(self) -> bool {
        matches!(self, Self::Foreign | Self::Timer | Self::Callback | Self::Blocking)
    }
}

impl fmt::Display for WaitKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Foreign => "a foreign future",
            Self::Fiber => "a fiber",
            Self::Children => "its children",
            Self::Send => "room in a channel",
            Self::Receive => "an item from a channel",
            Self::Lock => "a lock",
            Self::Permits => "a semaphore",
            Self::Event => "a promise, latch or signal",
            Self::Timer => "a timer",
            Self::Callback => "a callback",
            Self::DroppedCallback => "a callback that was dropped uncalled",
            Self::Blocking => "a blocking job",
            Self::Never => "`Effect::never`",
        })
    }
}

/// One thing that a future is waiting on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Wait {
    pub(crate) kind: WaitKind,
    /// Tells apart things of one kind: a fiber's id, or a primitive's address. Zero if unknown.
    pub(crate) target: u64,
    pub(crate) site: Option<Site>,
}

impl Wait {
    pub(crate) const FOREIGN: Self = Self { kind: WaitKind::Foreign, target: 0, site: None };

    #[inline]
    pub(crate) fn new(kind: WaitKind, site: Site) -> Self {
        Self { kind, target: 0, site: Some(site) }
    }

    /// A wait on the primitive whose shared state is `target`.
    #[inline]
    pub(crate) fn on<T>(kind: WaitKind, target: &T, site: Site) -> Self {
        Self { kind, target: std::ptr::from_ref(target).addr() as u64, site: Some(site) }
    }
}

/// The raw id of the fiber that holds a lock, or zero.
#[derive(Debug, Default)]
pub(crate) struct Holder(AtomicU64);

impl Holder {
    pub(crate) fn set(&self, fiber: u64) {
        self.0.store(fiber, Ordering::Release);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }
}
