//! An error at each statement in turn. `.ci/disk` does the same to the system's calls.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use fibrant::testing::TestRuntime;
use fibrant::{Effect, sleep};
use futures_util::future::join3;
use rusqlite::ffi;

use crate::local::access::Then;
use crate::local::database::{Database, Room};
use crate::local::queue::Work;
use crate::{Engine, Error, ErrorKind, RunState, Workflow, Workflows};

const COLLECT: Workflow<(), Vec<u32>, String> = Workflow::new("collect", 1);
const OUTER: Workflow<(), u32, String> = Workflow::new("outer", 1);
const INNER: Workflow<(), u32, String> = Workflow::new("inner", 1);

const MINUTE: Duration = Duration::from_secs(60);

/// How often the step has run, how many stops have been reported, and how many statements have begun.
#[derive(Default)]
struct Counts {
    steps: AtomicU32,
    stops: AtomicU32,
    statements: AtomicU32,
}

fn workflows(counts: &Arc<Counts>) -> Workflows {
    let (steps, stops) = (Arc::clone(counts), Arc::clone(counts));
    let workflows = Workflows::new().add(INNER, move |durable, ()| {
        let counts = Arc::clone(&steps);
        durable
            .step("count", Effect::sync(move || counts.steps.fetch_add(1, Relaxed)))
            .delay(MINUTE)
    });
    let workflows = workflows.add(COLLECT, |durable, ()| async move {
        let mut all = Vec::new();
        while let Some(number) = durable.signal::<_, String>("number").await? {
            all.push(number);
        }
        Ok(all)
    });
    let workflows = workflows.add(OUTER, |durable, ()| durable.call(INNER, ())).max_runs(INNER, 1);
    workflows.on_stopped(move |_| _ = stops.stops.fetch_add(1, Relaxed))
}

/// Makes the statements fail for which `fails` says so, given their number from now on.
async fn inject(
    engine: &Engine,
    counts: &Arc<Counts>,
    rolls_back: bool,
    fails: impl Fn(u32) -> bool + Clone + Send + 'static,
) -> Result<(), Error> {
    let counts = Arc::clone(counts);
    let fault = move |connection: &rusqlite::Connection, sql: &str| {
        if sql == "ROLLBACK" || !fails(counts.statements.fetch_add(1, Relaxed)) {
            return Ok(());
        } else if rolls_back && !connection.is_autocommit() {
            connection.execute_batch("ROLLBACK")?;
        }
        Err(rusqlite::Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_FULL), None))
    };
    let install = |then: Then<()>| {
        Work::Between(Box::new(move |database| {
            *database.fault.borrow_mut() = Some(Box::new(fault));
            then(Ok(()));
        }))
    };
    engine.writer.call(install).await
}

async fn until_ok<T, F: Future<Output = Result<T, Error>>>(call: impl Fn() -> F) -> T {
    loop {
        match call().await {
            Ok(value) => return value,
            Err(error) => assert_eq!(error.kind(), ErrorKind::DiskFull, "{error}"),
        }
        sleep(MINUTE).await;
    }
}

/// Fails `length` statements from the one numbered `first`. Says whether there were that many.
async fn trial(first: u32, length: u32, rolls_back: bool) -> Result<bool, Error> {
    let counts = Arc::new(Counts::default());
    let engine = workflows(&counts).in_memory();
    let collect = engine.start(COLLECT, "collect", ()).await?;
    inject(&engine, &counts, rolls_back, move |number| (first..first + length).contains(&number))
        .await?;
    let signal = |number: Option<u32>| {
        let collect = &collect;
        until_ok(move || collect.signal("number", number))
    };
    let start = until_ok(|| engine.start(OUTER, "outer", ()));
    let ((), outer, ()) = join3(signal(Some(1)), start, signal(Some(2))).await;
    assert_eq!(until_ok(|| outer.result()).await, Ok(0));
    signal(None).await;
    let mut numbers = until_ok(|| collect.result()).await.unwrap();
    numbers.sort_unstable();
    assert_eq!((numbers, counts.steps.load(Relaxed)), (vec![1, 2], 1));
    let has_struck = counts.statements.load(Relaxed) > first;

    inject(&engine, &counts, false, |_| false).await?;
    for run in engine.runs().await? {
        let steps = engine.steps(&run.id).await?.len();
        assert_eq!((run.state, steps), (RunState::Succeeded, usize::from(run.id != "collect")));
    }
    // The callee was queued, and so has a note.
    assert_eq!(engine.count_entries().await?, 5 + 4 + 7);
    engine.close().await;
    Ok(has_struck)
}

#[test]
fn no_error_at_any_statement_applies_an_entry_twice_or_harms_another_run() {
    for (length, rolls_back) in [(1, true), (3, false), (4, true), (12, true)] {
        let has_struck = |first: &u32| {
            let exit = TestRuntime::new(0).block_on(trial(*first, length, rolls_back));
            exit.unwrap_or_else(|cause| panic!("{length} from statement {first}: {cause:?}"))
        };
        assert!((0..).take_while(has_struck).count() > 50);
    }
}

#[test]
fn a_run_that_a_passing_disk_error_stopped_is_reported_once_and_goes_on_by_itself() {
    let exit = TestRuntime::new(0).block_on(async {
        let counts = Arc::new(Counts::default());
        let engine = workflows(&counts).in_memory();
        let run = engine.start(INNER, "a", ()).await?;
        let (result, outage) = (run.result(), async {
            sleep(MINUTE / 2).await;
            inject(&engine, &counts, true, |_| true).await?;
            sleep(MINUTE * 10).await;
            inject(&engine, &counts, true, |_| false).await
        });
        let (result, outage) = futures_util::future::join(result, outage).await;
        assert_eq!(
            (result.map_err(|error| error.kind()), outage),
            (Err(ErrorKind::DiskFull), Ok(()))
        );
        sleep(Duration::from_secs(3)).await;
        assert_eq!((counts.stops.load(Relaxed), counts.steps.load(Relaxed)), (1, 1));
        run.result().await
    });
    assert_eq!(exit, Ok(Ok(0)));
}

#[test]
fn a_statement_is_refused_once_sqlite_has_rolled_its_transaction_back() {
    let database = Database::in_memory().unwrap();
    let result = database.write(Room::Free, || {
        database.connection().execute_batch("ROLLBACK").unwrap();
        database.execute("INSERT INTO deleted VALUES (1)", [])
    });
    assert_eq!(result.map_err(|error| error.kind()), Err(ErrorKind::Io));
    assert_eq!(database.read(|| database.number("SELECT count(*) FROM deleted", [])), Ok(Some(0)));
}
