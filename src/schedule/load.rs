//! One run of a memoized task, and the callers that wait for it.
//!
//! A load runs as a daemon, so that it depends on no caller being polled or staying. The last caller
//! to leave interrupts it and waits for it. A caller that outlives a load without a result tries again.
//!
//! A shutdown may stop a load that began before a finalizer came to need it. So a caller whose own
//! daemon was stopped runs the next load itself.

use std::fmt::Debug;
use std::sync::Arc;

use super::task::Inner;
use crate::cause::{Cause, Exit};
use crate::effect::Restore;
use crate::fiber::{Current, Effect, Ended, Fiber};
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::sync::{Latch, Promise};

/// What the clones of one memo share.
pub(super) struct Cache<A: 'static, E: 'static> {
    task: Inner<A, E>,
    remembers_failures: bool,
    site: Site,
    state: Mutex<State<A, E>>,
}

enum State<A, E> {
    Empty,
    Loading(Arc<Load<A, E>>),
    Loaded(Promise<A, E>),
}

struct Load<A, E> {
    /// Stays unset if the load is interrupted.
    result: Promise<A, E>,
    /// Opens once the cache no longer shows this load as running.
    over: Latch,
    callers: Mutex<Callers<E>>,
}

struct Callers<E> {
    count: usize,
    /// The daemon, until the last caller takes it. It fails only with what `result` did not get.
    daemon: Option<Fiber<(), E>>,
}

impl<A, E> Cache<A, E> {
    pub(super) fn new(task: Inner<A, E>, remembers_failures: bool, site: Site) -> Self {
        Self { task, remembers_failures, site, state: Mutex::new(State::Empty) }
    }

    pub(super) fn loaded(&self) -> Option<Promise<A, E>> {
        match &*self.state.lock() {
            State::Loaded(result) => Some(result.clone()),
            State::Empty | State::Loading(_) => None,
        }
    }

    /// Says whether there was a result or a load to forget.
    pub(super) fn forget(&self) -> bool {
        let forgotten = std::mem::replace(&mut *self.state.lock(), State::Empty);
        !matches!(forgotten, State::Empty)
    }
}

impl<A: Clone + Send + 'static, E: Clone + Debug + Send + 'static> Cache<A, E> {
    pub(super) fn get(self: Arc<Self>, site: Site) -> Effect<A, E> {
        // Masked, so that a caller that has been counted always leaves.
        Effect::uninterruptible_mask(move |restore| self.call(restore, false, site))
    }

    fn call(self: Arc<Self>, restore: Restore, runs_here: bool, site: Site) -> Effect<A, E> {
        let mut state = self.state.lock();
        let (caller, is_first) = match &*state {
            State::Loaded(result) => {
                let result = result.clone();
                // Cloning the value runs the user's code.
                drop(state);
                return Effect::from_exit(result.try_get().expect("only a result is remembered"));
            }
            State::Loading(load) => (Caller::join(load), false),
            State::Empty => {
                let callers = Mutex::new(Callers { count: 0, daemon: None });
                let load = Arc::new(Load { result: Promise::new(), over: Latch::new(1), callers });
                *state = State::Loading(Arc::clone(&load));
                (Caller::join(&load), true)
            }
        };
        drop(state);
        if is_first {
            let loader =
                Loader { cache: Arc::clone(&self), load: Arc::clone(&caller.load), keeps: false };
            if runs_here {
                return loader.run(restore).flat_map(move |()| caller.result());
            }
            let body = Effect::uninterruptible_mask(|restore| loader.run(restore));
            // This caller is counted, so the last to leave finds the daemon.
            let daemon = Current::with(|fiber| Some(fiber?.fork_owned(body, self.site, false)));
            caller.load.callers.lock().daemon = daemon;
        }
        let waited = restore.apply(caller.load.ended(site)).exit().widen();
        waited.flat_map(move |waited| match waited {
            Err(interruption) => caller.give_up(interruption.widen()),
            Ok(()) if caller.load.result.is_done() => caller.result(),
            Ok(()) => {
                drop(caller);
                // A caller that was interrupted as the load ended must not start another.
                restore
                    .apply(Effect::sync(|| ()))
                    .flat_map(move |()| self.call(restore, is_first, site))
            }
        })
    }
}

