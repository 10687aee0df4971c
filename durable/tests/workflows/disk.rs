//! Failures of the system's own calls, which `strace` injects, and a file system that is really full.
//! `.ci/disk` runs these.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use fibrant::{Effect, Runtime};
use fibrant_durable::{Client, Engine, Error, ErrorKind, Workflow, Workflows};
use futures_util::future::join3;

use crate::fixture;
use crate::support::child::{self, Child};
use crate::support::{File, World, assert_error, ms, on_a_file, watchdog};

const COLLECT: Workflow<(), Vec<u32>, String> = Workflow::new("collect", 1);
const FILL: Workflow<usize, usize, String> = Workflow::new("fill", 1);
const OUTER: Workflow<usize, usize, String> = Workflow::new("outer", 1);

fn workflows(world: &World) -> Workflows {
    let world = world.clone();
    let workflows = Workflows::new().on_stopped(|_| {}).add(FILL, move |durable, bytes| {
        let world = world.clone();
        let body = Effect::sync(move || world.note(format!("fill {bytes}")));
        durable.step("fill", body.map(move |()| "x".repeat(bytes))).map(|text| text.len())
    });
    workflows.add(OUTER, |durable, bytes| durable.call(FILL, bytes)).add(
        COLLECT,
        |durable, ()| async move {
            let mut all = Vec::new();
            while let Some(number) = durable.signal::<_, String>("number").await? {
                all.push(number);
            }
            Ok(all)
        },
    )
}

/// Makes a call, and again if it fails. Prints what may be relied on.
async fn repeat<T, F: Future<Output = Result<T, Error>>>(what: &str, call: impl Fn() -> F) {
    match match call().await {
        Err(_) => call().await,
        done => done,
    } {
        Ok(_) => println!("{what}: done"),
        Err(error) => println!("{what}: {error}"),
    }
}

/// Starts, signals, runs a step and deletes, which ends in a checkpoint. It then dies or closes.
#[test]
#[ignore = "the process that another test starts"]
fn victim() {
    let Some(arguments) = child::arguments() else { return };
    let runtime = Runtime::builder().workers(1).build().unwrap();
    let open = || workflows(&World::default()).open(&arguments[0], runtime.handle());
    let Ok(engine) = open().or_else(|_| open()) else { return };
    let work = async move {
        let run = engine.get(COLLECT, "collect").await?.unwrap();
        let signal = |number: u32| run.signal("number", Some(number));
        let start = || engine.start(OUTER, "new", 10);
        join3(repeat("1", || signal(1)), repeat("start", start), repeat("2", || signal(2))).await;
        if let Some(run) = engine.get(OUTER, "new").await? {
            _ = run.result().await;
        }
        _ = engine.delete("old").await;
        repeat("3", || signal(3)).await;
        if arguments[1] == "die" {
            std::process::exit(0);
        }
        engine.close().await;
        Ok::<_, Error>(())
    };
    _ = runtime.block_on(work);
}

/// Runs the ignored test `name` on a copy of `template` for each call of `syscall` in turn, and has
/// `fault` strike at that call, or from that call on if it ends with `+`. Gives the number of calls.
fn inject(
    template: &File,
    (name, ending): (&str, &str),
    (syscall, fault, onwards): (&str, &str, &str),
    check: impl Fn(&File, &[String]) + Sync,
) -> u32 {
    let next = AtomicU32::new(1);
    let sweep = || loop {
        let (call, file) = (next.fetch_add(1, Relaxed), File::new(template.runtime.clone()));
        std::fs::copy(&template.path, &file.path).unwrap();
        let trace = format!("{}-trace", file.path.display());
        let (traced, inject) = (
            format!("--trace={syscall}"),
            format!("--inject={syscall}:{fault}:when={call}{onwards}"),
        );
        let strace = ["strace", "-f", "-qq", "-o", &trace, &traced, &inject];
        let arguments = [file.argument(), ending.to_owned()];
        let log = Child::start_under(&strace, name, &arguments).lines();
        let check = std::panic::AssertUnwindSafe(|| check(&file, &log));
        assert!(std::panic::catch_unwind(check).is_ok(), "after {inject}: {log:?}");
        let trace = std::fs::read_to_string(trace).unwrap();
        if !trace.contains("(INJECTED)") && !trace.contains("SIGKILL") {
            break call - 1;
        }
    };
    let calls = std::thread::scope(|scope| {
        let other = scope.spawn(sweep);
        sweep().min(other.join().unwrap())
    });
    println!("{syscall}:{fault}{onwards} at each of {calls} calls");
    calls
}

