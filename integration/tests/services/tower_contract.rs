//! Behind `FiberLayer`, the inner service sees what it would see without the layer.

use std::convert::Infallible;
use std::future::{pending, ready};

use fibrant::host::FiberLayer;
use fibrant::testing::TestRuntime;
use fibrant::{Effect, FiberHandle, FiberRef, fork, fork_linked, future, now, sleep, yield_now};
use futures::executor::block_on;
use futures::future::join_all;
use tower::buffer::Buffer;
use tower::{Layer, Service, ServiceExt, service_fn};

use crate::support::{HOUR, Log, on_every_host, on_virtual_time, watchdog, workers};

/// Calls `test` with each way to make the layer.
fn with_each_layer(test: fn(FiberLayer)) {
    watchdog(move || {
        let runtime = workers(1);
        [FiberLayer::new(), FiberLayer::on(runtime.handle())].into_iter().for_each(test);
        runtime.shutdown(HOUR).unwrap();
    });
}

#[test]
fn state_that_call_changes_is_kept() {
    with_each_layer(|layer| {
        let mut calls = 0;
        let mut service = layer.layer(service_fn(move |()| {
            calls += 1;
            ready(Ok::<u32, Infallible>(calls))
        }));
        assert_eq!([(); 3].map(|()| block_on(service.call(()))), [Ok(1), Ok(2), Ok(3)]);
    });
}

#[test]
fn many_calls_to_a_buffer_can_be_made_before_any_response_is_awaited() {
    with_each_layer(|layer| {
        let (buffer, worker) = Buffer::pair(service_fn(|n| ready(Ok::<u32, Infallible>(n))), 1);
        let mut service = layer.layer(buffer);
        let client = async move {
            let mut responses = Vec::new();
            for number in 0..4 {
                responses.push(service.ready().await.unwrap().call(number));
            }
            Vec::from_iter(join_all(responses).await.into_iter().map(Result::unwrap))
        };
        assert_eq!(block_on(async { futures::join!(client, worker).0 }), [0, 1, 2, 3]);
    });
}

#[test]
fn the_handlers_future_does_not_start_before_the_response_is_polled() {
    with_each_layer(|layer| {
        let log = Log::default();
        let mut service = layer.layer(service_fn(|log: Log| log.note("began").into_future()));
        let unpolled = service.call(log.clone());
        block_on(service.call(Log::default())).unwrap();
        drop(unpolled);
        assert_eq!(log.take(), [""; 0]);
    });
}

#[test]
fn a_task_local_of_an_outer_layer_reaches_the_handler() {
    tokio::task_local!(static TENANT: u32);
    on_every_host(|| async {
        let handler = service_fn(|()| async {
            yield_now().await;
            TENANT.try_with(|tenant| *tenant)
        });
        let response = FiberLayer::new().layer(handler).call(());
        assert_eq!(TENANT.scope(7, response).await.ok(), Some(7));
    });
}

#[test]
fn the_request_has_the_refs_and_the_clock_of_the_fiber_that_polls_it() {
    watchdog(|| {
        let (user, stage) = (FiberRef::new("nobody"), FiberRef::new("new"));
        let refs = (user.clone(), stage.clone());
        let handler = service_fn(move |()| {
            let (user, stage) = refs.clone();
            stage.set("called");
            async move {
                let start = now();
                sleep(HOUR).await;
                Ok::<_, Infallible>((user.get(), stage.get(), start.elapsed()))
            }
        });
        let response = FiberLayer::new().layer(handler).call(());
        let exit = TestRuntime::new(0).block_on(user.locally("ada", response));
        assert_eq!(exit, Ok(("ada", "called", HOUR)));
    });
}

#[test]
fn call_and_its_future_run_in_one_fiber_that_is_not_the_callers() {
    on_every_host(|| async {
        let handler = service_fn(|()| {
            let in_call = FiberHandle::current();
            async { Ok::<_, Infallible>((in_call, FiberHandle::current())) }
        });
        let (in_call, in_future) = FiberLayer::new().layer(handler).oneshot(()).await.unwrap();
        assert!(in_call == in_future && in_call != FiberHandle::current());
    });
}

#[test]
fn what_call_has_forked_ends_with_the_request_wherever_that_is_polled_or_dropped() {
    on_every_host(|| async {
        let log = Log::default();
        let mut service = FiberLayer::new().layer(service_fn(|log: Log| {
            fork(Effect::<()>::never().ensuring(log.note_later("child ended")));
            ready(Ok::<(), Infallible>(()))
        }));
        fork(service.call(log.clone())).await.unwrap();
        assert_eq!(log.take(), ["child ended"]);

        let unpolled = log.clone();
        fork(Effect::<()>::sync(move || drop(service.call(unpolled)))).await.unwrap();
        assert_eq!(log.take(), ["child ended"]);
    });
}

#[test]
fn a_fiber_that_call_has_linked_stops_the_request_in_another_fiber_too() {
    on_virtual_time(|| async {
        let mut service = FiberLayer::new().layer(service_fn(|()| {
            fork_linked(Effect::<(), _>::fail("lost the lease").delay(HOUR));
            pending::<Result<(), Infallible>>()
        }));
        let cause = fork(service.call(())).await.unwrap_err();
        assert!(cause.defect().unwrap().message().contains("lost the lease"), "{cause}");
    });
}

#[test]
fn a_loop_of_requests_that_never_wait_can_be_stopped() {
    on_virtual_time(|| async {
        let mut service = FiberLayer::new().layer(service_fn(|()| ready(Ok::<(), ()>(()))));
        let requests = async {
            for _ in 0..10_000 {
                _ = service.call(()).await;
            }
        };
        assert_eq!(future::until(yield_now(), requests).await, None);
    });
}

#[test]
fn a_shutdown_cleans_up_what_call_forked_though_the_response_was_never_polled() {
    watchdog(|| {
        let (runtime, log, started) = (workers(1), Log::default(), fibrant::sync::Latch::new(1));
        let (for_child, has_started) = (log.clone(), started.clone());
        let mut service = FiberLayer::on(runtime.handle()).layer(service_fn(move |()| {
            let log = for_child.clone();
            let work = started.count_down_effect().zip(Effect::<()>::never());
            fork(work.ensuring(Effect::sync(move || log.push("flushed"))));
            pending::<Result<(), Infallible>>()
        }));
        let _response = service.call(());
        has_started.wait_blocking();
        runtime.shutdown(HOUR).unwrap();
        assert_eq!(log.take(), ["flushed"]);
    });
}
