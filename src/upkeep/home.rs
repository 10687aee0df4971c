//! Choosing where shared work runs.
//!
//! Work stays on the caller's runtime if that has threads of its own, or a clock that a test controls.
//! Any other runtime runs only while somebody drives it, so the work goes to the ambient runtime: on the
//! caller's tokio if that is multi-threaded, and otherwise on the process's global threads. Work that a
//! runtime refuses, because it has ended, goes to those threads too.

use crate::cause::InterruptionKind;
use crate::fiber::{
    Current, Effect, FiberHandle, Host, IntoEffect, Launch, RuntimeRef, ambient_roots,
    clean_up_later,
};
use crate::support::site::Site;
use crate::support::span;
use crate::sync::Promise;
use crate::time::{Instant, is_time_real, now};
use crate::tokio_context::TokioContext;

/// The runtime and the tokio context of a caller, kept for work that starts later and on any thread.
#[derive(Clone)]
pub(crate) struct Home {
    runtime: RuntimeRef,
    tokio: Option<TokioContext>,
}

impl Home {
    pub(crate) fn here() -> Self {
        Self { runtime: running().unwrap_or_else(ambient), tokio: TokioContext::current() }
    }

    /// Whether the running code is in a fiber or has a tokio context.
    pub(crate) fn is_any_here() -> bool {
        running().is_some() || TokioContext::current().is_some()
    }

    /// Prefers the running fiber's runtime, so that its shutdown waits for the work that it sets off.
    pub(crate) fn nearest(&self) -> Self {
        Self {
            runtime: running().unwrap_or_else(|| self.runtime.clone()),
            tokio: TokioContext::current().or_else(|| self.tokio.clone()),
        }
    }

    /// The home that never ends. It has a tokio context if this one has.
    pub(crate) fn global(&self) -> Self {
        let tokio = self.tokio.as_ref().and_then(|_| TokioContext::stand_in());
        Self { runtime: ambient(), tokio: tokio.cloned() }
    }

    /// The time for the running fiber or, outside one, on this home's clock.
    pub(crate) fn now(&self) -> Instant {
        if Current::with(|fiber| fiber.is_some()) { now() } else { self.on_clock(now) }
    }

    /// Runs `f` with this home's clock as the current one.
    pub(super) fn on_clock<R>(&self, f: impl FnOnce() -> R) -> R {
        let clock = &self.runtime.shared().clock;
        match &self.tokio {
            Some(tokio) if !self.has_own_threads() => tokio.enter(|| clock.enter_hosted(f)),
            _ => clock.enter(f),
        }
    }

    /// Runs `work` in a fiber that a shutdown interrupts last. A runtime that has ended drops `work`.
    pub(super) fn spawn(&self, work: Effect<()>, site: Site) {
        self.workplace().launch(|runtime| spawn_daemon(runtime, work, site));
    }

    /// Interrupts a fiber from [`spawn`](Self::spawn), and has `wait_for_cleanup` wait for its end.
    pub(super) fn dismiss(fiber: &FiberHandle, site: Site) {
        fiber.0.dismiss(site);
    }

    /// Whether the running fiber has been dismissed, or has lost its runtime. Work that has interrupted
    /// itself would do so again on any other.
    pub(super) fn has_stopped_running_fiber() -> bool {
        let why = FiberHandle::current().and_then(|fiber| fiber.0.interruption());
        matches!(
            why.map(|why| why.kind()),
            Some(InterruptionKind::Dropped | InterruptionKind::Shutdown)
        )
    }

    /// Runs `work` as a finalizer: masked, and waited for by a shutdown and by `wait_for_cleanup`.
    pub(crate) fn clean_up(&self, name: &'static str, work: Effect<()>, site: Site) {
        let work = work.named(name);
        let place = self.workplace();
        let is_away = place.is_ambient() && !self.is_ambient();
        let work = if is_away { self.watch(name, work, site) } else { work };
        let mut unstarted = Unstarted { work: Some(work), home: place.clone(), site };
        let work = Effect::suspend(move || unstarted.work.take().expect("it starts once"));
        place.launch(|runtime| clean_up_later(runtime, work, site));
    }

    /// Has a fiber of this runtime stand for `work`, which runs elsewhere. A shutdown waits for that
    /// fiber, and the runtime's hook gets its failure. Nothing else waits for it, as it may not be driven.
    fn watch(&self, name: &'static str, work: Effect<()>, site: Site) -> Effect<()> {
        let outcome = Promise::new();
        let watcher = Effect::<()>::unit().ensuring(outcome.wait_effect().named(name));
        if self.launch(|runtime| spawn_daemon(runtime, watcher, site)).is_done() {
            return work;
        }
        work.exit().map(move |exit| _ = outcome.complete_exit(exit))
    }

    /// Where the work of this home runs.
    fn workplace(&self) -> Self {
        if self.has_own_threads() || self.is_simulated() {
            return self.clone();
        }
        // A launch on the ambient runtime would go to this thread's tokio, if it had no other.
        let tokio = self.tokio.clone().or_else(TokioContext::current);
        let home = Self { runtime: ambient(), tokio };
        if home.tokio.as_ref().is_some_and(TokioContext::has_workers) {
            home
        } else {
            home.global()
        }
    }

    fn launch<R>(&self, start: impl FnOnce(&RuntimeRef) -> R) -> R {
        let start = || span::hidden(|| start(&self.runtime));
        match &self.tokio {
            Some(tokio) => tokio.enter(start),
            None => start(),
        }
    }

    fn has_own_threads(&self) -> bool {
        matches!(self.runtime.shared().host, Host::Pool { .. })
    }

    fn is_ambient(&self) -> bool {
        matches!(self.runtime.shared().host, Host::Ambient)
    }

    /// Whether its clock is virtual, or is that of a tokio runtime which is or has been paused.
    fn is_simulated(&self) -> bool {
        let is_off_real_time = || {
            let (before, real, after) = (now(), std::time::Instant::now().into(), now());
            !(before..=after).contains(&real)
        };
        self.runtime.shared().clock.is_virtual()
            || self.on_clock(|| !is_time_real() && is_off_real_time())
    }
}

fn spawn_daemon(runtime: &RuntimeRef, work: Effect<()>, site: Site) -> FiberHandle {
    work.into_fiber(Launch::new(&runtime.owned_daemons(), site, None)).handle()
}

fn running() -> Option<RuntimeRef> {
    Current::with(|fiber| fiber.map(|fiber| fiber.record.nursery.runtime().clone()))
}

fn ambient() -> RuntimeRef {
    ambient_roots().local().runtime().clone()
}

/// Cleanup whose fiber has yet to take its first step.
struct Unstarted {
    work: Option<Effect<()>>,
    home: Home,
    site: Site,
}

impl Drop for Unstarted {
    fn drop(&mut self) {
        // A runtime that is being torn down accepts a fiber and then drops it.
        if let Some(work) = self.work.take() {
            let home = self.home.global().workplace();
            home.launch(|runtime| clean_up_later(runtime, work, self.site));
        }
    }
}
