//! Signals against timeouts of zero, against the end of their run, and of the wrong type.

use std::time::Duration;

use fibrant::{Effect, future, now, sleep};
use fibrant_durable::{Client, Durable, ErrorKind, RunState, Workflow, Workflows};
use futures_util::future::join_all;

use crate::support::{DAY, World, assert_error, ms, on_a_file, on_virtual_time};

const SUM: Workflow<(), u32, String> = Workflow::new("sum", 1);

fn item(durable: &Durable) -> Effect<u32, String> {
    durable.signal("item")
}

/// Waits for one item, and then adds up those that come within `patience` of each other.
fn sum(patience: Duration) -> Workflows {
    Workflows::new().add(SUM, move |durable, ()| async move {
        let mut sum = item(&durable).await?;
        while let Some(next) = item(&durable).timeout(patience).await? {
            sum += next;
        }
        Ok(sum)
    })
}

#[test]
fn a_timeout_of_zero_takes_a_kept_signal_in_any_form_and_waits_for_no_other() {
    const POLL: Workflow<(), (Vec<Option<u32>>, u64), String> = Workflow::new("poll", 1);
    on_virtual_time(async {
        let workflows = Workflows::new().add(POLL, |durable, ()| async move {
            durable.signal::<(), String>("go").await?;
            let (start, either) = (now(), || item(&durable).race(durable.signal("other")));
            let taken = vec![
                item(&durable).timeout(Duration::ZERO).await?,
                durable.signal::<_, String>("unsent").timeout(Duration::ZERO).await?,
                future::timeout(Duration::ZERO, item(&durable)).await.transpose()?,
                either().timeout(Duration::ZERO).await?,
                either().timeout(Duration::ZERO).await?,
                either().timeout(Duration::ZERO).await?,
            ];
            Ok((taken, start.elapsed().as_millis() as u64))
        });
        let run = workflows.in_memory().start(POLL, "a", ()).await?;
        for (name, value) in [("item", 1), ("item", 2), ("other", 3), ("item", 4)] {
            run.signal(name, value).await?;
        }
        run.signal("go", ()).await?;
        assert_eq!(
            run.result().await?,
            Ok((vec![Some(1), None, Some(2), Some(3), Some(4), None], 0))
        );
        Ok(())
    });
}

#[test]
fn a_kept_signal_makes_no_sleep_a_millisecond_longer() {
    on_virtual_time(async {
        let workflows = Workflows::new().add(SUM, |durable, ()| async move {
            let start = now();
            for _ in 0..20 {
                sleep(ms(5)).await;
            }
            Ok(start.elapsed().as_millis() as u32 + item(&durable).await?)
        });
        let run = workflows.in_memory().start(SUM, "a", ()).await?;
        run.signal("item", 1000).await?;
        assert_eq!(run.result().await?, Ok(1100));
        Ok(())
    });
}

#[test]
fn a_signal_that_crosses_the_end_is_taken_or_its_sender_gets_finished() {
    on_a_file(|file| async move {
        let engine = file.open(sum(Duration::ZERO))?;
        let (client, mut refused) = (Client::open(&file.path)?, 0);
        for index in 0..40 {
            let id = index.to_string();
            let run = match index % 4 {
                0 => client.start(SUM, &id, ()).await?,
                _ => engine.start(SUM, &id, ()).await?,
            };
            // They share a commit, and the first ends the run.
            let sent = join_all((0..4).map(|_| run.signal("item", 1))).await;
            let (taken, late): (Vec<_>, Vec<_>) = sent.into_iter().partition(Result::is_ok);
            assert_eq!(run.result().await?, Ok(taken.len() as u32));
            refused += late.len();
            late.into_iter().for_each(|late| assert_error(late, ErrorKind::Finished, &["`item`"]));
        }
        assert!(refused > 0);
        Ok(())
    });
}

#[test]
fn a_signal_in_the_millisecond_of_the_last_deadline_is_taken_or_refused() {
    on_virtual_time(async {
        let engine = sum(ms(10)).in_memory();
        for delay in 9..=11 {
            let run = engine.start(SUM, &delay.to_string(), ()).await?;
            run.signal("item", 1).await?;
            sleep(ms(delay)).await;
            let is_taken = run.signal("item", 1).await.is_ok();
            assert_eq!((run.result().await?, is_taken), (Ok(1 + u32::from(is_taken)), delay < 10));
        }
        Ok(())
    });
}