/// Checks the whole file, and that each run ends as the victim's lines allow.
fn check_victim(file: &File, log: &[String]) {
    assert_eq!(file.number("SELECT integrity_check = 'ok' FROM pragma_integrity_check"), 1);
    let orphans = "SELECT count(*) FROM entries WHERE run NOT IN (SELECT key FROM runs UNION SELECT run FROM deleted)";
    assert_eq!(file.number(orphans), 0);
    let (engine, log) = (file.open(workflows(&World::default())).unwrap(), log.to_vec());
    let check = async move {
        let agrees = |what: &str, count: usize| {
            // Only a loss of power could bring back a commit whose outcome was unknown.
            assert_eq!(count, usize::from(log.contains(&format!("{what}: done"))), "{what}");
        };
        let run = engine.get(COLLECT, "collect").await?.unwrap();
        run.signal("number", None::<u32>).await?;
        let numbers = run.result().await?.unwrap();
        (1..=3).for_each(|it| {
            agrees(&it.to_string(), numbers.iter().filter(|number| **number == it).count())
        });
        agrees("start", engine.info("new").await?.into_iter().count());
        for (id, bytes) in [("new", 10), ("old", OLD_BYTES)] {
            if let Some(run) = engine.get(OUTER, id).await? {
                assert_eq!(run.result().await?, Ok(bytes));
            }
        }
        for run in engine.runs().await? {
            assert!(run.state.is_finished() && engine.steps(&run.id).await?.len() <= 1, "{run:?}");
        }
        Ok::<_, Error>(())
    };
    file.runtime.block_on(check).unwrap();
}

const OLD_BYTES: usize = 80_000;

#[test]
#[ignore = "needs strace"]
fn no_error_at_any_write_sync_or_checkpoint_applies_an_entry_twice_or_harms_another_run() {
    watchdog(|| {
        let runtime = Runtime::builder().workers(2).build().unwrap();
        let template = File::new(runtime.handle());
        let engine = template.open(workflows(&World::default())).unwrap();
        let prepare = async move {
            engine.start(COLLECT, "collect", ()).await?;
            assert_eq!(engine.start(OUTER, "old", OLD_BYTES).await?.result().await?, Ok(OLD_BYTES));
            engine.close().await;
            Ok::<_, Error>(())
        };
        runtime.block_on(prepare).unwrap();
        for (ending, fault, least) in [
            ("close", ("pwrite64", "error=EIO", ""), 50),
            ("die", ("pwrite64", "error=ENOSPC", "+"), 50),
            ("close", ("fsync", "error=EIO", ""), 5),
            ("close", ("fsync", "error=EIO", "+"), 5),
            ("die", ("fsync", "error=EIO", "+"), 5),
            ("close", ("ftruncate", "error=EIO", ""), 1),
        ] {
            let is_in_doubt = AtomicBool::new(false);
            let check = |file: &File, log: &[String]| {
                is_in_doubt.fetch_or(log.iter().any(|it| it.contains("unknown whether")), Relaxed);
                check_victim(file, log);
            };
            assert!(inject(&template, ("disk::victim", ending), fault, check) >= least);
            assert_eq!(is_in_doubt.into_inner(), matches!(fault, ("fsync", _, "+")));
        }
    });
}

#[test]
#[ignore = "needs strace"]
fn a_migration_that_is_killed_or_fails_at_any_point_is_whole_or_absent() {
    watchdog(|| {
        let runtime = Runtime::builder().workers(2).build().unwrap();
        let template = File::new(runtime.handle());
        fixture::copy_fixture(1, &template);
        // A few runs, as each page is a point to be killed at.
        template.sql(
            "DELETE FROM runs WHERE key NOT IN (
                SELECT key FROM runs WHERE state = 'running' AND caller IS NULL LIMIT 4);
            DELETE FROM entries WHERE run NOT IN (SELECT key FROM runs); VACUUM",
        );
        let (entries, migrated) = (template.entries(), AtomicU32::new(0));
        let check = |file: &File, _: &[String]| {
            migrated.fetch_add(fixture::is_migrated(file, &entries).into(), Relaxed);
            drop(file.open(Workflows::new().on_stopped(|_| {})).unwrap());
            assert!(fixture::is_migrated(file, &entries) && file.number("PRAGMA auto_vacuum") == 2);
        };
        let faults = [
            ("pwrite64", "signal=KILL", ""),
            ("fsync", "signal=KILL", ""),
            ("fsync", "error=EIO", "+"),
        ];
        let calls: u32 = faults
            .map(|fault| inject(&template, ("fixture::migrator", "-"), fault, check))
            .iter()
            .sum();
        assert!((10..calls - 10).contains(&migrated.into_inner()));
    });
}

