//! The `tracing` feature. A subscriber is global, so each test has a process of its own.

use std::fmt::{Debug, Write};
use std::process::ExitCode;

use fibrant::{Effect, fork, fork_daemon, wait_for_cleanup, yield_now};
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

#[cfg(feature = "tokio")]
#[test]
fn a_subscriber_that_panics_in_a_fibers_turn_ends_that_fiber_and_no_other() {
    use std::sync::atomic::{AtomicUsize, Ordering};

    /// It panics when a fiber enters the span that it was forked in.
    struct Faulty(AtomicUsize);

    impl<S: Subscriber> Layer<S> for Faulty {
        fn on_enter(&self, _: &span::Id, _: Context<'_, S>) {
            assert!(self.0.fetch_add(1, Ordering::Relaxed).is_multiple_of(2), "planted");
        }
    }

    alone(|| {
        let subscriber = tracing_subscriber::registry().with(Faulty(AtomicUsize::new(0)));
        let _default = tracing::subscriber::set_default(subscriber);
        let parent = || {
            Effect::<_>::from_future(async {
                let child = info_span!("child").in_scope(|| fork(Effect::<()>::never()));
                child.await.unwrap_err().is_interrupted_only()
            })
        };
        let tokio = tokio::runtime::Builder::new_current_thread().build().unwrap();
        assert_eq!(tokio.block_on(parent().into_future()), Ok(true));
        let runtime = fibrant::Runtime::builder().executor(tokio.handle().clone()).build().unwrap();
        assert_eq!(tokio.block_on(runtime.spawn(parent())), Ok(true));
        assert_eq!(tokio.block_on(Effect::<_>::sync(|| 7).into_future()), Ok(7));
    });
}
