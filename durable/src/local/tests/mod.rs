//! What cannot be brought about from outside: a full disk, failing statements, and a small limit on
//! journals.

mod faults;

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use fibrant::testing::TestRuntime;
use fibrant::{Effect, Runtime};
use rusqlite::StatementStatus;
use rusqlite::types::Value;

use super::database::Database;
use crate::{Engine, Error, ErrorKind, RunState, Workflow, Workflows};

const FILL: Workflow<usize, usize, String> = Workflow::new("fill", 1);

fn fill() -> Workflows {
    Workflows::new().add(FILL, |durable, bytes| {
        durable.step("fill", async move { Ok("x".repeat(bytes)) }).map(|text| text.len())
    })
}

fn run<T: Send + 'static>(
    runtime: &Runtime,
    test: impl Future<Output = Result<T, Error>> + Send + 'static,
) -> T {
    let watched = Effect::new(test).timeout(Duration::from_secs(120));
    runtime.block_on(watched).unwrap().expect("the test hung")
}

async fn limit_pages(engine: &Engine, pages: u32) -> Result<(), Error> {
    let sql = format!("PRAGMA max_page_count = {pages}");
    engine.writer.ask(move |it| it.database.number(&sql, []).map(drop)).await
}

/// Keeps the writer busy until the sender is dropped, so that what is queued meanwhile is one batch.
fn hold_writer(engine: &Engine) -> mpsc::Sender<()> {
    let ((release, held), (entered, inside)) = (mpsc::channel(), mpsc::channel());
    let hold = engine.writer.ask(move |_| Ok((entered.send(()), held.recv())));
    assert!(futures_util::FutureExt::now_or_never(hold).is_none());
    inside.recv().unwrap();
    release
}

#[test]
fn a_full_disk_stops_only_the_run_that_does_not_fit_and_it_resumes_once_there_is_room() {
    let (folder, runtime) = (tempfile::tempdir().unwrap(), Runtime::new().unwrap());
    let engine = fill().open(folder.path().join("db"), runtime.handle()).unwrap();
    run(&runtime, async move {
        limit_pages(&engine, 30).await?;
        let large = engine.start(FILL, "large", 1 << 20).await?;
        let error = large.result().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::DiskFull);
        assert!(error.to_string().contains("run `large` has stopped: the disk is full"), "{error}");
        assert_eq!(engine.steps("large").await?[0].result, None);
        assert_eq!(engine.start(FILL, "small", 10).await?.result().await?, Ok(10));

        limit_pages(&engine, 1 << 20).await?;
        engine.resume("large").await?;
        assert_eq!(large.result().await?, Ok(1 << 20));
        Ok(())
    });
}

#[test]
fn a_request_that_fills_the_disk_does_not_fail_those_in_the_same_commit() {
    const IGNORE: Workflow<String, (), String> = Workflow::new("ignore", 1);
    let (folder, runtime) = (tempfile::tempdir().unwrap(), Runtime::new().unwrap());
    let workflows = Workflows::new().add(IGNORE, |_, _| Effect::succeed(()));
    let engine = workflows.open(folder.path().join("db"), runtime.handle()).unwrap();
    run(&runtime, async move {
        limit_pages(&engine, 30).await?;
        let release = hold_writer(&engine);
        let start = |id, bytes| engine.start(IGNORE, id, "x".repeat(bytes));
        let starts = futures_util::future::join3(start("a", 1), start("b", 1 << 20), start("c", 1));
        let ((a, b, c), ()) = futures_util::future::join(starts, async { drop(release) }).await;
        assert_eq!(b.unwrap_err().kind(), ErrorKind::DiskFull);
        assert_eq!((a?.result().await?, c?.result().await?), (Ok(()), Ok(())));
        assert_eq!(engine.runs().await?.len(), 2);
        Ok(())
    });
}

