//! Interrupting streams and supervisors at every point where that can happen.

use std::fmt::Debug;

use fibrant::stream::{self, EffectStreamExt};
use fibrant::supervisor::{Actor, FiberSet, Supervisor};
use fibrant::sync::Ref;
use fibrant::testing::{Checker, TestRuntime};
use fibrant::{Effect, Schedule, Task, fork, fork_daemon, yield_now};

use crate::actor::{Message, counter};
use crate::harness::Error;
use crate::map_par::map;
use crate::supervisor::numbered;
use crate::support::{SECOND, watchdog, yield_times};

/// Counts the resources that are open.
#[derive(Clone, Default)]
struct Open(Ref<i32>);

impl Open {
    fn close(&self) -> Effect<()> {
        let close = self.0.update_effect(|open| *open -= 1);
        Effect::from_future(yield_now()).flat_map(|()| close)
    }

    fn around<A: Send + 'static>(&self, work: Effect<A, Error>) -> Effect<A, Error> {
        let (open, close) = (self.0.update_effect(|open| *open += 1), self.close());
        Effect::acquire_release(open, |_| work.delay(SECOND), |(), _| close.widen())
    }
}

/// Wherever `program` is interrupted, all that it opened is closed by the time it has ended.
fn check<A>(expected: A, program: fn(Open) -> Effect<A, Error>)
where
    A: Debug + PartialEq + Send + 'static,
{
    let task = Task::new(move || {
        let open = Open::default();
        let all_closed = open.0.get_effect().map(|open| assert_eq!(open, 0));
        program(open).ensuring(all_closed)
    });
    watchdog(move || {
        for budget in [1, 2, 2048] {
            let checker = Checker::new().seeds(0..3).yield_after(budget);
            let runs = checker.interruptions(&task, |exit| match exit {
                Ok(value) => *value == expected,
                Err(cause) => cause.is_interrupted(),
            });
            assert!(runs.unwrap() > 20);
        }
    });
}

#[test]
fn a_producer_cleans_up() {
    check(vec![1, 2], |open| {
        stream::from_producer(0, move |out| {
            open.around(out.emit_effect(1).zip(out.emit_effect(2)).map(drop))
        })
        .run_collect()
    });
}

#[test]
fn a_callback_is_never_registered_or_is_cancelled_once() {
    check(vec![1, 2], |open| {
        stream::from_callback(2, move |feed| {
            open.0.update(|open| *open += 1);
            [1, 2].into_iter().for_each(|n| _ = feed.try_send(n));
            Ok(open.close())
        })
        .run_collect()
    });
}

#[test]
fn a_pipeline_of_parallel_maps_cleans_up() {
    check(6, |open| {
        let (first, second) = (open.clone(), open.clone());
        let input = stream::from_producer(1, move |out| {
            open.around(Effect::for_each(1..=3, move |n| out.emit_effect(n)).map(drop))
        });
        let ordered = map(true, input, 2, move |n| first.around(Effect::from_result(n)));
        let unordered = map(false, ordered, 2, move |n| second.around(Effect::from_result(n)));
        unordered.run_fold(0, |sum, n| sum + n)
    });
}

#[test]
fn a_switch_map_cleans_up() {
    check(Some(3), |open| {
        let jobs = open.clone();
        let input = stream::from_producer(1, move |out| {
            open.around(Effect::for_each(1..=3, move |n| out.emit_effect(n)).map(drop))
        });
        let results = stream::switch_map(input, move |n| jobs.around(Effect::from_result(n)));
        results.run_fold(None, |_, n| Some(n))
    });
}

#[test]
fn a_fiber_set_cleans_up() {
    check(3, |open| {
        Effect::scoped(|_| async move {
            let set: FiberSet<_, _> =
                (0..3).map(|n| fork(open.around(Effect::succeed(n)))).collect();
            Ok(set.join_all().await?.len())
        })
    });
}

#[test]
fn supervisors_clean_up() {
    fn supervise(supervisor: Supervisor<Error>, open: Open) -> Effect<(), Error> {
        let other = open.clone();
        let flaky = numbered(move |run| {
            open.around(if run == 0 { Effect::fail("down") } else { Effect::unit() })
        });
        let slow = Task::new(move || other.around(Effect::unit().delay(SECOND)));
        supervisor.child("flaky", flaky).child("slow", slow).run()
    }
    check((), |open| supervise(Supervisor::one_for_one(Schedule::spaced(SECOND)), open));
    check((), |open| supervise(Supervisor::all_for_one(Schedule::spaced(SECOND)), open));
}

#[test]
fn an_ask_returns_wherever_its_actor_is_interrupted() {
    let task = Task::new(|| {
        Effect::uninterruptible_mask(|restore| {
            let (actor, serving) = Actor::new(0, counter);
            let asker = fork_daemon(async move {
                let _ = actor.tell(Message::Add(1)).await;
                Ok::<_, Error>(actor.ask(Message::Get).await.ok())
            });
            restore.apply(serving).ensuring(asker.join().ignore())
        })
    });
    watchdog(move || {
        let runs = Checker::new().interruptions(&task, |exit| match exit {
            Ok(total) => *total == 1,
            Err(cause) => cause.is_interrupted_only(),
        });
        assert!(runs.unwrap() > 10);
    });
}

#[test]
fn a_failure_reaches_the_caller_or_the_hook_once_wherever_the_caller_is_interrupted() {
    type Program = fn(Effect<u32, Error>) -> Effect<Vec<u32>, Error>;
    let programs: [Program; 4] = [
        |job| stream::from_producer(1, |_| job.map(drop)).run_collect(),
        |job| map(true, futures::stream::iter([job, Effect::never()]), 2, |job| job).run_collect(),
        |job| map(false, futures::stream::iter([job, Effect::never()]), 2, |job| job).run_collect(),
        |job| {
            Effect::suspend(|| FiberSet::from_iter([fork(job), fork(Effect::never())]).join_all())
        },
    ];
    watchdog(move || {
        for (index, program) in programs.into_iter().enumerate() {
            for seed in 0..600 {
                let runtime = TestRuntime::with_yield_after(seed, 1 + seed as u32 % 3);
                let failures = Ref::new(0);
                let count = failures.clone();
                let work = program(Effect::attempt(move || {
                    count.set(1);
                    Err("bad")
                }));
                let exit = runtime.block_on(async move {
                    let fiber = fork(work);
                    yield_times(seed / 3 % 40).await;
                    Ok::<_, Error>(fiber.interrupt().await)
                });
                let returned = exit.unwrap().unwrap_err().failures().count();
                let reported = runtime.take_unobserved().len();
                assert_eq!(returned + reported, failures.get(), "program {index}, seed {seed}");
            }
        }
    });
}
