//! Files that cannot be used. Each is refused by name, and nothing in it is lost.

use fibrant_durable::{Error, ErrorKind, RunState, Workflow, Workflows};

use crate::support::child::{self, Child};
use crate::support::{File, assert_error, on_a_file};

const ECHO: Workflow<String, String, String> = Workflow::new("echo", 1);

fn echo() -> Workflows {
    Workflows::new().add(ECHO, |durable, text| {
        let step = durable.step("echo", async { Ok(text) });
        step.zip(durable.signal::<(), _>("end")).map(|(text, ())| text)
    })
}

async fn fill(file: &File, runs: usize) -> Result<(), Error> {
    let engine = file.open(echo())?;
    for index in 0..runs {
        engine.start(ECHO, &index.to_string(), format!("text {index} {}", "x".repeat(500))).await?;
    }
    Ok(())
}

fn assert_refused(file: &File, kind: ErrorKind, phrase: &str) {
    let before = std::fs::read(&file.path).unwrap();
    assert_error(file.open(echo()), kind, &["cannot open", "runs.db", phrase]);
    assert!(std::fs::read(&file.path).unwrap() == before, "the file was changed");
}

#[test]
#[ignore = "the process that another test starts"]
fn second_owner() {
    let Some(arguments) = child::arguments() else { return };
    let runtime = fibrant::Runtime::new().unwrap();
    println!(
        "got {:?}",
        echo().open(&arguments[0], runtime.handle()).map_err(|error| error.kind())
    );
}

#[test]
fn a_second_owner_is_refused_until_the_first_has_gone() {
    on_a_file(|file| async move {
        for _ in ["a new file", "an old one"] {
            let first = file.open(echo())?;
            assert_error(file.open(echo()), ErrorKind::Locked, &["another engine or program"]);
            let mut other = Child::start("files::second_owner", &[file.path.display().to_string()]);
            assert!(other.read_until(&mut Vec::new(), |line| line == "got Err(Locked)"));
            first.start(ECHO, "a", String::new()).await?;
        }
        Ok(())
    });
}

#[test]
fn a_foreign_file_is_refused() {
    on_a_file(|file| async move {
        for text in ["x".to_owned(), "a shopping list\n".repeat(100)] {
            std::fs::write(&file.path, text).unwrap();
            assert_refused(&file, ErrorKind::Foreign, "not a SQLite database");
        }
        std::fs::remove_file(&file.path).unwrap();
        file.sql("CREATE TABLE runs (name TEXT)");
        assert_refused(&file, ErrorKind::Foreign, "belongs to another program");
        Ok(())
    });
}

#[test]
fn a_newer_format_is_refused() {
    on_a_file(|file| async move {
        fill(&file, 1).await?;
        file.sql("PRAGMA user_version = 3");
        assert_refused(
            &file,
            ErrorKind::NewerFormat,
            "has format 3, and this release reads up to 2",
        );
        Ok(())
    });
}

#[test]
fn a_file_that_is_cut_short_or_has_a_wiped_page_is_refused() {
    on_a_file(|file| async move {
        fill(&file, 30).await?;
        // The last page might be a free one, where damage does no harm.
        file.sql("VACUUM");
        let mut bytes = std::fs::read(&file.path).unwrap();
        std::fs::write(&file.path, &bytes[..bytes.len() / 2]).unwrap();
        assert_refused(&file, ErrorKind::Damaged, "damaged");
        let last_page = bytes.len() - 4096;
        bytes[last_page..].fill(0xff);
        std::fs::write(&file.path, &bytes).unwrap();
        assert_refused(&file, ErrorKind::Damaged, "damaged");
        Ok(())
    });
}

#[test]
fn a_path_that_cannot_be_opened_is_an_error() {
    on_a_file(|mut file| async move {
        file.path.push("no/such/folder");
        assert_error(file.open(echo()), ErrorKind::Io, &["no/such/folder"]);
        Ok(())
    });
}

#[cfg(unix)]
mod out_of_room {
    use fibrant::{Effect, Runtime};

    use super::*;
    use crate::support::World;

    const GROW: Workflow<(), usize, String> = Workflow::new("grow", 1);
    const STEPS: usize = 40;
    const BYTES: usize = 10_000;

    fn grow(world: &World) -> Workflows {
        let world = world.clone();
        Workflows::new().add(GROW, move |durable, ()| {
            let world = world.clone();
            async move {
                let mut total = 0;
                for step in 0..STEPS {
                    let inside = world.clone();
                    let body =
                        Effect::<_, String>::sync(move || inside.note(format!("ran {step}")));
                    total += durable.step("grow", body.map(|()| "x".repeat(BYTES))).await?.len();
                    world.note(format!("saw {step}"));
                }
                Ok(total)
            }
        })
    }

    #[test]
    #[ignore = "the process that another test starts"]
    fn writer() {
        let Some(arguments) = child::arguments() else { return };
        let (world, runtime) = (World::default(), Runtime::new().unwrap());
        let engine = grow(&world).open(&arguments[0], runtime.handle()).unwrap();
        let result =
            runtime.block_on(async move { engine.start(GROW, "a", ()).await?.result().await });
        let kind = result.unwrap_err().into_failure().unwrap().kind();
        println!("stopped by {kind:?} after {}", world.after("saw ").len());
    }

    /// The system refuses a write in the middle of a commit, which leaves part of it in the log.
    #[test]
    fn a_write_that_is_refused_stops_the_run_and_loses_no_result_that_it_saw() {
        on_a_file(|file| async move {
            let (path, mut log) = ([file.path.display().to_string()], Vec::new());
            let mut child = Child::start_with_file_limit(300, "files::out_of_room::writer", &path);
            child.read_until(&mut log, |_| false);
            // SQLite keeps `DiskFull` for a device that has no space.
            let seen = log.iter().find_map(|line| line.strip_prefix("stopped by Io after "));
            let seen: usize = seen.unwrap_or_else(|| panic!("{log:?}")).parse().unwrap();
            assert!(seen > 0);
            drop(child);

            let world = World::default();
            let run = file.open(grow(&world))?.start(GROW, "a", ()).await?;
            assert_eq!(run.result().await?, Ok(STEPS * BYTES));
            assert_eq!(world.after("ran "), Vec::from_iter((seen..STEPS).map(|it| it.to_string())));
            Ok(())
        });
    }
}

#[test]
fn a_changed_or_missing_entry_stops_only_its_own_run() {
    on_a_file(|file| async move {
        fill(&file, 3).await?;
        file.sql(
            "UPDATE entries SET body = replace(body, 'text 0', 'text 9') WHERE run = 1;
            INSERT INTO entries SELECT run, 9, kind, checksum, body FROM entries
                WHERE run = 2 AND position = 0",
        );
        let engine = file.open(echo())?;
        for (id, phrase) in [("0", "entry 0 fails its checksum"), ("1", "is missing")] {
            let run = engine.get(ECHO, id).await?.unwrap();
            assert_error(run.result().await, ErrorKind::Damaged, &[phrase]);
            assert_eq!(engine.info(id).await?.unwrap().state, RunState::Stopped);
        }
        let sound = engine.get(ECHO, "2").await?.unwrap();
        sound.signal("end", ()).await?;
        assert!(sound.result().await?.unwrap().starts_with("text 2"));
        Ok(())
    });
}
