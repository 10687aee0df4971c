//! The `tracing` feature. A subscriber is global, so each test has a process of its own.

use std::fmt::{Debug, Write};
use std::process::ExitCode;

use fibrant::testing::TestRuntime;
use fibrant::{Effect, FiberHandle, fork, fork_daemon, wait_for_cleanup, yield_now};
use futures::executor::block_on;
use tracing::field::Field;
use tracing::{Event, Instrument, Subscriber, info, info_span, span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;

use crate::child::{alone, in_child};
use crate::fixtures::started;
use crate::support::{HOUR, Log, MILLI, on_every_host, workers};

/// Logs each event as `LEVEL outer/inner/message`, and each span that closes.
struct Recorder {
    events: Log,
    closed: Log,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Recorder {
    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let mut line = format!("{} ", event.metadata().level());
        let spans = context.event_scope(event).into_iter().flat_map(|scope| scope.from_root());
        spans.for_each(|span| write!(line, "{}/", span.name()).unwrap());
        event.record(&mut |_: &Field, value: &dyn Debug| write!(line, "{value:?}").unwrap());
        self.events.push(line);
    }

    fn on_close(&self, id: span::Id, context: Context<'_, S>) {
        self.closed.push(context.span(&id).unwrap().name());
    }
}

fn recording(test: impl FnOnce(Log, Log)) {
    alone(|| {
        let (events, closed) = (Log::default(), Log::default());
        let recorder = Recorder { events: events.clone(), closed: closed.clone() };
        tracing::subscriber::set_global_default(tracing_subscriber::registry().with(recorder))
            .unwrap();
        test(events, closed);
    });
}

fn say(message: &'static str) -> Effect<()> {
    Effect::from_future(async move {
        yield_now().await;
        info!("{message}");
    })
}

#[test]
fn spans_follow_forks_branches_and_blocking_work_on_every_host() {
    recording(|events, _| {
        on_every_host(move || {
            let events = events.clone();
            async move {
                let grandchild = async { fork(say("grandchild")).join().await };
                let request = async {
                    fork(grandchild.instrument(info_span!("query"))).join().await?;
                    fork_daemon(say("daemon")).join().await?;
                    say("branch").race(Effect::never()).await?;
                    Effect::<()>::blocking(|_| Ok(())).map(|()| info!("resumed")).await?;
                    Effect::<()>::blocking(|_| {
                        info!("blocking");
                        Ok(())
                    })
                    .await
                };
                let Ok(()) = request.instrument(info_span!("request")).await;
                fork(say("outside")).await.unwrap();
                let expected = [
                    "INFO request/query/grandchild",
                    "INFO request/daemon",
                    "INFO request/branch",
                    "INFO request/resumed",
                    "INFO request/blocking",
                    "INFO outside",
                ];
                assert_eq!(events.take(), expected);
            }
        });
    });
}

#[test]
fn a_spawned_fiber_keeps_its_span_open_and_to_itself() {
    recording(|events, closed| {
        let runtime = workers(1);
        let work = Effect::<()>::never().ensuring(say("cleaned"));
        let fiber = info_span!("request").in_scope(|| runtime.spawn(work));
        runtime.block_on(say("other")).unwrap();
        assert!(!closed.has("request"));
        block_on(fiber.interrupt()).unwrap_err();
        assert_eq!(events.take(), ["INFO other", "INFO request/cleaned"]);
        assert_eq!(closed.take(), ["request"]);
    });
}

#[test]
fn taken_over_cleanup_stays_in_its_span() {
    recording(|events, _| {
        let work = Effect::<()>::never().ensuring(say("cleaned").delay(MILLI));
        drop(info_span!("request").in_scope(|| started(work)));
        block_on(wait_for_cleanup());
        assert_eq!(events.take(), ["INFO request/cleaned"]);
    });
}

fn lose_a_failure() {
    let runtime = workers(1);
    drop(runtime.spawn(Effect::<(), _>::fail("lost")));
    runtime.shutdown(HOUR).unwrap();
}

#[test]
fn an_unobserved_failure_is_one_error_event() {
    recording(|events, _| {
        lose_a_failure();
        let [event] = events.take().try_into().unwrap();
        assert!(event.starts_with("ERROR unobserved failure") && event.contains("lost"), "{event}");
    });
}

#[test]
fn with_no_subscriber_an_unobserved_failure_is_printed() {
    let program = || {
        lose_a_failure();
        ExitCode::SUCCESS
    };
    in_child(program, |child| assert!(child.wait().stderr.contains("unobserved failure")));
}

#[test]
fn a_subscriber_that_panics_round_a_turn_is_reported_and_the_fiber_goes_on() {
    struct Faulty<const ON_ENTER: bool>;

    impl<S: Subscriber, const ON_ENTER: bool> Layer<S> for Faulty<ON_ENTER> {
        fn on_enter(&self, _: &span::Id, _: Context<'_, S>) {
            assert!(!ON_ENTER || FiberHandle::current().is_none(), "planted");
        }

        fn on_exit(&self, _: &span::Id, _: Context<'_, S>) {
            assert!(ON_ENTER || FiberHandle::current().is_none(), "planted");
        }
    }

    fn check<const ON_ENTER: bool>() {
        let subscriber = tracing_subscriber::registry().with(Faulty::<ON_ENTER>);
        let (_default, runtime) =
            (tracing::subscriber::set_default(subscriber), TestRuntime::new(0));
        let fiber = info_span!("work").in_scope(|| runtime.spawn(Effect::<_>::succeed(7)));
        runtime.run_until_idle();
        assert_eq!(block_on(fiber), Ok(7));
        assert_eq!(runtime.take_unobserved().len(), 1);
    }

    alone(|| {
        check::<true>();
        check::<false>();
    });
}

#[test]
fn a_stream_that_no_fiber_reads_keeps_the_span_in_which_it_was_made() {
    recording(|events, _| {
        let make = async { fibrant::stream::from_producer::<(), _, _>(1, |_| say("produced")) };
        let request = Effect::infallible(make.instrument(info_span!("request")));
        let body = block_on(request.into_future()).unwrap();
        assert_eq!(block_on(futures::StreamExt::count(body)), 0);
        assert_eq!(events.take(), ["INFO request/produced"]);
    });
}
