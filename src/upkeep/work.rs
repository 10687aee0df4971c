//! Work that callers wait for, such as an opening, and that its owner may cancel.

use std::fmt::Debug;
use std::sync::Arc;

use super::{Fibers, Home, Surroundings};
use crate::cause::Exit;
use crate::fiber::{Effect, FiberHandle};
use crate::support::shim::Mutex;
use crate::support::site::Site;

/// A handle to one piece of shared work. It exists before the work starts, so that an owner can store
/// it under a lock and start the work afterwards.
#[derive(Clone)]
pub(crate) struct SharedWork {
    name: &'static str,
    site: Site,
    stage: Arc<Mutex<Stage>>,
}

enum Stage {
    /// It has a fiber once that has taken its first step.
    Wanted(Option<FiberHandle>),
    /// It has been cancelled, or has given its exit.
    Over,
}

impl SharedWork {
    pub(crate) fn new(name: &'static str, site: Site) -> Self {
        Self { name, site, stage: Arc::new(Mutex::new(Stage::Wanted(None))) }
    }

    /// Runs the effect that `make` gives, and then calls `done` once.
    ///
    /// `done` gets `None` if the work was cancelled and gave no value. If the work is stopped by the end
    /// of its runtime instead, it starts again on the global one, since callers elsewhere may need it.
    pub(crate) fn start<A, E>(
        &self,
        fibers: &Fibers,
        surroundings: Surroundings,
        make: impl Fn() -> Effect<A, E> + Send + Sync + 'static,
        done: impl FnOnce(Option<Exit<A, E>>) + Send + 'static,
    ) where
        A: Send + 'static,
        E: Debug + Send + 'static,
    {
        let (work, fibers) = (self.clone(), fibers.clone());
        let (make, done) = (Arc::new(make), Some(Box::new(done) as _));
        Attempt { work, fibers, surroundings, make, done }.launch();
    }

    /// Interrupts the work, and has `wait_for_cleanup` wait for its end.
    pub(crate) fn cancel(&self) {
        if let Stage::Wanted(Some(fiber)) = self.end() {
            Home::dismiss(&fiber, self.site);
        }
    }

    fn end(&self) -> Stage {
        std::mem::replace(&mut self.stage.lock(), Stage::Over)
    }

    fn is_wanted(&self) -> bool {
        matches!(*self.stage.lock(), Stage::Wanted(_))
    }

    /// Lets a cancellation find the running fiber. Says whether none has come yet.
    fn take_on(&self) -> bool {
        let Stage::Wanted(fiber) = &mut *self.stage.lock() else { return false };
        *fiber = FiberHandle::current();
        true
    }
}

type Done<A, E> = Box<dyn FnOnce(Option<Exit<A, E>>) + Send>;

/// One fiber's try at the work. Dropping it covers every way in which that can end with no exit.
struct Attempt<A: Send + 'static, E: Debug + Send + 'static> {
    work: SharedWork,
    fibers: Fibers,
    surroundings: Surroundings,
    make: Arc<dyn Fn() -> Effect<A, E> + Send + Sync>,
    done: Option<Done<A, E>>,
}

impl<A: Send + 'static, E: Debug + Send + 'static> Attempt<A, E> {
    fn launch(self) {
        let (surroundings, name, site) =
            (self.surroundings.clone(), self.work.name, self.work.site);
        // The mask keeps an interruption from coming between a value and `done`.
        let body = Effect::uninterruptible_mask(move |restore| {
            self.fibers.add_running();
            if !self.work.take_on() {
                return Effect::unit();
            }
            let make = Arc::clone(&self.make);
            // In a scope, so that its forks have ended before `done`, and a linked one's failure is its own.
            let exit = restore.apply(Effect::scoped(move |_| make())).exit();
            exit.flat_map(|exit| self.conclude(exit))
        });
        surroundings.home.spawn(surroundings.apply(body, site).named(name), site);
    }

    fn conclude(mut self, exit: Exit<A, E>) -> Effect<()> {
        match exit {
            // An error may be how the work answers an interruption, so it is no result for a caller.
            Err(cause) if Home::has_stopped_running_fiber() => {
                Effect::from_exit(cause.filter_map(|_| None).map_or(Ok(()), Err))
            }
            exit => {
                self.work.end();
                self.done.take().expect("only a drop follows this")(Some(exit));
                Effect::unit()
            }
        }
    }
}

impl<A: Send + 'static, E: Debug + Send + 'static> Drop for Attempt<A, E> {
    fn drop(&mut self) {
        let Some(done) = self.done.take() else { return };
        if !self.work.is_wanted() {
            return done(None);
        }
        let mut surroundings = self.surroundings.clone();
        surroundings.home = surroundings.home.global();
        let (work, fibers, make) = (self.work.clone(), self.fibers.clone(), Arc::clone(&self.make));
        Self { work, fibers, surroundings, make, done: Some(done) }.launch();
    }
}
