//! Steps that kill the process.

use fibrant::{Effect, Runtime, Schedule, Task, sleep};
use fibrant_durable::{Client, Durable, Error, ErrorKind, RunState, Workflow, Workflows};

use crate::support::child::{self, Child};
use crate::support::{DAY, File, World, assert_error, ms, on_a_file};

/// Takes what it is to do.
const FLOW: Workflow<String, (), String> = Workflow::new("flow", 1);

fn die(durable: &Durable, after: u64) -> Effect<(), String> {
    durable.step("fatal", async move {
        if after > 0 {
            sleep(ms(after)).await;
        }
        std::process::exit(70)
    })
}

fn flow(world: &World, durable: Durable, role: String) -> Effect<(), String> {
    let say = |line: &'static str| durable.step(line, Effect::sync(move || println!("{line}")));
    match &*role {
        "fatal" => say("book").zip(die(&durable, 20)).map(drop).on_interrupt(say("undo").or_die()),
        "wide" => {
            let steps =
                (0..40).map(|index| if index == 25 { die(&durable, 0) } else { say("quick") });
            Effect::for_each_par(steps.collect::<Vec<_>>(), |step| step).map(drop)
        }
        "retried" => {
            let attempt = move || die(&durable, 20).timeout_fail(DAY, String::new);
            Task::new(attempt).retry(Schedule::fixed(ms(0)))
        }
        // It is in flight at every crash.
        "bystander" => durable.step("long", world.held("long")),
        _ => unreachable!(),
    }
}

/// Starts a run for each role that it is given, and ends once each has finished or stopped.
#[test]
#[ignore = "the process that another test starts"]
fn service() {
    let Some(arguments) = child::arguments() else { return };
    let (world, runtime) = (World::default(), Runtime::builder().workers(2).build().unwrap());
    let outside = world.clone();
    let workflows = Workflows::new().add(FLOW, move |durable, role| flow(&outside, durable, role));
    let engine = workflows.on_stopped(|_| {}).open(&arguments[0], runtime.handle()).unwrap();
    let serve = async move {
        let ids: Vec<_> = (0..arguments.len() - 1).map(|index| index.to_string()).collect();
        let starts =
            ids.iter().zip(&arguments[1..]).map(|(id, role)| engine.start(FLOW, id, role.clone()));
        let runs = futures_util::future::try_join_all(starts).await?;
        for is_bystander in [false, true] {
            for (run, role) in runs.iter().zip(&arguments[1..]) {
                if (role == "bystander") == is_bystander {
                    _ = run.result().await;
                }
            }
            world.note("long may end");
        }
        engine.close().await;
        println!("served");
        Ok::<_, Error>(())
    };
    runtime.block_on(serve).unwrap();
}

/// Starts the service again and again until it stays up. Gives how often, and all its lines.
fn restart(file: &File, roles: &[&str]) -> (usize, Vec<String>) {
    let path = file.argument();
    let arguments: Vec<_> = [&*path].iter().chain(roles).map(|it| it.to_string()).collect();
    let mut log = Vec::new();
    for starts in 1..=20 {
        log.extend(Child::start("crashes::service", &arguments).lines());
        if log.iter().any(|line| line == "served") {
            return (starts, log);
        } else if roles == ["retried"] {
            // As under a supervisor that backs off for longer than the timeout.
            crate::fixture::backdate_by(&rusqlite::Connection::open(&file.path).unwrap(), 2);
        }
    }
    panic!("the service died at twenty starts");
}

async fn stopped(client: &Client) -> Result<Vec<String>, Error> {
    let mut runs = client.runs().await?;
    runs.retain(|run| run.state != RunState::Succeeded);
    assert!(runs.iter().all(|run| run.error.as_ref().unwrap().kind() == ErrorKind::Crashed));
    Ok(runs.into_iter().map(|run| run.id).collect())
}

