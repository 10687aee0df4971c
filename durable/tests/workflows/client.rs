//! `Client`, beside an owner, with none, and with one that dies.

use fibrant::{Effect, Runtime};
use fibrant_durable::{
    ActivityKind, Client, Error, ErrorKind, RunFilter, RunState, StepState, Workflow, Workflows,
};
use futures_util::future::try_join_all;

use crate::support::child::{self, Child};
use crate::support::{DAY, File, assert_error, ms, on_a_file};

const ADD: Workflow<u128, u128, String> = Workflow::new("add", 2);
const OUTER: Workflow<(), u128, String> = Workflow::new("outer", 1);

/// Adds signals to its input until one is zero.
fn workflows() -> Workflows {
    let workflows = Workflows::new().on_stopped(|_| {}).add(ADD, |durable, first| async move {
        let mut sum = durable.step("first", Effect::<_, String>::succeed(first)).await?;
        while let Some(next @ 1..) = durable.signal::<u128, String>("next").timeout(DAY).await? {
            sum += next;
        }
        Ok(sum)
    });
    let old = Workflow::<(), (), ()>::new("add", 1);
    workflows
        .add(old, |_, ()| Effect::succeed(()))
        .add(OUTER, |it, ()| it.call(ADD, 0).delay(ms(1)))
}

#[test]
#[ignore = "the process that another test starts"]
fn owner() {
    let Some(arguments) = child::arguments() else { return };
    let runtime = Runtime::builder().workers(1).build().unwrap();
    let _engine = workflows().open(&arguments[0], runtime.handle()).unwrap();
    println!("open");
    loop {
        std::thread::park();
    }
}

fn start_owner(file: &File) -> Child {
    let mut owner = Child::start("client::owner", &[file.argument()]);
    assert!(owner.read_until(&mut Vec::new(), |line| line == "open"));
    owner
}

async fn state(client: &Client, id: &str) -> Result<RunState, Error> {
    Ok(client.info(id).await?.unwrap().state)
}

#[test]
fn a_client_steers_the_runs_of_another_process_which_stays_their_one_owner() {
    on_a_file(|file| async move {
        let _owner = start_owner(&file);
        let client = Client::open(&file.path)?;
        assert!(client.has_owner().await?);
        assert_error(file.open(workflows()), ErrorKind::Locked, &[]);

        client.start_json("add", None, "a", &(u128::MAX - 5).to_string()).await?;
        let run = client.start(ADD, "a", u128::MAX - 5).await?;
        client.signal_json("a", "next", "\"five\"").await?;
        assert_error(run.result().await, ErrorKind::Payload, &["run `a` has stopped"]);
        client.resume("a").await?;
        assert_error(run.result().await, ErrorKind::Payload, &["signal `next`"]);
        assert!(client.info("a").await?.unwrap().can_skip_signal);
        client.skip_signal("a").await?;
        run.signal("next", 5).await?;
        run.signal("next", 0).await?;
        assert_eq!(run.result().await?, Ok(u128::MAX));
        assert_error(run.signal("next", 1).await, ErrorKind::Finished, &["run `a`"]);

        let (cancelled, _) = (client.start(ADD, "b", 0).await?, client.start(ADD, "c", 0).await?);
        client.cancel("b").await?;
        assert!(cancelled.result().await?.unwrap_err().is_interrupted_only());
        assert_error(client.delete("c").await, ErrorKind::Unfinished, &["run `c`"]);
        client.kill("c").await?;
        assert_eq!(state(&client, "c").await?, RunState::Died);
        client.delete("c").await?;
        assert_eq!(client.delete_finished(ms(0)).await?, 2);
        assert_eq!(file.number("SELECT count(*) FROM requests"), 0);
        Ok(())
    });
}

