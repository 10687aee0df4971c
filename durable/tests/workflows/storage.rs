//! The size of the file, deleting from it, copying it, and comparing inputs with those in it.

use std::time::Duration;

use fibrant::Effect;
use fibrant_durable::{Client, Engine, Error, ErrorKind, Workflow, Workflows};
use futures_util::FutureExt;
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use crate::support::{File, assert_error, ms, on_a_file, on_virtual_time};

/// Takes the number of steps, and the bytes in the result of each.
const FILL: Workflow<(u32, usize), (), String> = Workflow::new("fill", 1);
const COUNT: Workflow<(), u32, String> = Workflow::new("count", 1);

fn workflows() -> Workflows {
    let workflows = Workflows::new().add(FILL, |durable, (steps, bytes)| {
        let step = move |_| durable.step("fill", Effect::sync(move || "x".repeat(bytes))).map(drop);
        Effect::for_each_par(0..steps, step).map(drop)
    });
    workflows.add(COUNT, |durable, ()| async move {
        let mut count = 0;
        while durable.signal::<bool, String>("more").await? {
            count += durable.step("count", Effect::<_, String>::succeed(1)).await?;
        }
        Ok(count)
    })
}

async fn fill(engine: &Engine, runs: u32, input: (u32, usize)) -> Result<(), Error> {
    let run = |index| async move {
        engine.start(FILL, &format!("{input:?} {index}"), input).await?.result().await
    };
    try_join_all((0..runs).map(run)).await.map(drop)
}

#[test]
fn results_take_little_more_than_their_size() {
    on_a_file(|file| async move {
        fill(&file.open(workflows())?, 1, (1000, 1100)).await?;
        assert!(file.size("") < 1_700_000, "{}", file.size(""));
        Ok(())
    });
}

#[cfg(target_os = "linux")]
#[test]
fn the_writer_does_not_read_large_results_to_write_small_ones() {
    on_a_file(|file| async move {
        // The hook runs on the writer's thread.
        let (read, reads) = std::sync::mpsc::channel();
        let engine = file.open(workflows().on_stopped(move |_| {
            let counts = std::fs::read_to_string("/proc/thread-self/io").ok();
            _ = read.send(counts.and_then(|it| it.split_whitespace().nth(1)?.parse::<u64>().ok()));
        }))?;
        fill(&engine, 3, (1, 2_000_000)).await?;
        let run = engine.start(COUNT, "a", ()).await?;
        for _ in 0..2 {
            for _ in 0..30 {
                run.signal("more", true).await?;
            }
            run.signal("more", "stop").await?;
            assert!(run.result().await.is_err());
            engine.skip_signal("a").await?;
        }
        // Some kernels do not count.
        if let [Some(before), Some(after)] = reads.try_iter().collect::<Vec<_>>()[..] {
            assert!(after - before < 10_000_000, "it read {} bytes", after - before);
        }
        Ok(())
    });
}

#[test]
fn the_log_shrinks_after_a_large_commit() {
    on_a_file(|file| async move {
        let engine = file.open(workflows())?;
        // A reader keeps the log from being used again.
        let reader = rusqlite::Connection::open(&file.path).unwrap();
        reader.execute_batch("BEGIN; SELECT count(*) FROM runs").unwrap();
        fill(&engine, 1, (3, 3_000_000)).await?;
        assert!(file.size("-wal") > 9_000_000);
        drop(reader);
        while file.size("-wal") > 0 {
            fibrant::sleep(ms(20)).await;
        }
        assert!(file.size("-reserve") <= 1 << 20);
        Ok(())
    });
}

#[test]
fn deleting_lets_other_writes_through_and_gives_the_space_back() {
    on_a_file(|file| async move {
        let engine = file.open(workflows())?;
        let run = engine.start(COUNT, "live", ()).await?;
        fill(&engine, 1200, (1, 1000)).await?;
        fill(&engine, 1, (1500, 1000)).await?;
        assert!(file.size("") + file.size("-wal") > 3_000_000);

        let mut deleting = Box::pin(engine.delete_finished(Duration::ZERO));
        let (first, left) =
            futures_util::future::join(async { (&mut deleting).now_or_never() }, engine.runs())
                .await;
        let left = left?.len();
        assert!(1 < left && left < 1202, "{left} runs were left between two slices");
        run.signal("more", true).await?;
        assert!(first.is_none());
        assert_eq!(deleting.await?, 1201);
        assert!(file.size("") + file.size("-wal") < 300_000, "{}", file.size(""));
        assert_eq!(file.number("SELECT count(DISTINCT run) FROM entries"), 1);
        run.signal("more", false).await?;
        assert_eq!(run.result().await?, Ok(1));
        Ok(())
    });
}