#[test]
fn a_query_is_not_compiled_again_for_other_values() {
    let folder = tempfile::tempdir().unwrap();
    for database in [Database::own(&folder.path().join("db")), Database::in_memory()] {
        let database = database.unwrap();
        let sql = "SELECT position FROM entries WHERE run = ?1 ORDER BY position DESC LIMIT 1";
        let mut query = database.connection().prepare(sql).unwrap();
        (0..3).for_each(|run| assert_eq!(query.exists([run]), Ok(false)));
        assert_eq!(query.get_status(StatementStatus::RePrepare), 0);
    }
}

#[test]
fn requests_that_wait_together_share_one_commit_with_full_sync() {
    let (folder, runtime) = (tempfile::tempdir().unwrap(), Runtime::new().unwrap());
    let file = Database::own(&folder.path().join("db")).unwrap();
    let setting = |name| {
        file.connection().pragma_query_value(None, name, |row| row.get::<_, Value>(0)).unwrap()
    };
    let settings = ["synchronous", "journal_mode"].map(setting);
    assert_eq!(settings, [2.into(), "wal".to_owned().into()]);
    let engine = fill().on_thread(file, runtime.handle()).unwrap();
    let seen = run(&runtime, async move {
        let release = hold_writer(&engine);
        // Each marks the transaction, and sees the marks of those before it.
        let mark = |key: i64| {
            engine.writer.ask(move |it| {
                it.attempts.insert(-key, false);
                Ok(it.attempts.len())
            })
        };
        let marks = futures_util::future::try_join_all((1..=20).map(mark));
        futures_util::future::join(marks, async { drop(release) }).await.0
    });
    assert_eq!(seen, Vec::from_iter(1..=20));
}

#[test]
fn a_journal_at_its_limit_stops_its_run_and_refuses_signals_but_can_be_killed() {
    const ENDLESS: Workflow<(), (), String> = Workflow::new("endless", 1);
    let steps = Arc::new(AtomicU32::new(0));
    let counted = Arc::clone(&steps);
    let mut workflows = Workflows::new().add(ENDLESS, move |durable, ()| {
        let steps = Arc::clone(&counted);
        async move {
            loop {
                let steps = Arc::clone(&steps);
                let count = async move { Ok::<_, String>(steps.fetch_add(1, Ordering::Relaxed)) };
                durable.step("count", count).await?;
            }
        }
    });
    workflows.max_entries = 21;
    let exit = TestRuntime::new(0).block_on(async {
        let engine = workflows.in_memory();
        let run = engine.start(ENDLESS, "a", ()).await?;
        for error in [run.result().await.unwrap_err(), run.signal("more", ()).await.unwrap_err()] {
            assert_eq!(error.kind(), ErrorKind::TooLarge);
            assert!(error.to_string().contains("limit of 21 entries"), "{error}");
        }
        engine.kill("a").await?;
        Ok::<_, Error>(engine.runs().await?[0].state)
    });
    assert_eq!((exit, steps.load(Ordering::Relaxed)), (Ok(RunState::Died), 10));
}

#[test]
fn a_resumed_run_waits_for_the_steps_of_the_attempt_before() {
    const SLOW: Workflow<(), u32, String> = Workflow::new("slow", 1);
    let running = Arc::new(AtomicU32::new(0));
    let workflows = Workflows::new().add(SLOW, move |durable, ()| {
        let running = Arc::clone(&running);
        let slow = Effect::new(async move {
            let beside = running.fetch_add(1, Ordering::Relaxed);
            fibrant::sleep(Duration::from_secs(60)).await;
            running.fetch_sub(1, Ordering::Relaxed);
            Ok(beside)
        });
        let fill = durable.step("fill", async { Ok("x".repeat(1 << 20)) });
        durable.step("slow", slow.uninterruptible()).zip_par(fill).map(|(beside, _)| beside)
    });
    let exit = TestRuntime::new(0).block_on(async {
        let engine = workflows.in_memory();
        limit_pages(&engine, 30).await?;
        let run = engine.start(SLOW, "a", ()).await?;
        assert_eq!(run.result().await.unwrap_err().kind(), ErrorKind::DiskFull);
        limit_pages(&engine, 1 << 20).await?;
        engine.resume("a").await?;
        run.result().await
    });
    assert_eq!(exit, Ok(Ok(0)));
}
