//! Spreading state over threads, so that they share no lock or counter.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};

thread_local! {
    static THREAD_INDEX: Cell<Option<usize>> = const { Cell::new(None) };
}

/// One value for each of a few groups of threads.
#[derive(Debug)]
pub(crate) struct Sharded<T>(Box<[T]>);

impl<T> Sharded<T> {
    /// Makes enough shards for `threads` to have one each.
    pub(crate) fn new(threads: usize, make: impl FnMut() -> T) -> Self {
        Self(std::iter::repeat_with(make).take(threads.next_power_of_two()).collect())
    }

    /// The position of this thread's shard.
    #[inline]
    pub(crate) fn index(&self) -> usize {
        THREAD_INDEX.get().unwrap_or_else(assign_index) & (self.0.len() - 1)
    }

    #[inline]
    pub(crate) fn local(&self) -> &T {
        &self.0[self.index()]
    }

    pub(crate) fn map<U>(&self, f: impl FnMut(&T) -> U) -> Sharded<U> {
        Sharded(self.0.iter().map(f).collect())
    }

    pub(crate) fn all(&self) -> &[T] {
        &self.0
    }
}

/// Fixes this thread's shard. Workers use their own number, so no two of a pool collide.
pub(crate) fn pin_thread(index: usize) {
    THREAD_INDEX.set(Some(index));
}

#[cold]
fn assign_index() -> usize {
    // Counting down keeps the first outside threads away from the workers' shards.
    static NEXT: AtomicUsize = AtomicUsize::new(usize::MAX);
    let index = NEXT.fetch_sub(1, Ordering::Relaxed);
    pin_thread(index);
    index
}

/// The number of threads that can run at once.
pub(crate) fn parallelism() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
