//! Lazy work belongs where it was made: a stream that is made in a fiber and first polled outside any.

use fibrant::stream::{self, EffectStreamExt, FiberStream};
use fibrant::{Effect, FiberRef, Runtime};
use futures::StreamExt;
use futures::executor::block_on;

use crate::support::{HOUR, Log, watchdog, workers};

/// Emits the user that it sees, and then waits with async cleanup.
fn events(user: &FiberRef<&'static str>, log: &Log) -> FiberStream<&'static str> {
    let (user, cleanup) = (user.clone(), log.note_later("unsubscribed"));
    stream::from_producer(1, move |out| {
        out.emit_effect(user.get()).flat_map(|()| Effect::never()).ensuring(cleanup)
    })
}

fn made_for_ada(runtime: &Runtime, log: &Log) -> FiberStream<&'static str> {
    let (user, log) = (FiberRef::new("nobody"), log.clone());
    let make = user.clone().locally("ada", Effect::<_>::sync(move || events(&user, &log)));
    runtime.block_on(make).unwrap()
}

#[test]
fn its_makers_runtime_lists_it_and_stops_it_and_waits() {
    watchdog(|| {
        let (runtime, log) = (workers(1), Log::default());
        let mut body = made_for_ada(&runtime, &log);
        assert!(runtime.dump().is_empty());
        assert_eq!(block_on(body.next()), Some(Ok("ada")));
        assert_eq!(runtime.dump().fibers()[0].forked_at.file(), file!());
        runtime.shutdown(HOUR).unwrap();
        assert_eq!(log.take(), ["unsubscribed"]);
    });
}

#[test]
fn every_stage_of_a_pipeline_belongs_to_the_maker() {
    watchdog(|| {
        let (runtime, log, user) = (workers(1), Log::default(), FiberRef::new("nobody"));
        let (seen, inner) = (user.clone(), log.clone());
        let make = move || {
            let mapped = events(&seen, &inner).map_par(1, |event| async move { event });
            stream::switch_map(mapped, move |event| Effect::<_>::succeed((event, seen.get())))
        };
        let mut body = runtime.block_on(user.locally("ada", Effect::<_>::sync(make))).unwrap();
        assert_eq!(block_on(body.next()), Some(Ok((Ok("ada"), "ada"))));
        runtime.shutdown(HOUR).unwrap();
        assert_eq!(log.take(), ["unsubscribed"]);
    });
}

#[test]
fn it_starts_as_a_root_if_that_runtime_has_shut_down() {
    watchdog(|| {
        let (runtime, log) = (workers(1), Log::default());
        let (handle, mut body) = (runtime.handle(), made_for_ada(&runtime, &log));
        runtime.shutdown(HOUR).unwrap();
        assert_eq!(block_on(body.next()), Some(Ok("nobody")));
        assert!(handle.dump().is_empty());
    });
}

#[cfg(feature = "tokio")]
#[test]
fn a_tokio_task_that_reads_it_does_not_take_a_shutdown_for_its_end() {
    watchdog(|| {
        let (runtime, log) = (workers(1), Log::default());
        let mut body = made_for_ada(&runtime, &log);
        assert!(block_on(body.next()).is_some());
        runtime.shutdown(HOUR).unwrap();
        let tokio = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let ended = tokio.block_on(tokio.spawn(body.count())).unwrap_err();
        let reason = ended.into_panic().downcast::<String>().unwrap();
        assert!(reason.contains("by the shutdown of the runtime"), "{reason}");
    });
}
