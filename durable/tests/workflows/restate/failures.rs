//! Killing the service, and killing a node of the server.

use std::net::TcpListener;
use std::process::Command;

use fibrant::Runtime;
use fibrant_durable::Workflow;

use super::client::{Server, eventually, request, setting};
use super::{Service, alone, wait};
use crate::conformance::fresh_id;
use crate::support::World;
use crate::support::child::{self, Child};
use crate::support::programs::{self, mix};

const KILLS: u64 = 25;

#[test]
#[ignore = "the process that another test starts and kills"]
fn victim() {
    let Some(arguments) = child::arguments() else { return };
    let runtime = Runtime::builder().workers(2).enable_tokio().build().unwrap();
    let life: u64 = arguments[1].parse().unwrap();
    let workflows = programs::workflows(life << 32, i64::MAX, |line| println!("{line}"));
    let listener = TcpListener::bind(format!("127.0.0.1:{}", arguments[0])).unwrap();
    println!("port {}", listener.local_addr().unwrap().port());
    let Err(cause) = runtime.block_on(workflows.on_restate(runtime.handle()).serve(listener));
    panic!("{cause}");
}

fn start(server: Server, seed: u64) -> (String, String) {
    let id = fresh_id();
    let invocation =
        server.start("random", &id, &(&id, programs::seed(seed, seed.is_multiple_of(2)), 3));
    (id, invocation)
}

fn assert_ends(server: Server, id: &str) {
    // A request that was passed to a node as it died fails, and says nothing of the run.
    let status = eventually(|| Some(server.attach("random", id).0).filter(|status| *status != 500));
    assert!([200, 409, 422].contains(&status), "{id}: {status}");
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn kills_of_the_service_repeat_no_journaled_step_and_lose_no_compensation() {
    alone(|| {
        let (server, mut log, mut port, mut runs) =
            (Server::from_environment(), Vec::new(), 0, Vec::new());
        for life in 0..=KILLS {
            let mut child =
                Child::start("restate::failures::victim", &[port.to_string(), life.to_string()]);
            assert!(child.read_until(&mut log, |line| line.starts_with("port ")));
            if port == 0 {
                port = log.last().unwrap()["port ".len()..].parse().unwrap();
                server.register(port);
            }
            if life == KILLS {
                // Read meanwhile, or the child would block once its pipe is full.
                let reader = child.read_in_background();
                runs.iter().for_each(|(id, _): &(String, String)| assert_ends(server, id));
                drop(child);
                log.extend(reader.join().unwrap());
                break;
            }
            if life % 4 == 3 {
                server.control(&runs.last().unwrap().1, "cancel");
            }
            // Each has a step at least, so that many lines will come.
            runs.extend((0..2).map(|index| start(server, 2 * life + index)));
            let mut left = 1 + mix(life, 0) % 2;
            assert!(child.read_until(&mut log, |line| {
                left -= u64::from(line.starts_with("ran "));
                left == 0
            }));
            child.kill(&mut log);
        }
        assert!(log.iter().filter(|line| line.contains("/undo ")).count() > 10);
        programs::check(&log);
    });
}

#[test]
#[ignore = "needs three Restate nodes: run .ci/restate"]
fn a_cluster_that_loses_a_node_finishes_every_run() {
    const HELD: Workflow<(), (), String> = Workflow::new("held", 1);
    alone(|| {
        let world = World::default();
        let (log, outside) = (world.clone(), world.clone());
        let workflows = programs::workflows(0, i64::MAX, move |line| log.note(line));
        let workflows = workflows.add(HELD, move |durable, ()| {
            let during = durable.step("during", outside.held("during"));
            outside
                .step(&durable, "before")
                .zip(during)
                .zip(outside.step(&durable, "after"))
                .map(drop)
        });
        let (service, held) = (Service::new(workflows, |it| it), fresh_id());
        let server = service.server;
        server.start("held", &held, &());
        wait(world.wait("during"));
        let runs: Vec<_> = (0..20).map(|seed| start(server, seed)).collect();

        let victim = setting("FIBRANT_RESTATE_VICTIM_PID");
        assert!(Command::new("kill").args(["-9", &victim]).status().unwrap().success());
        let port = setting("FIBRANT_RESTATE_VICTIM_PORT").parse().unwrap();
        eventually(|| request(port, "GET /health", "").err());
        world.note("during may end");

        runs.iter().for_each(|(id, _)| assert_ends(server, id));
        assert_eq!(server.result::<(), String>("held", &held), Ok(()));
        assert_eq!((world.count("before"), world.count("after")), (1, 1));
        programs::check(&world.lines());
    });
}
