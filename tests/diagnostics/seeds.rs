//! What a seed decides, and that it decides it the same way each time.

use std::collections::HashSet;
use std::sync::Arc;
use std::thread;

use fibrant::select::select;
use fibrant::sync::Mutex;
use fibrant::testing::TestRuntime;
use fibrant::{Dump, Effect, Schedule, Task, channel, now, sleep, yield_now};

use crate::inspect::block;
use crate::support::{HOUR, Log, MILLI, SECOND, watchdog};

/// The different transcripts that seeds give. Each seed must give its own one twice.
fn transcripts(seeds: u64, program: fn(Log) -> Effect<()>) -> HashSet<Vec<String>> {
    let run = move |seed| {
        let log = Log::default();
        TestRuntime::new(seed).job_patience(HOUR).block_on(program(log.clone())).unwrap();
        log.take()
    };
    watchdog(move || {
        let first: Vec<_> = (0..seeds).map(run).collect();
        // Another thread and another order show up any state that a run leaves behind.
        for seed in (0..seeds).rev() {
            assert_eq!(run(seed), first[seed as usize], "seed {seed}");
            assert_eq!(thread::spawn(move || run(seed)).join().unwrap(), first[seed as usize]);
        }
        first.into_iter().collect()
    })
}

#[test]
fn a_seed_chooses_at_every_scheduling_point() {
    let orders = transcripts(100, |log| {
        let writers = Effect::for_each_par(["a", "b"], move |name| {
            log.note(name).zip(log.note_later(name)).zip(log.note_later(name))
        });
        writers.map(drop)
    });
    assert_eq!(orders.len(), 20, "there are 20 ways to interleave three steps with three");
}

#[test]
fn a_seed_orders_timers_that_are_due_together() {
    let orders = transcripts(40, |log| {
        Effect::for_each_par(["a", "b", "c"], move |name| log.note(name).delay(SECOND)).map(drop)
    });
    assert_eq!(orders.len(), 6);
}

#[test]
fn jitter_is_drawn_from_the_seed() {
    let timings = transcripts(10, |log| {
        let note = Task::new(move || log.note(format!("{:?}", now())));
        note.repeat(Schedule::spaced(SECOND).jittered().max_attempts(4))
    });
    assert_eq!(timings.len(), 10);
}

#[test]
fn select_fairness_is_drawn_from_the_seed() {
    let picks = transcripts(60, |log| {
        block(async move {
            let ((to_left, left), (to_right, right)) = (channel::unbounded(), channel::unbounded());
            for _ in 0..3 {
                to_left.try_send("left").unwrap();
                to_right.try_send("right").unwrap();
                log.push(format!("{:?}", select((left.recv(), right.recv())).await));
            }
        })
    });
    assert_eq!(picks.len(), 8);
}

#[test]
fn the_same_seed_replays_a_whole_program_with_its_dumps() {
    let runs = transcripts(8, |log| {
        let (lock, (sender, receiver)) = (Arc::new(Mutex::new(())), channel::bounded(1));
        let workers = Effect::for_each_par(0..6, move |worker| {
            let (log, lock) = (log.clone(), Arc::clone(&lock));
            let (sender, receiver) = (sender.clone(), receiver.clone());
            async move {
                let guard = lock.lock().await;
                let Ok(job) = Effect::<_>::blocking(move |_| Ok(worker)).await;
                log.push(Dump::current().to_graphviz());
                drop(guard);
                let Ok(_) = block(sleep(MILLI)).race(block(yield_now())).await;
                sender.send(job).await.unwrap();
                let Ok(item) =
                    receiver.recv_effect::<std::convert::Infallible>().timeout(HOUR).await;
                log.push(format!("{worker} got {item:?} at {:?}", now()));
                Ok(())
            }
        });
        workers.map(drop)
    });
    assert_eq!(runs.len(), 8);
}
