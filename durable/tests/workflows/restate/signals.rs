//! Many signals at once, and signals against the end of a run.

use std::thread;
use std::time::Duration;

use fibrant_durable::{Durable, Workflow, Workflows};

use super::client::{Server, eventually};
use super::fixture::programs;
use super::{Service, alone, wait};
use crate::conformance::fresh_id;
use crate::support::{World, ms};

/// Takes this many signals.
const COLLECT: Workflow<u32, Vec<u32>, String> = Workflow::new("collect", 1);
/// Takes signals until there is a pause of this many milliseconds, and counts them.
const COUNT: Workflow<u64, u32, String> = Workflow::new("count", 1);

fn service(world: &World) -> Service {
    let [for_collect, for_count] = [(); 2].map(|()| world.clone());
    let workflows = Workflows::new()
        .add(COLLECT, move |durable, count| collect(for_collect.clone(), durable, count))
        .add(COUNT, move |durable, pause| count(for_count.clone(), durable, ms(pause)));
    Service::new(workflows, |it| it)
}

async fn collect(world: World, durable: Durable, count: u32) -> Result<Vec<u32>, String> {
    world.step(&durable, "begun").await?;
    let mut items = Vec::new();
    for _ in 0..count {
        items.push(durable.signal::<_, String>("item").await?);
    }
    Ok(items)
}

async fn count(world: World, durable: Durable, pause: Duration) -> Result<u32, String> {
    world.step(&durable, "begun").await?;
    let mut count = durable.signal::<u32, String>("item").await?;
    while let Some(item) = durable.signal::<u32, String>("item").timeout(pause).await? {
        count += item;
    }
    Ok(count)
}

/// Starts a run, and waits until it has begun.
fn begin(server: Server, world: &World, workflow: &str, id: &str, input: u32) -> String {
    let before = world.count("begun");
    let invocation = server.start(workflow, id, &input);
    wait(world.until(|lines| lines.len() > before));
    invocation
}

/// Of the run and of all that was invoked to signal it.
fn entries(server: Server, id: &str) -> u64 {
    let all = format!("SELECT id FROM sys_invocation WHERE target_service_key = '{id}'");
    let sql = format!("SELECT count(*) AS entries FROM sys_journal WHERE id IN ({all})");
    server.query(&sql)[0]["entries"].as_u64().unwrap()
}

/// Each sender sends two, whose order must hold.
fn send_at_once(server: Server, id: &str, senders: u32) {
    thread::scope(|scope| {
        for sender in 0..senders {
            let send = move |item| server.signal("collect", id, "item", item);
            scope.spawn(move || [2 * sender, 2 * sender + 1].map(send));
        }
    });
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn signals_that_are_sent_at_once_all_arrive_and_write_a_bounded_number_of_entries_each() {
    const SIGNALS: u32 = 100;
    alone(|| {
        let world = World::default();
        let service = service(&world);
        for has_begun in [true, false] {
            let (server, id) = (service.server, fresh_id());
            if has_begun {
                begin(server, &world, "collect", &id, SIGNALS);
            }
            send_at_once(server, &id, SIGNALS / 2);
            server.start("collect", &id, &SIGNALS);
            let items = server.result::<Vec<u32>, String>("collect", &id).unwrap();
            let place = |item| items.iter().position(|it| *it == item).unwrap();
            assert!((0..SIGNALS).step_by(2).all(|item| place(item) < place(item + 1)), "{items:?}");
            // A sender that tries one promise after another writes about 100.
            let each = entries(server, &id) / u64::from(SIGNALS);
            assert!((5..40).contains(&each), "{each} entries for each signal");
        }
    });
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_signal_is_either_taken_or_refused_as_its_run_ends() {
    alone(|| {
        let world = World::default();
        let service = service(&world);
        let server = service.server;
        let ids: Vec<_> = (0..24).map(|_| fresh_id()).collect();
        ids.iter().for_each(|id| drop(begin(server, &world, "count", id, 30)));
        // Each waits longer before its next signal, until the run has ended.
        let send_until_refused = |id: &String| {
            let pauses = (0..50).map(|index| thread::sleep(ms(3 * index)));
            let statuses = pauses.map(|()| server.try_signal("count", id, "item", 1).0);
            let mut statuses = statuses.enumerate();
            let (accepted, refusal) = statuses.find(|(_, status)| *status != 200).unwrap();
            assert_eq!(refusal, 410);
            assert_eq!(server.result::<usize, String>("count", id), Ok(accepted));
        };
        for ids in ids.chunks(4) {
            thread::scope(|scope| {
                ids.iter().for_each(|id| _ = scope.spawn(|| send_until_refused(id)))
            });
        }
    });
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_signal_that_overlaps_the_beginning_of_a_short_run_is_taken_or_refused() {
    const BRIEF: Workflow<u64, bool, String> = Workflow::new("brief", 1);
    alone(|| {
        let workflows = Workflows::new().add(BRIEF, |durable, limit| {
            durable.signal::<u32, _>("item").timeout(ms(limit)).map(|item| item.is_some())
        });
        let service = Service::new(workflows, |it| it);
        for round in 0..24 {
            let (server, id) = (service.server, fresh_id());
            server.start("brief", &id, &(1 + round % 12));
            let (status, _) = server.try_signal("brief", &id, "item", 1);
            let has_taken = server.result::<bool, String>("brief", &id).unwrap();
            assert_eq!(status, if has_taken { 200 } else { 410 }, "round {round}");
        }
    });
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_killed_run_refuses_a_signal_and_a_paused_one_keeps_it() {
    alone(|| {
        let (world, [killed, paused]) = (World::default(), [(); 2].map(|()| fresh_id()));
        let service = service(&world);
        let server = service.server;
        server.control(&begin(server, &world, "collect", &killed, 1), "kill");
        assert_eq!(server.attach("collect", &killed).1["message"], "killed");
        let (status, answer) = server.try_signal("collect", &killed, "item", 1);
        assert!(status == 410 && answer.to_string().contains("has finished"), "{answer}");

        let invocation = begin(server, &world, "collect", &paused, 1);
        server.control(&invocation, "pause");
        server.await_column(&invocation, "status", "paused");
        server.signal("collect", &paused, "item", 7);
        server.control(&invocation, "resume");
        assert_eq!(server.result::<Vec<u32>, String>("collect", &paused), Ok(vec![7]));
    });
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_timeout_of_zero_takes_a_kept_signal() {
    alone(|| {
        let (service, id) =
            (Service::new(programs::workflows(&World::default()), |it| it), fresh_id());
        let server = service.server;
        server.signal("drain", &id, "item", 1);
        let invocation = server.start("drain", &id, &());
        eventually(|| server.commands(&invocation).contains(&"GetPromise".into()).then_some(()));
        for (name, value) in [("item", 2), ("item", 3), ("close", 0)] {
            server.signal("drain", &id, name, value);
        }
        assert_eq!(server.result::<Vec<u32>, String>("drain", &id), Ok(vec![0, 1, 2, 3]));
    });
}