#[test]
fn a_request_that_cannot_be_honoured_is_refused_by_name() {
    on_a_file(|file| async move {
        let _engine = file.open(workflows())?;
        let client = Client::open(&file.path)?;
        client.start_json("add", None, "a", "1").await?;
        for (workflow, version, id, input, kind) in [
            ("add", None, "a", "2", ErrorKind::IdReused),
            ("outer", None, "a", "null", ErrorKind::IdReused),
            ("add", None, "b", "{", ErrorKind::Payload),
            ("add", None, "b", "\"one\"", ErrorKind::Payload),
            ("add", Some(3), "b", "1", ErrorKind::UnknownWorkflow),
            ("sub", None, "b", "1", ErrorKind::UnknownWorkflow),
            ("add", None, "", "1", ErrorKind::InvalidArgument),
        ] {
            assert_error(client.start_json(workflow, version, id, input).await, kind, &[]);
        }
        assert_error(
            client.signal_json("a", "next", "one").await,
            ErrorKind::Payload,
            &["not JSON"],
        );
        for result in [client.cancel("b").await, client.kill("b").await, client.resume("b").await] {
            assert_error(result, ErrorKind::UnknownRun, &["run `b`"]);
        }
        assert_eq!(client.runs().await?.len(), 1);
        Ok(())
    });
}

#[test]
fn with_no_owner_requests_wait_in_the_file() {
    on_a_file(|file| async move {
        drop(file.open(workflows())?);
        let client = Client::open(&file.path)?;
        assert!(!client.has_owner().await?);
        client.start_json("add", None, "a", "1").await?;
        let info = client.info("a").await?.unwrap();
        assert_eq!((info.state, info.version), (RunState::Queued, 2));
        for value in ["2", "0"] {
            client.signal_json("a", "next", value).await?;
        }
        let _engine = file.open(workflows())?;
        assert_eq!(client.get(ADD, "a").await?.unwrap().result().await?, Ok(3));
        Ok(())
    });
}

#[test]
fn each_signal_counts_once_while_owners_are_killed_and_replaced() {
    on_a_file(|file| async move {
        let mut owner = Some(start_owner(&file));
        let client = Client::open(&file.path)?;
        let run = client.start(ADD, "a", 0).await?;
        for round in 0..10 {
            let sender = run.clone();
            let sending = fibrant::fork(async move {
                try_join_all((0..4).map(|_| async {
                    sender.signal("next", 1).await?;
                    sender.signal("next", 1).await
                }))
                .await
            });
            // Wherever that finds them.
            fibrant::sleep(ms(4 * round)).await;
            drop(owner.take());
            owner = Some(start_owner(&file));
            sending.join().await?;
        }
        run.signal("next", 0).await?;
        assert_eq!(run.result().await?, Ok(80));
        drop(owner);
        Ok(())
    });
}

#[test]
fn a_caller_of_a_stopped_run_gives_its_error_to_a_client() {
    on_a_file(|file| async move {
        let engine = file.open(workflows())?;
        let (client, adds) = (Client::open(&file.path)?, RunFilter::new().workflow("add"));
        let run = client.start(OUTER, "a", ()).await?;
        while client.list(&adds).await?.is_empty() {}
        client.signal_json(&engine.runs().await?[1].id, "next", "[]").await?;
        assert_error(run.result().await, ErrorKind::Payload, &["run `call-"]);
        Ok(())
    });
}

#[test]
fn runs_are_filtered_and_paged() {
    on_a_file(|file| async move {
        let engine = file.open(workflows())?;
        for (index, signal) in ["0", "1", "0", "null", "0"].into_iter().enumerate() {
            let run = engine.start(ADD, &index.to_string(), 0).await?;
            run.signal("next", serde_json::from_str::<serde_json::Value>(signal).unwrap()).await?;
            if signal != "1" {
                _ = run.result().await;
            }
        }
        let client = Client::open(&file.path)?;
        let (all, done) = (RunFilter::new, || RunFilter::new().state(RunState::Succeeded));
        for (filter, ids) in [
            (all(), "01234"),
            (all().workflow("outer"), ""),
            (all().workflow("add").limit(2), "01"),
            (done().after("0").limit(1), "2"),
            (done().newest_first().after("4"), "20"),
            (all().state(RunState::Running), "1"),
            (done().state(RunState::Stopped), "0234"),
        ] {
            let listed: String =
                client.list(&filter).await?.into_iter().map(|run| run.id).collect();
            assert_eq!(listed, ids, "{filter:?}");
        }
        assert_error(client.list(&all().after("9")).await, ErrorKind::UnknownRun, &["run `9`"]);
        Ok(())
    });
}