#[test]
fn signals_sent_while_nothing_runs_the_run_are_all_there_for_its_last_wait() {
    on_a_file(|file| async move {
        let patient =
            || Workflows::new().add(SUM, |it, ()| item(&it).timeout(DAY).map(|it| it.unwrap_or(0)));
        file.open(patient())?.start(SUM, "late", ()).await?;
        file.backdate();
        let client = Client::open(&file.path)?;
        client.signal_json("late", "item", "2").await?;
        // Its deadline has long passed, but its timer has not fired.
        assert_eq!(file.open(patient())?.start(SUM, "late", ()).await?.result().await?, Ok(2));

        let run = client.start(SUM, "queued", ()).await?;
        for value in [1, 2, 3] {
            run.signal("item", value).await?;
        }
        let _engine = file.open(sum(Duration::ZERO))?;
        assert_eq!(run.result().await?, Ok(6));
        Ok(())
    });
}

#[test]
fn a_run_of_an_earlier_release_replays_by_the_rules_of_that_release() {
    let workflows = || {
        Workflows::new().add(SUM, |durable, ()| async move {
            durable.signal::<(), String>("go").await?;
            Ok(item(&durable).timeout(Duration::ZERO).await?.unwrap_or(0))
        })
    };
    on_a_file(move |file| async move {
        file.open(workflows())?.start(SUM, "old", ()).await?;
        crate::fixture::pretend_format_1(&file);
        let engine = file.open(workflows())?;
        for (id, taken) in [("old", 0), ("new", 7)] {
            let run = engine.start(SUM, id, ()).await?;
            run.signal("item", 7).await?;
            run.signal("go", ()).await?;
            assert_eq!(run.result().await?, Ok(taken));
        }
        Ok(())
    });
}

#[test]
fn a_signal_of_the_wrong_type_can_be_skipped_and_stays_skipped() {
    on_a_file(|file| async move {
        let workflows = || {
            Workflows::new().add(SUM, |durable, ()| async move {
                Ok(item(&durable).await? + item(&durable).await? + item(&durable).await?)
            })
        };
        let engine = file.open(workflows())?;
        let run = engine.start(SUM, "a", ()).await?;
        assert_error(engine.skip_signal("a").await, ErrorKind::InvalidArgument, &["run `a`"]);
        run.signal("item", 1).await?;
        run.signal("item", "two").await?;
        assert_error(run.result().await, ErrorKind::Payload, &["signal `item`"]);
        run.signal("item", "three").await?;
        run.signal("item", 4).await?;
        assert!(engine.info("a").await?.unwrap().can_skip_signal);
        engine.skip_signal("a").await?;
        assert_error(run.result().await, ErrorKind::Payload, &["three"]);
        engine.skip_signal("a").await?;
        assert_eq!(engine.info("a").await?.unwrap().state, RunState::Running);
        engine.close().await;

        let run = file.open(workflows())?.start(SUM, "a", ()).await?;
        run.signal("item", 5).await?;
        assert_eq!(run.result().await?, Ok(10));
        Ok(())
    });
}

#[test]
fn skipping_a_signal_changes_nothing_that_happened_while_it_was_kept() {
    on_virtual_time(async {
        let workflows = Workflows::new().add(SUM, |it, ()| async move {
            it.signal::<(), String>("go").await?;
            let step = |name| it.step(name, Effect::<_, String>::succeed(()));
            let look = it.signal::<(), _>("unsent").timeout(Duration::ZERO);
            look.zip(step("after the look")).zip_par(step("at once")).await?;
            item(&it).await
        });
        let engine = workflows.in_memory();
        let run = engine.start(SUM, "a", ()).await?;
        run.signal("item", "one").await?;
        run.signal("go", ()).await?;
        assert_error(run.result().await, ErrorKind::Payload, &["signal `item`"]);
        engine.skip_signal("a").await?;
        run.signal("item", 1).await?;
        assert_eq!(run.result().await?, Ok(1));
        Ok(())
    });
}

#[test]
fn a_signal_that_earlier_code_has_acted_on_cannot_be_skipped() {
    on_a_file(|file| async move {
        let world = World::default();
        let outside = world.clone();
        let engine = file.open(Workflows::new().add(SUM, move |durable, ()| {
            let step = outside.step(&durable, "acted");
            durable
                .signal::<String, _>("item")
                .zip(step)
                .flat_map(|_| Effect::succeed(0).delay(DAY))
        }))?;
        engine.start(SUM, "a", ()).await?.signal("item", "text").await?;
        world.wait("acted").await;
        engine.close().await;

        let engine = file.open(sum(DAY))?;
        let run = engine.start(SUM, "a", ()).await?;
        assert_error(run.result().await, ErrorKind::Payload, &["signal `item`"]);
        assert_error(engine.skip_signal("a").await, ErrorKind::InvalidArgument, &["skipped"]);
        Ok(())
    });
}
