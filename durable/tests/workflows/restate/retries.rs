//! What happens when the server tries a run again.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use fibrant::{Cause, Effect};
use fibrant_durable::{Workflow, Workflows};

use super::client::Server;
use super::fixture::programs;
use super::{Service, alone, wait};
use crate::conformance::fresh_id;
use crate::support::{World, ms};

const FLOW: Workflow<(), (), String> = Workflow::new("flow", 1);

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_run_finishes_though_its_connection_is_lost_after_an_output_that_has_no_order() {
    alone(|| {
        let (service, proxy) = Service::behind_a_proxy(programs::workflows(&World::default()));
        let [value, error, defect] = ["value", "error", "defect"].map(|ending| {
            let id = fresh_id();
            service.server.start("unordered", &id, &ending);
            service.server.result::<HashMap<u32, u32>, HashSet<u32>>("unordered", &id)
        });
        assert_eq!(value, Ok((0..20).map(|key| (key, 2 * key)).collect()));
        assert_eq!(error, Err(Cause::fail((0..20).collect())));
        assert!(defect.unwrap_err().defect().is_some());
        assert_eq!(proxy.recordings().len(), 3, "each is tried once more");
    });
}

/// Work that cannot be interrupted, and that takes as long as several of the server's retries.
fn slow(world: &World, then: impl FnOnce() + Send + 'static) -> Effect<(), String> {
    let world = world.clone();
    Effect::blocking(move |_| {
        world.note("slow begins");
        std::thread::sleep(ms(600));
        then();
        world.note("slow ends");
        Ok(())
    })
}

/// Panics the first time, once the slow step is running.
fn beside_a_panic(world: &World, then: impl Fn() + Clone + Send + Sync + 'static) -> Workflows {
    let (world, tries) = (world.clone(), Arc::new(AtomicU32::new(0)));
    Workflows::new().add(FLOW, move |durable, ()| {
        let (outside, tries) = (world.clone(), Arc::clone(&tries));
        let broken = durable.step("broken", async move {
            outside.wait("slow begins").await;
            assert!(tries.fetch_add(1, SeqCst) > 0, "this step is meant to panic");
            Ok(())
        });
        durable.step("slow", slow(&world, then.clone())).zip_par(broken).map(drop)
    })
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_blocking_step_whose_sibling_panics_ends_before_the_server_hears_and_keeps_its_value() {
    alone(|| {
        let (world, id) = (World::default(), fresh_id());
        let sql =
            format!("SELECT last_failure FROM sys_invocation WHERE target_service_key = '{id}'");
        let log = world.clone();
        // Another copy of the program could be given the retry, so there must be none yet.
        let look = move || {
            let failure = &Server::from_environment().query(&sql)[0]["last_failure"];
            log.note(format!("failure: {failure}"));
        };
        let service = Service::new(beside_a_panic(&world, look), |it| it);
        service.server.start("flow", &id, &());
        assert_eq!(service.server.result::<(), String>("flow", &id), Ok(()));
        assert_eq!(world.lines(), ["slow begins", "failure: null", "slow ends"]);
    });
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_blocking_step_does_not_run_beside_itself_when_the_connection_is_lost() {
    alone(|| {
        let (world, id) = (World::default(), fresh_id());
        let outside = world.clone();
        let workflows = Workflows::new()
            .add(FLOW, move |durable, ()| durable.step("slow", slow(&outside, || ())));
        let (service, proxy) = Service::behind_a_proxy(workflows);
        service.server.start("flow", &id, &());
        wait(world.wait("slow begins"));
        proxy.lose_connections();
        assert_eq!(service.server.result::<(), String>("flow", &id), Ok(()));
        assert_eq!(world.lines(), ["slow begins", "slow ends"].repeat(2));
    });
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_cancel_compensates_a_run_whose_step_keeps_panicking() {
    alone(|| {
        let world = World::default();
        let outside = world.clone();
        let workflows = Workflows::new().add(FLOW, move |durable, ()| {
            let broken = durable.step("broken", Effect::sync(|| panic!("oops")));
            broken.on_interrupt(outside.step(&durable, "undo").or_die())
        });
        let service = Service::new(workflows, |it| it);
        for (count, is_paused) in [(1, false), (2, true)] {
            let (server, id) = (service.server, fresh_id());
            let invocation = server.start("flow", &id, &());
            server.await_column(&invocation, "last_failure", "oops");
            if is_paused {
                server.control(&invocation, "pause");
                server.await_column(&invocation, "status", "paused");
            }
            server.control(&invocation, "cancel");
            assert!(server.result::<(), String>("flow", &id).unwrap_err().is_interrupted_only());
            assert_eq!(world.count("undo"), count);
        }
    });
}
