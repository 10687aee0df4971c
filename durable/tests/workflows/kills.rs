//! `kill -9` at random moments.

use std::collections::HashSet;

use fibrant::Runtime;
use fibrant_durable::{Error, ErrorKind, StepState, Workflows};

use crate::support::child::{self, Child};
use crate::support::programs::{self, RANDOM, mix};
use crate::support::{File, watchdog};

const KILLS: u64 = 200;
const RUNS: u64 = 6;

#[test]
#[ignore = "the process that another test starts and kills"]
fn victim() {
    let Some(arguments) = child::arguments() else { return };
    let [round, life] = [1, 2].map(|index| arguments[index].parse::<u64>().unwrap());
    let runtime = Runtime::builder().workers(2).build().unwrap();
    let workflows = programs::workflows(life << 32, i64::MAX, |line| println!("{line}"));
    println!("opening");
    let engine = workflows.open(&arguments[0], runtime.handle()).unwrap();
    let work = async move {
        let mut runs = Vec::new();
        for index in 0..RUNS {
            let id = format!("r{index}");
            runs.push(
                engine
                    .start(
                        RANDOM,
                        &id,
                        (id.clone(), programs::seed(round * RUNS + index, index % 2 == 0), 3),
                    )
                    .await?,
            );
        }
        let chosen = &runs[(mix(life, 1) % RUNS) as usize];
        match mix(life, 2) % 6 {
            0 => chosen.cancel().await,
            _ => chosen.signal("poke", life).await,
        }
        .or_else(|error| if error.kind() == ErrorKind::Finished { Ok(()) } else { Err(error) })?;
        for run in runs {
            let exit = run.result().await?;
            assert!(exit.err().is_none_or(|cause| cause.defect().is_none()));
        }
        println!("finished");
        Ok::<_, Error>(())
    };
    runtime.block_on(work).unwrap();
}

#[test]
fn two_hundred_kills_repeat_no_journaled_step_and_journal_each_compensation_once() {
    watchdog(|| {
        let runtime = Runtime::builder().workers(1).build().unwrap();
        let (mut kills, mut life, mut round, mut undone, mut repeated) = (0, 0, 0, 0, 0);
        // A round takes more or fewer kills, as the disk is slow or fast.
        while kills < KILLS || undone < 20 || repeated < 50 {
            let (file, mut log) = (File::new(runtime.handle()), Vec::new());
            round += 1;
            loop {
                life += 1;
                let arguments =
                    [file.path.display().to_string(), round.to_string(), life.to_string()];
                let mut child = Child::start("kills::victim", &arguments);
                // The first of these lines comes before the file is opened, so recovery is killed too.
                let mut left = 1 + mix(life, 0) % 14;
                let is_alive = child.read_until(&mut log, |line| {
                    left -= u64::from(line == "opening" || line.starts_with("ran "));
                    left == 0 || line == "finished"
                });
                assert!(is_alive, "life {life} failed: {log:#?}");
                if left > 0 {
                    break;
                }
                (0..mix(life, 3) % 20_000).for_each(|_| std::hint::spin_loop());
                child.kill(&mut log);
                kills += 1;
            }
            programs::check(&log);
            undone += check_journals(&file, &log);
            let ran: Vec<_> = log.iter().filter(|line| line.starts_with("ran ")).collect();
            repeated += ran.len() - ran.iter().collect::<HashSet<_>>().len();
        }
    });
}

/// Compares the journals with what the workflows saw, and counts the compensations.
fn check_journals(file: &File, log: &[String]) -> usize {
    let (engine, log) = (file.open(Workflows::new()).unwrap(), log.to_vec());
    let check = async move {
        let mut places = HashSet::new();
        for run in engine.runs().await? {
            assert!(run.state.is_finished(), "{run:?}");
            for step in engine.steps(&run.id).await? {
                assert_ne!(step.state, StepState::Started, "{step:?}");
                let Some((place, _)) = step.name.split_once('#') else { continue };
                assert!(places.insert(place.to_owned()), "{place} was journaled twice");
                let saw = step.result.map(|json| format!("saw {place} {}", json.trim_matches('"')));
                assert!(saw.is_none_or(|saw| log.contains(&saw)), "{place} has another result");
            }
        }
        let count = |suffix| places.iter().filter(|place| place.ends_with(suffix)).count();
        assert_eq!(count("/book"), count("/undo"));
        Ok::<_, Error>(count("/undo"))
    };
    file.runtime.block_on(check).unwrap()
}
