//! Databases that earlier releases wrote. Every later one must open and complete them.
//!
//! Never write a committed one again. If a test here fails, the change would break the runs that users
//! have in flight.

use std::path::{Path, PathBuf};

use fibrant_durable::{Client, Error, RunState, Workflows};
use rusqlite::{Connection, params};
use serde_json::Value;

use crate::support::programs::{self, RANDOM, SHAPES, mix};
use crate::support::{File, World, child, on_a_file};

fn path_of(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

pub fn copy_fixture(format: u32, file: &File) {
    std::fs::copy(path_of(&format!("format-{format}.db")), &file.path).unwrap();
}

/// Runs all that is in the file to its end, and gives the lines of the steps.
pub async fn complete(file: &File) -> Result<Vec<String>, Error> {
    let world = World::default();
    let log = world.clone();
    let engine = file.open(programs::workflows(1 << 40, i64::MAX, move |line| log.note(line)))?;
    for run in engine.runs().await? {
        _ = engine.get(RANDOM, &run.id).await?.unwrap().result().await?;
    }
    let ends = [RunState::Succeeded, RunState::Failed, RunState::Cancelled];
    assert!(engine.runs().await?.iter().all(|run| ends.contains(&run.state)));
    engine.close().await;
    Ok(world.lines())
}

fn column(file: &File, sql: &str) -> Vec<String> {
    let database = Connection::open(&file.path).unwrap();
    let mut rows = database.prepare(sql).unwrap();
    rows.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
}

#[test]
fn the_half_finished_runs_of_format_1_complete() {
    half_finished_runs_complete(1);
}

#[test]
fn the_half_finished_runs_of_format_2_complete() {
    half_finished_runs_complete(2);
}

fn half_finished_runs_complete(format: u32) {
    on_a_file(move |file| async move {
        copy_fixture(format, &file);
        assert_eq!(file.number("PRAGMA user_version"), i64::from(format));
        let states = "SELECT DISTINCT state FROM runs WHERE state != 'queued' ORDER BY state";
        let states = column(&file, states);
        assert_eq!(states, ["cancelled", "cancelling", "failed", "running", "succeeded"]);
        let before = file.entries();
        let lines = complete(&file).await?;
        assert!(lines.iter().filter(|line| line.starts_with("ran ")).count() > 30);
        programs::check(&lines);
        let after = file.entries();
        assert!(before.iter().all(|entry| after.contains(entry)));
        assert_eq!(
            ["user_version", "auto_vacuum"].map(|it| file.number(&format!("PRAGMA {it}"))),
            [2, 2]
        );
        Ok(())
    });
}

#[test]
fn the_finished_runs_of_format_1_replay_to_the_same_ends_and_run_no_step() {
    finished_runs_replay(1);
}

#[test]
fn the_finished_runs_of_format_2_replay_to_the_same_ends_and_run_no_step() {
    finished_runs_replay(2);
}

/// Each step's name is a hash of all that the workflow has seen, and each timer has its deadline. So
/// this fails if the scheduler, a combinator, a channel or jitter does anything differently.
fn finished_runs_replay(format: u32) {
    on_a_file(move |file| async move {
        copy_fixture(format, &file);
        // A callee that ended again would tell its caller again.
        file.sql(
            "DELETE FROM entries WHERE run IN (SELECT key FROM runs WHERE finished_at IS NULL);
            DELETE FROM runs WHERE finished_at IS NULL;
            UPDATE runs SET caller = NULL, caller_op = NULL",
        );
        let before = file.entries();
        file.sql(
            "DELETE FROM entries WHERE kind = 'end';
            UPDATE runs SET state = 'running', finished_at = NULL",
        );
        let lines = complete(&file).await?;
        assert_eq!(lines.iter().find(|line| line.starts_with("ran ")), None);
        assert!(before.len() > 1000);
        assert!(file.entries() == before, "a run ended otherwise than it did");
        Ok(())
    });
}

/// Says whether the file has been migrated. Either way it must be whole.
#[cfg(unix)]
pub fn is_migrated(file: &File, entries: &[String]) -> bool {
    assert_eq!(column(file, "PRAGMA integrity_check"), ["ok"]);
    assert!(file.entries().iter().filter(|entry| entries.contains(entry)).eq(entries));
    let has_new_tables =
        file.number("SELECT count(*) FROM sqlite_schema WHERE name IN ('journals', 'stops')");
    let format = file.number("PRAGMA user_version");
    assert!(matches!((format, has_new_tables), (1, 0) | (2, 2)), "{format}, {has_new_tables}");
    format == 2
}

#[test]
#[ignore = "the process that another test starts"]
fn migrator() {
    let Some(arguments) = child::arguments() else { return };
    let runtime = fibrant::Runtime::builder().workers(1).build().unwrap();
    let opened = Workflows::new().on_stopped(|_| {}).open(&arguments[0], runtime.handle());
    println!("opened: {}", opened.is_ok());
}

#[cfg(unix)]
#[test]
fn a_migration_that_runs_out_of_room_is_whole_or_absent() {
    on_a_file(|file| async move {
        copy_fixture(1, &file);
        let (entries, mut seen) = (file.entries(), Vec::new());
        for blocks in (1..12).map(|step| step * file.size("") as u32 / 2048) {
            let file = File::new(file.runtime.clone());
            copy_fixture(1, &file);
            let path = [file.argument()];
            let log =
                child::Child::start_with_file_limit(blocks, "fixture::migrator", &path).lines();
            seen.push(is_migrated(&file, &entries));
            assert!(
                seen.ends_with(&[true]) || log.contains(&"opened: false".to_owned()),
                "{log:?}"
            );
        }
        assert!(seen.contains(&false) && seen.contains(&true), "{seen:?}");
        Ok(())
    });
}

/// Makes every run look as if the first release had started it.
pub fn pretend_format_1(file: &File) {
    let database = Connection::open(&file.path).unwrap();
    for body in column(file, "SELECT body FROM entries WHERE kind = 'start'") {
        let old = body.replacen(r#""format":2,"#, "", 1);
        let sql = "UPDATE entries SET body = ?2, checksum = ?3 WHERE body = ?1";
        database.execute(sql, params![body, old, checksum(0, "start", &old)]).unwrap();
    }
}

/// The checksum as docs/durable-format.md describes it.
fn checksum(position: i64, kind: &str, body: &str) -> i64 {
    let bytes = position.to_le_bytes().into_iter().chain(kind.bytes()).chain(body.bytes());
    let add = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    bytes.fold(0xcbf2_9ce4_8422_2325, add) as i64
}

/// Moves every stamp back by some years, so that the timers are due whatever a machine's clock says.
pub fn backdate(database: &Connection) {
    backdate_by(database, 10 * 365);
}

pub fn backdate_by(database: &Connection, days: i64) {
    let shift = days * 24 * 3600 * 1000;
    let mut all = database.prepare("SELECT run, position, kind, body FROM entries").unwrap();
    let rows = all.query_map([], |row| <(i64, i64, String, String)>::try_from(row)).unwrap();
    for (run, position, kind, mut body) in rows.map(Result::unwrap).collect::<Vec<_>>() {
        let json: Value = serde_json::from_str(&body).unwrap();
        let fields = json
            .as_object()
            .and_then(|event| event.values().next())
            .filter(|_| kind == "event" || kind == "note");
        if let Some(at) = fields.unwrap_or(&json)["at"].as_i64() {
            body = body.replacen(&format!("\"at\":{at}"), &format!("\"at\":{}", at - shift), 1);
        }
        let sql = "UPDATE entries SET body = ?3, checksum = ?4 WHERE run = ?1 AND position = ?2";
        database
            .execute(sql, params![run, position, body, checksum(position, &kind, &body)])
            .unwrap();
    }
    let sql = "UPDATE runs SET started_at = started_at - ?1, finished_at = finished_at - ?1";
    database.execute(sql, [shift]).unwrap();
}

#[test]
#[ignore = "writes tests/fixtures/new.db, to be committed under its name when there is a new format"]
fn write_a_new_fixture() {
    on_a_file(|file| async move {
        for (half, budget) in [("done", i64::MAX), ("half", 220)] {
            let world = World::default();
            let log = world.clone();
            let engine = file.open(programs::workflows(0, budget, move |line| log.note(line)))?;
            let mut runs = Vec::new();
            for index in 0..2 * SHAPES {
                let id = format!("{half}{index}");
                let seed = mix(index, budget as u64) % (1 << 40) * SHAPES + index % SHAPES;
                let run = engine.start(RANDOM, &id, (id.clone(), seed, 3)).await?;
                _ = run.signal("poke", index).await;
                if index % 7 == 5 {
                    let prefix = format!("saw {id}");
                    let has_begun = |line: &String| line.starts_with(&prefix) || line == "hung";
                    world.until(|lines| lines.iter().any(has_begun)).await;
                    run.cancel().await?;
                }
                runs.push(run);
            }
            if budget == i64::MAX {
                for run in runs {
                    _ = run.result().await?;
                }
            } else {
                let hung = |lines: &[String]| lines.iter().filter(|line| *line == "hung").count();
                world.until(|lines| hung(lines) >= 30).await;
                // These book something, so a step that hangs keeps them from finishing.
                for index in [5, 6, 17, 22] {
                    runs[SHAPES as usize + index].cancel().await?;
                }
            }
            engine.close().await;
            // With no owner these are queued, and have a backlog.
            let client = Client::open(&file.path)?;
            for shape in [3, 9, 10] {
                let id = format!("{half}-queued{shape}");
                let run = client.start(RANDOM, &id, (id.clone(), SHAPES * 1000 + shape, 2)).await?;
                run.signal("poke", 1).await?;
                run.signal("poke", 2).await?;
            }
            if budget == i64::MAX {
                complete(&file).await?;
            }
        }
        let database = Connection::open(&file.path).unwrap();
        backdate(&database);
        database.execute_batch("VACUUM").unwrap();
        drop(database);
        std::fs::copy(&file.path, path_of("new.db")).unwrap();
        Ok(())
    });
}
