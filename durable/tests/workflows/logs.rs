//! What is logged, and the spans. Each test has a process of its own, for its stderr or its subscriber.

use fibrant::{Effect, Runtime, now};
use fibrant_durable::{Engine, Error, Workflow, Workflows};

use crate::support::child::{self, Child};
use crate::support::{Test, ms, on_a_file};

const BROKEN: Workflow<(), (), String> = Workflow::new("broken", 1);
const SPIN: Workflow<(), (), String> = Workflow::new("spin", 1);

fn serve<T: Test>(workflows: Workflows, test: impl FnOnce(Engine) -> T) {
    let Some(arguments) = child::arguments() else { return };
    let runtime = Runtime::builder().workers(2).build().unwrap();
    let workflows = workflows.add(BROKEN, |it, ()| it.step("broken", Effect::die("oops")));
    runtime.block_on(test(workflows.open(&arguments[0], runtime.handle()).unwrap())).unwrap();
    // Or it would wait for a thread that spins.
    std::process::exit(0);
}

fn check_lines_of(name: &'static str, check: fn(Vec<String>)) {
    on_a_file(move |file| async move {
        check(Child::start_with_stderr(name, &[file.argument()]).lines());
        Ok(())
    });
}

async fn stop_a_run(engine: &Engine) -> Result<(), Error> {
    let run = engine.start(BROKEN, "a", ()).await?;
    assert!(run.result().await.is_err() && run.result().await.is_err());
    Ok(())
}

#[test]
#[ignore = "the process that another test starts"]
fn noisy() {
    let workflows = Workflows::new().add(SPIN, |_, ()| async {
        let deadline = now() + ms(1);
        while now() < deadline {
            std::thread::sleep(ms(1));
        }
        Ok(())
    });
    serve(workflows, |engine| async move {
        // The signal is answered when the run has been reported.
        engine.start(SPIN, "b", ()).await?.signal("poke", ()).await?;
        stop_a_run(&engine).await
    });
}

#[test]
fn a_stop_and_workflow_code_that_spins_are_each_logged_once() {
    check_lines_of("logs::noisy", |mut lines| {
        lines.retain(|line| line.starts_with("fibrant-durable: "));
        let [spin, stop] = &lines[..] else { panic!("{lines:?}") };
        assert!(spin.contains("run `b` of `spin` has held its thread"), "{spin}");
        assert!(stop.contains("run `a` has stopped: step `broken` died: oops"), "{stop}");
    });
}

#[cfg(feature = "tracing")]
mod spans {
    use std::fmt::{Debug, Write};

    use tracing::field::Field;
    use tracing::span::{Attributes, Id};
    use tracing::{Event, Subscriber};
    use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
    use tracing_subscriber::registry::LookupSpan;

    use super::*;

    /// Prints each event after its spans.
    struct Printer;

    impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Printer {
        fn on_new_span(&self, span: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
            let mut text = span.metadata().name().to_owned();
            span.record(&mut |field: &Field, value: &dyn Debug| {
                write!(text, " {field}={value:?}").unwrap()
            });
            context.span(id).unwrap().extensions_mut().insert(text);
        }

        fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
            let mut line = event.metadata().level().to_string();
            for span in context.event_scope(event).into_iter().flat_map(|scope| scope.from_root()) {
                write!(line, " [{}]", span.extensions().get::<String>().unwrap()).unwrap();
            }
            event.record(&mut |_: &Field, value: &dyn Debug| println!("{line} {value:?}"));
        }
    }

    #[test]
    #[ignore = "the process that another test starts"]
    fn traced() {
        const PAY: Workflow<(), (), String> = Workflow::new("pay", 3);
        let workflows = Workflows::new().add(PAY, |durable, ()| {
            let forked =
                async { fibrant::fork(Effect::sync(|| tracing::info!("forked"))).join().await };
            durable.step("charge", forked).inspect(|()| tracing::info!("in the workflow"))
        });
        serve(workflows, |engine| async move {
            tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Printer))
                .unwrap();
            assert_eq!(engine.start(PAY, "order-1", ()).await?.result().await?, Ok(()));
            stop_a_run(&engine).await
        });
    }

    #[test]
    fn each_run_and_each_step_has_a_span_and_a_stop_is_an_event() {
        check_lines_of("logs::spans::traced", |mut lines| {
            assert!(!lines.iter().any(|line| line.starts_with("fibrant-durable: ")));
            lines.retain(|line| line.starts_with("INFO") || line.starts_with("ERROR"));
            let run = r#"INFO [run workflow="pay" version=3 id="order-1"]"#;
            let [step, workflow, stop] = &lines[..] else { panic!("{lines:?}") };
            assert_eq!(*step, format!(r#"{run} [step name="charge" op=0] forked"#));
            assert_eq!(*workflow, format!("{run} in the workflow"));
            assert!(stop.starts_with("ERROR run `a` has stopped"), "{stop}");
        });
    }
}