#[test]
fn entries_that_an_interrupted_deletion_left_go_with_the_next() {
    on_a_file(|file| async move {
        fill(&file.open(workflows())?, 2, (3, 1)).await?;
        file.sql("DELETE FROM runs WHERE key = 1; INSERT INTO deleted VALUES (1)");
        assert_eq!(Client::open(&file.path)?.delete_finished(Duration::MAX).await?, 0);
        assert_eq!(file.number("SELECT min(run) FROM entries"), 2);
        Ok(())
    });
}

#[test]
fn a_backup_taken_while_runs_go_on_is_one_file_whose_runs_complete() {
    on_a_file(|file| async move {
        let engine = file.open(workflows())?;
        let (run, client) = (engine.start(COUNT, "a", ()).await?, Client::open(&file.path)?);
        run.signal("more", true).await?;
        let busy = fibrant::fork(async move {
            loop {
                run.signal("more", true).await?;
            }
        });
        for by_client in [false, true] {
            let copy = File::new(file.runtime.clone());
            let backup = || async {
                if by_client {
                    client.backup(&copy.path).await
                } else {
                    engine.backup(&copy.path).await
                }
            };
            backup().await?;
            assert_eq!(std::fs::read_dir(copy.path.parent().unwrap()).unwrap().count(), 1);
            assert_error(backup().await, ErrorKind::InvalidArgument, &["cannot back up", "exists"]);
            let signals =
                copy.entries().iter().filter(|entry| entry.starts_with(r#"{"signal""#)).count();
            let run = copy.open(workflows())?.start(COUNT, "a", ()).await?;
            run.signal("more", false).await?;
            assert!(signals > 0 && run.result().await? == Ok(signals as u32));
        }
        let stopped: fibrant::Exit<(), Error> = busy.interrupt().await;
        assert!(stopped.unwrap_err().is_interrupted_only());
        assert_error(
            engine.backup(file.path.join("no/folder")).await,
            ErrorKind::Io,
            &["no/folder"],
        );
        Ok(())
    });
}

#[test]
fn an_engine_in_memory_can_be_backed_up_to_a_file() {
    on_a_file(|file| async move {
        let engine = workflows().in_memory();
        engine.start(COUNT, "a", ()).await?.signal("more", true).await?;
        engine.backup(&file.path).await?;
        engine.close().await;
        let run = file.open(workflows())?.start(COUNT, "a", ()).await?;
        run.signal("more", false).await?;
        assert_eq!(run.result().await?, Ok(1));
        Ok(())
    });
}

#[test]
fn numbers_in_inputs_are_compared_exactly() {
    const PAY: Workflow<Vec<(u128, i128)>, (), String> = Workflow::new("pay", 1);
    on_virtual_time(async {
        let engine = Workflows::new().add(PAY, |_, _| Effect::succeed(())).in_memory();
        engine.start(PAY, "a", vec![(u128::MAX, i128::MIN)]).await?;
        for other in [(u128::MAX - 1, i128::MIN), (u128::MAX, i128::MIN + 1)] {
            assert_error(engine.start(PAY, "a", vec![other]).await, ErrorKind::IdReused, &[]);
        }
        engine.start(PAY, "a", vec![(u128::MAX, i128::MIN)]).await.map(drop)
    });
}

#[test]
fn two_inputs_are_the_same_if_they_are_as_the_present_input_type() {
    #[derive(Serialize, Deserialize)]
    struct Old {
        item: u32,
        dropped: bool,
    }
    #[derive(Serialize, Deserialize)]
    struct New {
        item: u32,
        coupon: Option<String>,
    }
    const OLD: Workflow<Old, (), String> = Workflow::new("order", 1);
    const NEW: Workflow<New, (), String> = Workflow::new("order", 1);
    on_a_file(|file| async move {
        let old = Workflows::new().add(OLD, |_, _| Effect::succeed(()));
        file.open(old)?.start(OLD, "a", Old { item: 1, dropped: true }).await?;
        let engine = file.open(Workflows::new().add(NEW, |_, _| Effect::succeed(())))?;
        engine.start(NEW, "a", New { item: 1, coupon: None }).await?;
        Client::open(&file.path)?.start(NEW, "a", New { item: 1, coupon: None }).await?;
        for other in [New { item: 2, coupon: None }, New { item: 1, coupon: Some(String::new()) }] {
            assert_error(
                engine.start(NEW, "a", other).await,
                ErrorKind::IdReused,
                &["other input"],
            );
        }
        Ok(())
    });
}
