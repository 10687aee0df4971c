//! What cleanup can count on: its grace, its environment and its mask.

use std::sync::mpsc;

use fibrant::stream::EffectStreamExt;
use fibrant::sync::Latch;
use fibrant::{Effect, FiberRef, Registration, fork, now, service};
use futures::{StreamExt, stream};

use crate::parts::*;
use crate::support::{HOUR, Log, MILLI, SECOND, on_every_host, on_virtual_time, watchdog, workers};

#[test]
fn work_that_a_finalizer_starts_gets_the_grace_of_a_shutdown() {
    let finalizers: [fn(Effect<()>) -> Effect<()>; 3] = [
        |work| work.zip_par(Effect::unit()).map(drop),
        |work| work.disconnect(),
        |work| Effect::from_future(stream::iter([work]).map_par(1, |work| work).count()).map(drop),
    ];
    for finalizer in finalizers {
        watchdog(move || {
            let (runtime, log, (runs, is_running)) = (workers(2), Log::default(), mpsc::channel());
            let body = Effect::sync(move || runs.send(()).unwrap()).zip(Effect::<()>::never());
            runtime.spawn(body.ensuring(finalizer(log.note_later("flushed"))));
            is_running.recv().unwrap();
            assert!(runtime.shutdown(HOUR).is_ok());
            assert_eq!(log.take(), ["flushed"]);
        });
    }
}

#[test]
fn a_shutdown_that_cuts_a_finalizer_short_says_so() {
    watchdog(|| {
        let (runtime, (runs, is_running)) = (workers(2), mpsc::channel());
        let body = Effect::sync(move || runs.send(()).unwrap()).zip(Effect::<()>::never());
        runtime.spawn(body.ensuring(Effect::<()>::never().zip_par(Effect::unit()).map(drop)));
        is_running.recv().unwrap();
        assert!(runtime.shutdown(20 * MILLI).is_err());
    });
}

#[test]
fn a_release_has_the_services_and_overrides_of_its_acquire() {
    on_every_host(|| async {
        let (log, user) = (Log::default(), FiberRef::new("nobody"));
        let (inner, reader) = (log.clone(), user.clone());
        let release = move |(), _| {
            Work::sync(move || inner.push(format!("{} {}", reader.get(), service::get::<u8>())))
        };
        let work = Effect::scoped(move |scope| {
            user.locally("ada", scope.acquire(Work::unit(), release).map(drop).provide(7u8))
        });
        assert_eq!(work.await, Ok(()));
        assert_eq!(log.take(), ["ada 7"]);
    });
}

#[test]
fn a_restore_from_another_fiber_never_lifts_the_mask_of_a_finalizer() {
    on_virtual_time(|| async {
        for depth in 0..4 {
            let log = Log::default();
            let mut maker = Work::uninterruptible_mask(Work::succeed);
            for _ in 0..depth {
                maker = Effect::new(async { maker.await });
            }
            let restore = fork(maker).await.unwrap();
            let finalizer = restore.apply(nap(1).zip(log.note("cleaned")).map(drop));
            let fiber = fork(endless::<()>(&log, "body").ensuring(finalizer));
            log.wait_for("body runs").await;
            assert!(is_interrupted(&fiber.interrupt().await));
            assert!(log.has("cleaned"), "{depth}");
        }
    });
}

#[test]
fn an_interruptible_acquire_can_be_left_and_releases_whatever_it_got() {
    on_virtual_time(|| async {
        let (log, start) = (Log::default(), now());
        let slow = Effect::acquire_release_interruptible(
            after(9, "slow"),
            |_| Work::unit(),
            release(&log),
        );
        assert_eq!(slow.timeout_at(start + SECOND).await, Ok(None));
        let inner = log.clone();
        let scoped = Effect::scoped(move |scope| {
            scope.acquire_interruptible(after(9, "slow"), release(&inner)).map(drop)
        });
        assert_eq!(scoped.timeout_at(start + 2 * SECOND).await, Ok(None));
        assert_eq!((now() - start, log.take().len()), (2 * SECOND, 0));
    });
    at_every_point(
        |log| {
            let acquire = pause().zip(log.note("opened").widen()).map(|_| "file");
            Effect::acquire_release_interruptible(acquire, |_| pause(), release(log))
        },
        |_, events| events.len() != 1,
    );
}

#[test]
fn a_child_scope_ends_when_it_is_closed_or_else_in_its_turn() {
    on_every_host(|| async {
        let log = Log::default();
        let inner = log.clone();
        let work = Effect::scoped(|scope| async move {
            open(&scope, &inner, "first").await?;
            let (early, late) = (scope.child(), scope.child());
            open(&scope, &inner, "last").await?;
            open(&early, &inner, "early").await?;
            open(&late, &inner, "late").await?;
            late.fork(endless::<()>(&inner, "fiber"));
            inner.wait_for("fiber runs").await;
            early.close().widen::<Error>().await?;
            Ok::<_, Error>(scope)
        });
        assert!(work.await.unwrap().child().is_closed());
        let released = ["early Succeeded", "last Succeeded", "fiber ended", "late Succeeded"];
        assert_eq!(log.take()[1..], [&released[..], &["first Succeeded"]].concat());
    });
}

#[test]
fn an_effectful_registration_is_masked_and_keeps_its_canceller() {
    on_every_host(|| async {
        let (log, gate) = (Log::default(), Latch::new(1));
        let (inner, registered) = (log.clone(), gate.wait_effect::<Error>());
        let fiber = fork(Work::<()>::async_interrupt_effect(|callback| async move {
            inner.push("registering");
            registered.await?;
            let cancel = inner.note_later("cancelled").map(move |()| drop(callback));
            Ok(Registration::Left(cancel))
        }));
        log.wait_for("registering").await;
        fiber.handle().interrupt();
        gate.count_down();
        assert!(is_interrupted(&fiber.await));
        assert!(log.has("cancelled"));
        assert_eq!(Work::<()>::async_interrupt_effect(|_| Work::fail("no")).await, Err("no"));
    });
}
