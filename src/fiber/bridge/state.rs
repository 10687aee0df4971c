//! The states of a block, and every transition between them.

/// Where a block is in its life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum State {
    /// Its future has never been polled.
    Unstarted,
    #[default]
    Running,
    /// It has been asked to stop, and its future may still start effects. So a value that has just arrived
    /// can be given its finalizer.
    Interrupted,
    /// Its future is polled only so that its effects can clean up, and may start no more.
    Stopping,
    /// Its future has been dropped, and it waits for its orphans.
    Finishing,
    Done,
}

#[derive(Clone, Copy)]
pub(super) enum Event {
    /// It has passed the checkpoint before its first poll.
    Admitted,
    /// A poll begins under a request to stop that no mask hides.
    PolledToStop,
    /// A poll begins under no such request. The block may have moved, or have masked itself.
    PolledToRun,
    /// An effect that it awaits has died or has been interrupted, so the block must end too.
    Halted,
    /// An effect that it awaits has given it a value.
    Delivered,
    /// Its future was ready, or panicked, or has nothing left to clean up.
    FutureDropped,
    OrphansEnded,
}

impl State {
    #[inline]
    pub(super) fn on(&mut self, event: Event) {
        use Event::*;
        use State::*;

        *self = match (*self, event) {
            (Unstarted, Admitted) => Running,
            (Running, PolledToStop | Halted) => Interrupted,
            (Interrupted, PolledToStop) => Stopping,
            (Stopping, Delivered) => Interrupted,
            (Interrupted | Stopping, PolledToRun) => Running,
            (_, FutureDropped) => Finishing,
            (Finishing, OrphansEnded) => Done,
            (unchanged, _) => unchanged,
        };
    }

    /// Whether the future has started and is still there.
    #[inline]
    pub(super) fn has_future(self) -> bool {
        matches!(self, Self::Running | Self::Interrupted | Self::Stopping)
    }

    #[inline]
    pub(super) fn is_asked_to_stop(self) -> bool {
        matches!(self, Self::Interrupted | Self::Stopping)
    }
}