#[test]
fn a_timeline_has_the_times_of_steps_timers_calls_and_signals() {
    use ActivityKind::{Call, End, Resume, Signal, SkippedSignal, Start, Step, Timer};
    on_a_file(|file| async move {
        let engine = file.open(workflows())?;
        let (client, run) = (Client::open(&file.path)?, engine.start(OUTER, "a", ()).await?);
        while engine.steps("a").await?.is_empty() {}
        let callee = engine.get(ADD, &engine.runs().await?[1].id).await?.unwrap();
        while client.timeline(callee.id()).await?.len() < 3 {}
        callee.signal("next", "bad").await?;
        assert!(callee.result().await.is_err());
        engine.skip_signal(callee.id()).await?;
        callee.signal("next", 0).await?;
        assert_eq!(run.result().await?, Ok(0));

        let [start, timer, call, end] = client.timeline("a").await?.try_into().unwrap();
        assert_eq!([start.kind, timer.kind, call.kind, end.kind], [Start, Timer, Call, End]);
        assert_eq!(
            (timer.started_at, timer.due_at),
            (start.started_at, Some(start.started_at + ms(1)))
        );
        assert!(timer.due_at <= timer.finished_at && timer.finished_at == Some(call.started_at));
        assert_eq!((&*call.name, call.callee.as_deref()), ("add", Some(callee.id())));
        assert_eq!((end.state, end.value.as_deref()), (Some(StepState::Succeeded), Some("0")));
        assert_eq!(end.finished_at, engine.info("a").await?.unwrap().finished_at);

        let timeline = client.timeline(callee.id()).await?;
        let kinds: Vec<_> = timeline.iter().map(|activity| activity.kind).collect();
        assert_eq!(kinds, [Start, Step, Timer, SkippedSignal, Resume, Signal, End]);
        assert_eq!(
            (timeline[2].finished_at, timeline[3].value.as_deref()),
            (None, Some("\"bad\""))
        );
        Ok(())
    });
}

/// The names and contents of all that is in the file's folder.
fn folder(file: &File) -> Vec<(std::path::PathBuf, Vec<u8>)> {
    let paths =
        std::fs::read_dir(file.path.parent().unwrap()).unwrap().map(|it| it.unwrap().path());
    let mut all: Vec<_> = paths.map(|path| (path.clone(), std::fs::read(path).unwrap())).collect();
    all.sort();
    all
}

#[test]
fn a_missing_foreign_or_damaged_file_is_refused_and_neither_created_nor_changed() {
    on_a_file(|file| async move {
        let is_refused = |kind, phrase| {
            let before = folder(&file);
            assert_error(Client::open(&file.path), kind, &["cannot open", "runs.db", phrase]);
            assert!(folder(&file) == before, "the folder was changed");
        };
        is_refused(ErrorKind::NotFound, "no such file");
        for (text, phrase) in
            [("", "empty"), ("x", "not a SQLite"), ("a shopping list", "not a SQLite")]
        {
            std::fs::write(&file.path, text).unwrap();
            is_refused(ErrorKind::Foreign, phrase);
        }
        std::fs::remove_file(&file.path).unwrap();
        file.sql("PRAGMA journal_mode = WAL; CREATE TABLE runs (name TEXT)");
        is_refused(ErrorKind::Foreign, "another program");

        crate::fixture::copy_fixture(2, &file);
        let mut bytes = std::fs::read(&file.path).unwrap();
        file.sql("PRAGMA user_version = 3");
        is_refused(ErrorKind::NewerFormat, "format 3");
        let last_page = bytes.len() - 4096;
        bytes[last_page..].fill(0xff);
        std::fs::write(&file.path, bytes).unwrap();
        is_refused(ErrorKind::Damaged, "damaged");
        Ok(())
    });
}

#[test]
fn a_client_reads_a_file_of_format_1_and_does_not_migrate_it() {
    on_a_file(|file| async move {
        crate::fixture::copy_fixture(1, &file);
        let (before, client) = (folder(&file), Client::open(&file.path)?);
        let run = client.list(&RunFilter::new().state(RunState::Running)).await?.remove(0);
        assert!(client.timeline(&run.id).await?.len() > 1);
        assert_error(client.kill(&run.id).await, ErrorKind::InvalidArgument, &["format 1"]);
        drop(client);
        assert!(folder(&file) == before, "the folder was changed");

        let client = Client::open(&file.path)?;
        client.runs().await?;
        let _engine = file.open(Workflows::new().on_stopped(|_| {}))?;
        assert_eq!(state(&client, &run.id).await?, RunState::Stopped);
        client.kill(&run.id).await
    });
}