impl<A, E> Load<A, E> {
    fn ended(&self, site: Site) -> Effect<()> {
        let daemon = self.callers.lock().daemon.as_ref().map(|daemon| Arc::clone(&daemon.record));
        let over = self.over.wait();
        Effect::from_future(async move {
            // Waiting for the fiber lets dumps and the deadlock detector say who is loading.
            if let Some(daemon) = daemon {
                Current::with(|caller| caller.map(|caller| caller.rely_on(&daemon)));
                Ended::new(daemon, site).await;
            }
            over.await;
        })
    }
}

/// One caller's share in a load.
struct Caller<A, E> {
    load: Arc<Load<A, E>>,
    has_left: bool,
}

impl<A, E> Caller<A, E> {
    fn join(load: &Arc<Load<A, E>>) -> Self {
        load.callers.lock().count += 1;
        Self { load: Arc::clone(load), has_left: false }
    }

    /// The last to leave interrupts the daemon, and gets it.
    fn leave(&mut self) -> Option<Fiber<(), E>> {
        if std::mem::replace(&mut self.has_left, true) {
            return None;
        }
        let mut callers = self.load.callers.lock();
        callers.count -= 1;
        let is_last = callers.count == 0;
        let daemon = callers.daemon.take_if(|_| is_last)?;
        drop(callers);
        daemon.handle().interrupt();
        Some(daemon)
    }
}

impl<A: Clone + Send + 'static, E: Clone + Debug + Send + 'static> Caller<A, E> {
    fn result(&self) -> Effect<A, E> {
        Effect::from_exit(self.load.result.try_get().expect("the load has a result"))
    }

    /// As with a timeout, the last caller gets a result that came anyway, and what cleanup raised.
    fn give_up(mut self, interruption: Cause<E>) -> Effect<A, E> {
        let Some(daemon) = self.leave() else { return Effect::from_exit(Err(interruption)) };
        Effect::from_future(daemon).flat_map(move |exit| {
            let failure = match self.load.result.try_get() {
                Some(Ok(value)) => return Effect::succeed(value),
                Some(Err(cause)) => Some(cause),
                None => exit.err().and_then(|cause| cause.without(|_| true)),
            };
            Effect::from_exit(Err(failure.into_iter().fold(interruption, Cause::then)))
        })
    }
}

impl<A, E> Drop for Caller<A, E> {
    fn drop(&mut self) {
        self.leave();
    }
}

/// The running side of a load. Dropping it ends the load, so that one which never starts ends too.
struct Loader<A: 'static, E: 'static> {
    cache: Arc<Cache<A, E>>,
    load: Arc<Load<A, E>>,
    /// Whether the result is to be remembered.
    keeps: bool,
}

impl<A: Clone + Send + 'static, E: Clone + Debug + Send + 'static> Loader<A, E> {
    /// Sets the result, or else fails. Call it under the mask that `restore` lifts.
    fn run(self, restore: Restore) -> Effect<(), E> {
        let exit = restore.apply(self.cache.task.run()).exit().widen();
        exit.flat_map(move |exit| match exit {
            Ok(value) => self.conclude(Ok(value)),
            // An error may be how the task answers an interruption, as `blocking` does. That is no
            // result for a caller that is still waiting.
            Err(cause) => restore.apply(Effect::<()>::sync(|| ())).exit().widen().flat_map(
                |stop| match stop {
                    Ok(()) => self.conclude(Err(cause)),
                    Err(_) if cause.is_interrupted() => Effect::from_exit(Err(cause)),
                    Err(stop) => Effect::from_exit(Err(stop.widen().then(cause))),
                },
            ),
        })
    }

    fn conclude(mut self, exit: Exit<A, E>) -> Effect<(), E> {
        let is_kept = |cause: &Cause<E>| self.cache.remembers_failures && !cause.is_interrupted();
        self.keeps = exit.as_ref().err().is_none_or(is_kept);
        let _only_result = self.load.result.complete_exit(exit);
        Effect::unit()
    }
}

impl<A, E> Drop for Loader<A, E> {
    fn drop(&mut self) {
        let mut state = self.cache.state.lock();
        // It may have been forgotten, and another load may have begun.
        if matches!(&*state, State::Loading(load) if Arc::ptr_eq(load, &self.load)) {
            *state =
                if self.keeps { State::Loaded(self.load.result.clone()) } else { State::Empty };
        }
        drop(state);
        // Second, so that a caller that tries again does not find this load.
        self.load.over.count_down();
    }
}
