//! Starting a runtime's threads, and joining those that end in time.

use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle, ThreadId};
use std::time::Instant;

/// How a runtime's threads are made.
#[derive(Clone, Debug)]
pub(crate) struct ThreadOptions {
    pub(crate) prefix: String,
    pub(crate) stack_size: Option<usize>,
}

impl Default for ThreadOptions {
    fn default() -> Self {
        Self { prefix: "fibrant".to_owned(), stack_size: None }
    }
}

#[derive(Default)]
pub(crate) struct Threads(Arc<Shared>);

#[derive(Default)]
struct Shared {
    lists: Mutex<Lists>,
    ended: Condvar,
}

#[derive(Default)]
struct Lists {
    running: Vec<JoinHandle<()>>,
    /// The last thread to end. Each joins the one before it, so ended threads do not pile up.
    ended: Option<JoinHandle<()>>,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Lists> {
        self.lists.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn retire(&self, id: ThreadId) {
        let mut lists = self.lock();
        let position = lists.running.iter().position(|handle| handle.thread().id() == id);
        let handle = position.map(|position| lists.running.swap_remove(position));
        let earlier = std::mem::replace(&mut lists.ended, handle);
        drop(lists);
        self.ended.notify_all();
        drop(earlier.map(JoinHandle::join));
    }
}

impl Threads {
    pub(crate) fn spawn(
        &self,
        options: &ThreadOptions,
        role: &str,
        body: impl FnOnce() + Send + 'static,
    ) -> io::Result<()> {
        let mut builder = thread::Builder::new().name(format!("{}-{role}", options.prefix));
        if let Some(size) = options.stack_size {
            builder = builder.stack_size(size);
        }
        let shared = Arc::clone(&self.0);
        let mut lists = self.0.lock();
        lists.running.push(builder.spawn(move || {
            body();
            shared.retire(thread::current().id());
        })?);
        Ok(())
    }

    pub(crate) fn include_current(&self) -> bool {
        let current = thread::current().id();
        self.0.lock().running.iter().any(|handle| handle.thread().id() == current)
    }

    pub(crate) fn any_running(&self) -> bool {
        !self.0.lock().running.is_empty()
    }

    /// Waits for every thread to end. Those still running at `deadline` are left behind.
    pub(crate) fn join(&self, deadline: Instant) {
        let limit = deadline.saturating_duration_since(Instant::now());
        let waited = self
            .0
            .ended
            .wait_timeout_while(self.0.lock(), limit, |lists| !lists.running.is_empty());
        let last = waited.unwrap_or_else(PoisonError::into_inner).0.ended.take();
        drop(last.map(JoinHandle::join));
    }
}

/// Drops tasks for a wake that a shutdown has overtaken. The waker's caller may hold a lock that their
/// destructors need.
#[cold]
pub(super) fn off_this_stack(drop_tasks: impl FnOnce() + Send + 'static) {
    // If no thread can be had, the closure is dropped here, which is the best that is left.
    let _ = std::thread::Builder::new().name("fibrant-shutdown".to_owned()).spawn(drop_tasks);
}