#[test]
fn a_step_that_kills_the_process_is_stopped_within_twenty_starts_and_those_beside_it_are_not() {
    on_a_file(|file| async move {
        let mut roles = ["bystander"; 12];
        roles[5] = "fatal";
        restart(&file, &roles);
        let client = Client::open(&file.path)?;
        assert_eq!(stopped(&client).await?, ["5"]);
        let run = client.get(FLOW, "5").await?.unwrap();
        assert_error(run.result().await, ErrorKind::Crashed, &["run `5`", "step `fatal`"]);
        assert_eq!(restart(&file, &roles).0, 1);

        // The compensation runs, and the step does not.
        run.cancel().await?;
        let (starts, log) = restart(&file, &roles);
        assert!(starts == 1 && log.contains(&"undo".to_owned()), "{log:?}");
        assert!(run.result().await?.unwrap_err().is_interrupted_only());
        Ok(())
    });
}

#[test]
fn two_such_steps_are_both_stopped_and_one_that_is_resumed_is_run_again() {
    on_a_file(|file| async move {
        restart(&file, &["fatal", "fatal"]);
        let client = Client::open(&file.path)?;
        assert_eq!(stopped(&client).await?, ["0", "1"]);
        client.resume("1").await?;
        assert!(restart(&file, &["fatal", "fatal"]).0 > 1);
        Ok(())
    });
}

#[test]
fn such_a_step_is_stopped_among_many_quick_ones_of_its_own_run_or_under_a_timeout_and_a_retry() {
    for role in ["wide", "retried"] {
        on_a_file(move |file| async move {
            restart(&file, &[role]);
            assert_eq!(stopped(&Client::open(&file.path)?).await?, ["0"]);
            Ok(())
        });
    }
}

const STAIRS: Workflow<(), (), String> = Workflow::new("stairs", 1);

/// Each of its steps kills the process once, and only the first step of a process gets through.
#[test]
#[ignore = "the process that another test starts"]
fn climber() {
    let Some(arguments) = child::arguments() else { return };
    let (world, runtime) = (World::default(), Runtime::builder().workers(1).build().unwrap());
    let workflows = Workflows::new().add(STAIRS, move |durable, ()| {
        let world = world.clone();
        async move {
            for _ in 0..25 {
                let world = world.clone();
                let step = move || match world.lines().len() {
                    0 => world.note("up"),
                    _ => std::process::exit(70),
                };
                durable.step("climb", Effect::<_, String>::sync(step)).await?;
            }
            Ok(())
        }
    });
    let engine = workflows.open(&arguments[0], runtime.handle()).unwrap();
    let result =
        runtime.block_on(async move { engine.start(STAIRS, "a", ()).await?.result().await });
    println!("ended with {result:?}");
}

#[test]
fn a_run_that_makes_progress_between_crashes_is_not_stopped() {
    on_a_file(|file| async move {
        let path = [file.argument()];
        let lines = (0..25).flat_map(|_| Child::start("crashes::climber", &path).lines());
        let ends: Vec<_> = lines.filter(|line| line.starts_with("ended")).collect();
        assert_eq!(ends, ["ended with Ok(Ok(()))"]);
        Ok(())
    });
}

#[test]
fn a_close_or_a_drop_under_a_step_is_no_crash() {
    on_a_file(|file| async move {
        for round in 0..24 {
            let world = World::default();
            let outside = world.clone();
            let engine =
                file.open(Workflows::new().add(FLOW, move |it, role| flow(&outside, it, role)))?;
            let run = engine.start(FLOW, "a", "bystander".to_owned()).await?;
            let begun = std::pin::pin!(world.wait("long"));
            let first = futures_util::future::select(begun, Box::pin(run.result())).await;
            assert!(matches!(first, futures_util::future::Either::Left(_)), "it has stopped");
            drop(first);
            if round < 12 {
                engine.close().await;
            }
        }
        Ok(())
    });
}
