//! What is particular to Restate.

use std::net::TcpListener;

use fibrant::{Effect, Runtime, sleep};
use fibrant_durable::restate::sdk as restate_sdk;
use fibrant_durable::{Durable, ErrorKind, Workflow, Workflows};
use restate_sdk::prelude::{Context, HandlerResult};

use super::client::request;
use super::fixture::programs;
use super::{Service, alone, wait, with_key};
use crate::conformance::fresh_id;
use crate::support::{World, assert_error, ms};

const FLOW: Workflow<u32, u32, String> = Workflow::new("flow", 1);

type Body = fn(&World, &Durable) -> Effect<(), String>;

/// `body`, and then a wait for a signal.
fn code(world: &World, body: Body) -> Workflows {
    let world = world.clone();
    Workflows::new().add(FLOW, move |durable, _| {
        let world = world.clone();
        body(&world, &durable)
            .inspect(move |()| world.note("waits"))
            .flat_map(move |()| durable.signal("end"))
    })
}

fn nothing(_: &World, _: &Durable) -> Effect<(), String> {
    Effect::succeed(())
}

fn finish(service: &Service, id: &str) {
    service.server.signal("flow", id, "end", 1);
    assert_eq!(service.server.result::<u32, String>("flow", id), Ok(1));
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_timeout_reaches_a_step_that_outlasts_the_inactivity_timeout() {
    alone(|| {
        let (world, id) = (World::default(), fresh_id());
        let body: Body =
            |world, it| it.step("long", world.held("long")).timeout(ms(2500)).map(drop);
        let service = Service::new(code(&world, body), |it| it.inactivity_timeout(ms(1500)));
        service.server.start("flow", &id, &0);
        finish(&service, &id);
        assert_eq!(world.count("long"), 1);
    });
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn the_run_is_not_suspended_under_a_step_while_another_lane_waits_for_the_time() {
    alone(|| {
        let (world, id) = (World::default(), fresh_id());
        // Each replay finds the step and the stamp of a fired timer outstanding together.
        let body: Body = |world, durable| {
            let slow = |name| {
                let world = world.clone();
                durable.step(
                    name,
                    Effect::sync(move || world.note(name)).zip(Effect::succeed(()).delay(ms(100))),
                )
            };
            let ticks = Effect::for_each(0..4, |_| Effect::from_future(sleep(ms(20))));
            slow("one").zip(slow("two")).zip_par(ticks).map(drop)
        };
        let service = Service::new(code(&world, body), |it| it.inactivity_timeout(ms(0)));
        let invocation = service.server.start("flow", &id, &0);
        wait(world.wait("waits"));
        service.server.await_column(&invocation, "status", "suspended");
        finish(&service, &id);
        assert_eq!((world.count("one"), world.count("two")), (1, 1));
    });
}

/// Runs in flight have journals of this shape, so it cannot change without a new format.
#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn the_commands_are_those_of_format_2() {
    const CALLEE: Workflow<(), (), String> = Workflow::new("callee", 1);
    alone(|| {
        let (world, id) = (World::default(), fresh_id());
        let body: Body =
            |world, it| world.step(it, "one").delay(ms(5)).zip(it.call(CALLEE, ())).map(drop);
        let service =
            Service::new(code(&world, body).add(CALLEE, |_, ()| Effect::succeed(())), |it| it);
        let invocation = service.server.start("flow", &id, &0);
        wait(world.wait("waits"));
        finish(&service, &id);
        let expected = [
            "Input",
            "Run $start",
            "CompletePromise",
            "GetPromise",
            "Sleep 5 ms after the start",
            "Run $now",
            "Run one",
            "Sleep $heartbeat",
            "Call",
            "Run $now",
            "SetState",
            "GetPromise",
            "SendSignal",
            "Output",
        ];
        assert_eq!(service.server.commands(&invocation), expected);
    });
}

/// Runs `old` half way and then shows it `new`, which must fail with `phrases` and do nothing.
fn is_refused(old: Body, new: Body, phrases: &'static [&'static str]) {
    alone(move || {
        let (world, id) = (World::default(), fresh_id());
        let mut service = Service::new(code(&world, old), |it| it);
        let invocation = service.server.start("flow", &id, &0);
        wait(world.wait("waits"));
        let later = World::default();
        service.restart(code(&later, new));
        let failure = service.server.await_column(&invocation, "last_failure", phrases[0]);
        assert!(phrases.iter().all(|phrase| failure.contains(phrase)), "{failure}");
        service.restart(code(&later, old));
        finish(&service, &id);
        assert!(later.lines().iter().all(|line| line == "waits"), "{:?}", later.lines());
    });
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_renamed_step_fails_the_attempt_with_both_names_until_the_old_code_is_back() {
    is_refused(
        |world, it| world.step(it, "before"),
        |world, it| world.step(it, "renamed"),
        &["renamed", "before"],
    );
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_sleep_of_another_length_fails_the_attempt() {
    let [old, new]: [Body; 2] =
        [|_, _| Effect::from_future(sleep(ms(1))), |_, _| Effect::from_future(sleep(ms(2)))];
    is_refused(old, new, &["2 ms after the start", "1 ms after the start"]);
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_panic_fails_the_attempt_and_compensates_nothing() {
    let broken: Body = |world, it| {
        world.step(it, "one").map(|()| panic!("oops")).try_ensuring(world.step(it, "undo"))
    };
    is_refused(|world, it| world.step(it, "one"), broken, &["oops", "workflow code"]);
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_kill_ends_the_step_and_compensates_nothing() {
    alone(|| {
        let (world, id) = (World::default(), fresh_id());
        let body: Body = |world, durable| {
            let log = world.clone();
            let pay = world.held("pay").ensuring(Effect::sync(move || log.note("ended")));
            durable.step("pay", pay).try_ensuring(world.step(durable, "undo"))
        };
        let service = Service::new(code(&world, body), |it| it);
        let invocation = service.server.start("flow", &id, &0);
        wait(world.wait("pay"));
        service.server.control(&invocation, "kill");
        assert_eq!(service.server.attach("flow", &id).0, 409);
        wait(world.wait("ended"));
        assert_eq!(world.lines(), ["pay", "ended"]);
    });
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_callee_that_is_killed_is_a_defect_to_its_caller_and_one_that_is_cancelled_is_not() {
    alone(|| {
        let world = World::default();
        let service = Service::new(programs::workflows(&world), |it| it);
        for (before, verb, ending) in [(0, "kill", "died"), (1, "cancel", "interrupted")] {
            let (server, id) = (service.server, fresh_id());
            let caller = server.start("waker", &id, &());
            wait(world.until(|lines| lines.len() > before));
            server.control(&server.callee_of(&caller), verb);
            assert_eq!(server.result::<String, String>("waker", &id), Ok(ending.to_owned()));
        }
    });
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_repeated_run_gives_409_and_leaves_the_first_alone() {
    alone(|| {
        let (service, id) = (Service::new(code(&World::default(), nothing), |it| it), fresh_id());
        service.server.start("flow", &id, &0);
        let (status, answer) = service.server.ingress(&format!("POST /flow/{id}/run"), "0");
        assert_eq!(
            (status, &answer["message"]),
            (409, &"the workflow method was already invoked".into())
        );
        finish(&service, &id);
    });
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_call_goes_to_the_newest_deployment_which_needs_the_old_version() {
    const CALLEE: Workflow<(), u32, String> = Workflow::new("callee", 1);
    const NEXT: Workflow<(), u32, String> = Workflow::new("callee", 2);
    alone(|| {
        let id = fresh_id();
        let caller = Workflows::new().add(FLOW, |durable, _| {
            durable.signal::<u32, _>("go").flat_map(move |_| durable.call(CALLEE, ()))
        });
        let old = Service::new(caller.clone().add(CALLEE, |_, ()| Effect::succeed(1)), |it| it);
        let (server, invocation) = (old.server, old.server.start("flow", &id, &0));
        server.await_column(&invocation, "pinned_deployment_id", "dp_");
        let newer = caller.add(NEXT, |_, ()| Effect::succeed(2));
        let mut new = Service::new(newer.clone(), |it| it);
        server.signal("flow", &id, "go", 0);
        server.await_column(&server.callee_of(&invocation), "last_failure", "has not been added");
        new.restart(newer.add(CALLEE, |_, ()| Effect::succeed(10)));
        assert_eq!(server.result::<u32, String>("flow", &id), Ok(10));
    });
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn a_run_keeps_its_version_and_a_signal_from_before_its_start() {
    alone(|| {
        let (world, [old, new]) = (World::default(), [(); 2].map(|()| fresh_id()));
        let mut service = Service::new(code(&world, nothing), |it| it);
        service.server.start("flow", &old, &0);
        wait(world.wait("waits"));
        let next = Workflow::<u32, u32, String>::new("flow", 2);
        service.restart(
            code(&world, nothing)
                .add(next, |it, more| it.signal("end").map(move |n: u32| n + more)),
        );
        finish(&service, &old);
        service.server.signal("flow", &new, "end", 1);
        service.server.start("flow", &new, &20);
        assert_eq!(service.server.result::<u32, String>("flow", &new), Ok(21));
    });
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn bad_input_and_a_malformed_signal_are_refused_with_the_cause() {
    alone(|| {
        let (service, id) = (Service::new(code(&World::default(), nothing), |it| it), fresh_id());
        for (handler, phrase) in
            [("run", "does not decode as `u32`"), ("signal", "a signal must be")]
        {
            let (status, answer) =
                service.server.ingress(&format!("POST /flow/{id}/{handler}"), "\"text\"");
            assert!(
                status == 400 && answer["message"].as_str().unwrap().contains(phrase),
                "{answer}"
            );
        }
    });
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn requests_that_are_signed_with_another_key_are_refused() {
    alone(|| {
        let (world, id) = (World::default(), fresh_id());
        let mut service = Service::new(code(&world, nothing), with_key);
        service.configure = |it| it.identity_key("publickeyv1_11111111111111111111111111111112");
        service.restart(code(&world, nothing));
        assert!(service.server.try_register(service.port()).1.to_string().contains("401"));
        let invocation = service.server.start("flow", &id, &0);
        service.server.await_column(&invocation, "last_failure", "401");
        assert!(world.lines().is_empty());
        service.configure = with_key;
        service.restart(code(&world, nothing));
        finish(&service, &id);
    });
}

struct Greeter;

#[restate_sdk::service]
impl Greeter {
    #[handler]
    async fn greet(&self, _context: Context<'_>, name: String) -> HandlerResult<String> {
        Ok(format!("hello, {name}"))
    }
}

#[test]
#[ignore = "needs a Restate server: run .ci/restate"]
fn an_ordinary_service_shares_the_port() {
    alone(|| {
        let service =
            Service::new(code(&World::default(), nothing), |it| with_key(it).bind(Greeter));
        let answer = request(service.server.ingress, "POST /Greeter/greet", "\"Ada\"").unwrap();
        assert_eq!(answer, (200, "hello, Ada".into()));
    });
}

#[test]
fn an_endpoint_that_cannot_work_says_why() {
    let plain = Runtime::builder().workers(1).build().unwrap();
    let with_tokio = Runtime::builder().workers(1).enable_tokio().build().unwrap();
    let spaced = Workflow::<(), (), ()>::new("two words", 1);
    for (runtime, workflows, key, phrase) in [
        (&plain, Workflows::new(), None, "needs a tokio context"),
        (&with_tokio, Workflows::new(), Some("secret"), "the identity key `secret`"),
        (
            &with_tokio,
            Workflows::new().add(spaced, |_, ()| Effect::succeed(())),
            None,
            "`two words`",
        ),
    ] {
        let endpoint = key
            .into_iter()
            .fold(workflows.on_restate(runtime.handle()), |it, key| it.identity_key(key));
        let serve = Effect::new(endpoint.serve(TcpListener::bind("127.0.0.1:0").unwrap()));
        let result = runtime
            .block_on(serve.timeout(ms(60_000)))
            .map_err(|cause| cause.into_failure().unwrap());
        assert_error(result, ErrorKind::InvalidArgument, &[phrase]);
    }
}
