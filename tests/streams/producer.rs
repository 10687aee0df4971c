//! A stream that a fiber feeds.

use fibrant::stream::{self, EffectStreamExt, FiberStream};
use fibrant::sync::Ref;
use fibrant::{Effect, FiberHandle, Runtime, fork, sleep, wait_for_cleanup};
use futures::StreamExt;
use futures::executor::block_on;
use futures::stream::FusedStream;

use crate::harness::{Error, endless, in_and_out_of_fibers, with_unobserved};
use crate::support::polling::assert_panics;
use crate::support::{HOUR, Log, SECOND, on_every_host, on_virtual_time, watchdog};

fn naturals(log: &Log) -> FiberStream<u32, Error> {
    let stopped = log.note_later("stopped");
    stream::from_producer(0, |out| {
        let counting = Effect::from_future(async move {
            for n in 0..u32::MAX {
                out.emit(n).await;
            }
        });
        counting.ensuring(stopped)
    })
}

#[test]
fn items_come_in_order_then_the_finalizers_then_the_error() {
    in_and_out_of_fibers(|| async {
        for capacity in [0, 1, 8] {
            let log = Log::default();
            let closed = log.note_later("closed");
            let mut items = stream::from_producer(capacity, |out| {
                let both = out.emit_effect(1).zip(out.emit_effect(2));
                both.flat_map(|_| Effect::fail("broke")).ensuring(closed)
            });
            for expected in [Ok(1), Ok(2), Err("broke")] {
                assert_eq!(items.next().await, Some(expected));
            }
            assert_eq!(log.take(), ["closed"]);
            assert!(items.is_terminated());
            assert_eq!(items.next().await, None);
        }
    });
}

#[test]
fn a_producer_starts_at_the_first_poll_and_runs_ahead_by_the_capacity() {
    on_virtual_time(|| async {
        let emitted = Ref::new(0);
        let count = emitted.clone();
        let mut items = stream::from_producer(3, |out| async move {
            for n in 1..=10 {
                out.emit(n).await;
                count.set(n);
            }
            Ok::<_, Error>(())
        });
        sleep(SECOND).await;
        assert_eq!(emitted.get(), 0);
        assert_eq!(items.next().await, Some(Ok(1)));
        sleep(SECOND).await;
        assert_eq!(emitted.get(), 4);
    });
}

#[test]
fn dropping_it_runs_the_finalizers_and_wait_for_cleanup_waits_for_them() {
    in_and_out_of_fibers(|| async {
        let log = Log::default();
        let mut items = naturals(&log);
        assert_eq!(items.next().await, Some(Ok(0)));
        drop(items);
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["stopped"]);
    });
}

#[test]
fn the_scope_that_drops_it_releases_its_resources_after_the_producer_has_ended() {
    on_every_host(|| async {
        let log = Log::default();
        let (mut items, released) = (naturals(&log), log.note("released"));
        let first = Effect::scoped(|scope| async move {
            scope.defer(released);
            items.next().await.transpose()
        });
        assert_eq!(first.await, Ok(Some(0)));
        assert_eq!(log.take(), ["stopped", "released"]);
    });
}

#[test]
fn the_scope_waits_for_a_producer_that_it_dropped_some_turns_before_its_end() {
    on_virtual_time(|| async {
        let log = Log::default();
        let stopped = log.note("stopped").delay(2 * SECOND);
        let mut items: FiberStream<u32, Error> = stream::from_producer(0, |out| {
            let emitted = Effect::from_future(async move { out.emit(0).await });
            emitted.flat_map(|_| Effect::never()).ensuring(stopped)
        });
        let released = log.note("released");
        let first = Effect::scoped(|scope| async move {
            scope.defer(released);
            let first = items.next().await.transpose();
            drop(items);
            sleep(SECOND).await;
            first
        });
        assert_eq!(first.await, Ok(Some(0)));
        assert_eq!(log.take(), ["stopped", "released"]);
    });
}

#[test]
fn it_outlives_the_fiber_that_first_polled_it() {
    on_every_host(|| async {
        let mut items = naturals(&Log::default());
        let starter = fork(async { Ok::<_, Error>((items.next().await, items)) });
        let (first, mut items) = starter.await.unwrap();
        assert_eq!([first, items.next().await, items.next().await], [0, 1, 2].map(|n| Some(Ok(n))));
    });
}

#[test]
fn it_ends_with_the_producer_although_an_emitter_has_escaped() {
    in_and_out_of_fibers(|| async {
        let kept = Ref::new(None);
        let slot = kept.clone();
        let items =
            stream::from_producer::<u32, Error, _>(1, move |out| slot.set_effect(Some(out)));
        assert_eq!(items.count().await, 0);
        assert!(kept.get().is_some());
    });
}

#[test]
fn a_finalizer_that_emits_to_a_dropped_stream_does_not_hang() {
    in_and_out_of_fibers(|| async {
        let log = Log::default();
        let done = log.note("done");
        let mut items = stream::from_producer(0, |out| {
            let work = out.emit_effect::<Error>(1).flat_map(|()| Effect::never());
            work.ensuring(out.emit_effect(2)).ensuring(done)
        });
        assert_eq!(items.next().await, Some(Ok(1)));
        drop(items);
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["done"]);
    });
}

#[test]
fn a_defect_ends_the_consumers_block_or_resumes_outside_a_fiber() {
    let dying = || stream::from_producer::<u32, Error, _>(1, |_| Effect::die("bad page"));
    on_every_host(move || async move {
        let cause = dying().run_collect().sandbox().await.unwrap_err();
        assert_eq!(cause.defect().unwrap().message(), "bad page");
    });
    watchdog(move || assert_panics("bad page", || block_on(dying().next())));
}

#[test]
fn a_producer_that_is_interrupted_by_another_does_not_look_finished() {
    on_every_host(|| async {
        let items = stream::from_producer::<u32, Error, _>(1, |_| {
            FiberHandle::current().unwrap().interrupt();
            Effect::never()
        });
        assert!(items.run_collect().sandbox().await.unwrap_err().is_interrupted_only());
    });
}

#[test]
fn an_error_that_is_not_read_is_reported_once() {
    let (exit, lost) = with_unobserved(async {
        let mut items =
            stream::from_producer(1, |out| out.emit_effect(1).flat_map(|()| Effect::fail("late")));
        let first = items.next().await.transpose();
        sleep(SECOND).await;
        first
    });
    assert_eq!((exit, lost), (Ok(Some(1)), vec![r#""late""#.to_owned()]));
}

#[test]
fn a_finalizer_can_use_a_stream_during_shutdown() {
    watchdog(|| {
        let (runtime, log) = (Runtime::new().unwrap(), Log::default());
        let (items, seen) = (naturals(&log), log.clone());
        let flush = items.take(2).run_collect().map(move |items| seen.push(format!("{items:?}")));
        runtime.spawn(endless::<()>(&log, "main").ensuring(flush.or_die()));
        block_on(log.wait_for("main started"));
        runtime.shutdown(HOUR).unwrap();
        assert_eq!(log.take(), ["main started", "main stopped", "stopped", "[0, 1]"]);
    });
}