/// Takes all the room that is left beside `file`.
fn take_all_room(file: &File) -> std::path::PathBuf {
    let path = file.path.with_file_name("other");
    let mut other = std::fs::File::options().append(true).create(true).open(&path).unwrap();
    std::io::copy(&mut std::io::Read::take(std::io::repeat(1), 64 << 20), &mut other).unwrap_err();
    path
}

/// Makes runs until the disk is full, and gives how many have finished.
async fn fill_up(engine: &Engine, round: &str, bytes: usize) -> usize {
    for count in 0.. {
        let result =
            async { engine.start(FILL, &format!("{round} {count}"), bytes).await?.result().await };
        if let result @ Err(_) = result.await {
            assert_error(result, ErrorKind::DiskFull, &["the disk is full"]);
            return count;
        }
    }
    unreachable!()
}

#[test]
#[ignore = "needs TMPDIR on a file system of 16 MB"]
fn a_full_disk_can_be_mended_by_deleting_runs() {
    for bytes in [20_000, 3_000_000] {
        on_a_file(move |file| async move {
            let engine = file.open(workflows(&World::default()))?;
            let run = engine.start(COLLECT, "collect", ()).await?;
            let finished = fill_up(&engine, "first", bytes).await;
            assert!(finished * bytes > 5_000_000, "only {finished} runs fitted");
            take_all_room(&file);
            assert!(engine.delete_finished(Duration::ZERO).await? >= finished);
            run.signal("number", Some(1)).await?;

            // Again, with no owner, and with one that opens the full disk.
            for (round, has_owner) in [("second", false), ("third", true)] {
                engine.close().await;
                let engine = file.open(workflows(&World::default()))?;
                let finished = fill_up(&engine, round, bytes).await;
                engine.close().await;
                take_all_room(&file);
                let _owner = has_owner.then(|| file.open(workflows(&World::default())).unwrap());
                let client = Client::open(&file.path)?;
                for run in client.runs().await?.iter().filter(|run| run.workflow == "fill") {
                    if !run.state.is_finished() {
                        client.kill(&run.id).await?;
                    }
                }
                assert!(finished > 0 && client.delete_finished(Duration::ZERO).await? >= finished);
            }
            let run =
                file.open(workflows(&World::default()))?.start(COLLECT, "collect", ()).await?;
            run.signal("number", None::<u32>).await?;
            assert_eq!(run.result().await?, Ok(vec![1]));
            Ok(())
        });
    }
}

#[test]
#[ignore = "needs TMPDIR on a file system of 16 MB"]
fn on_a_full_disk_a_large_start_harms_no_signal_and_a_stopped_run_goes_on_by_itself() {
    const LARGE: Workflow<String, (), String> = Workflow::new("large", 1);
    on_a_file(|file| async move {
        let world = World::default();
        let engine = file.open(workflows(&world).add(LARGE, |_, _| Effect::succeed(())))?;
        let (collect, other) = (engine.start(COLLECT, "collect", ()).await?, take_all_room(&file));
        let mut sent = Vec::new();
        for number in 0..10 {
            let other = std::fs::File::options().write(true).open(&other).unwrap();
            other.set_len(other.metadata().unwrap().len() - 160_000).unwrap();
            let start = engine.start(LARGE, "large", "x".repeat(2_100_000));
            let (_, start, signal) =
                join3(engine.runs(), start, collect.signal("number", Some(number))).await;
            assert_error(start, ErrorKind::DiskFull, &[]);
            sent.extend(signal.ok().map(|()| number));
        }
        let run = engine.start(FILL, "fill", 3_000_000).await?;
        assert_error(run.result().await, ErrorKind::DiskFull, &["run `fill` has stopped"]);
        std::fs::remove_file(other).unwrap();
        // Nothing tells of the end of a stop.
        while run.result().await.is_err() {
            fibrant::sleep(ms(10)).await;
        }
        assert_eq!((run.result().await?, world.count("fill 3000000")), (Ok(3_000_000), 1));
        collect.signal("number", None::<u32>).await?;
        assert!(sent.len() > 5 && collect.result().await? == Ok(sent));
        Ok(())
    });
}
