//! Every location that is shown is a line of the user's.

use std::convert::Infallible;
use std::sync::Arc;

use fibrant::diagnostics::WaitKind::{
    self, Blocking, Callback, Children, Event, Fiber, Lock, Never, Permits, Receive, Timer,
};
use fibrant::select::select;
use fibrant::sync::{Hub, Latch, Mutex, Promise, Semaphore};
use fibrant::testing::TestRuntime;
use fibrant::{
    CancelGroup, Effect, Registration, Schedule, Task, channel, fork, fork_daemon, now, sleep,
    sleep_until,
};

use crate::inspect::{assert_points_at, block, dump_when_idle, wait_of};
use crate::support::{HOUR, SECOND};

fn idle() -> Effect<()> {
    Effect::never()
}

/// Checks what the root fiber of `effect` comes to wait on, and where.
#[track_caller]
fn waits<A: Send + 'static>(kind: WaitKind, code: &str, effect: Effect<A>) {
    let dump = dump_when_idle(effect);
    let wait = wait_of(&dump.fibers()[0]);
    assert_eq!(wait.kind, kind, "{dump}");
    assert_points_at(wait.location.unwrap_or_else(|| panic!("no location: {dump}")), code);
}

/// [`waits`] for a future that borrows.
macro_rules! awaits {
    ($kind:expr, $code:literal, $name:ident => $wait:expr) => {{
        let $name = $name.clone();
        waits($kind, $code, block(async move { _ = $wait.await }))
    }};
}

/// Checks where each fiber that `effect` forks is said to have been forked.
#[track_caller]
fn forks<A: Send + 'static>(code: &str, effect: Effect<A>) {
    let dump = dump_when_idle(effect.zip(idle()));
    assert!(dump.len() > 1, "{dump}");
    dump.fibers()[1..].iter().for_each(|fiber| assert_points_at(fiber.forked_at, code));
}

/// Checks where the interruption that `wrap` makes of an idle effect is said to come from.
#[track_caller]
fn interrupts<A: Send + 'static>(code: &str, wrap: fn(Effect<()>) -> Effect<A>) {
    let seen = fibrant::sync::Ref::new(None);
    let note = seen.clone();
    let victim = idle().on_exit(move |exit| {
        note.set(exit.as_ref().unwrap_err().interruption().map(|why| why.location()));
        Effect::unit()
    });
    TestRuntime::new(0).block_on(wrap(victim)).map(drop).unwrap();
    assert_points_at(seen.get().unwrap(), code);
}

#[test]
fn a_wait_on_a_channel_shows_its_call() {
    let ((full, _receiver), (_sender, empty)) = (channel::rendezvous(), channel::bounded::<u8>(1));
    awaits!(WaitKind::Send, "send(1)", full => full.send(1));
    awaits!(Receive, "recv()", empty => empty.recv());
    awaits!(Receive, "recv_many(", empty => empty.recv_many(&mut Vec::new(), 2));
    awaits!(Receive, "recv()", empty => select((empty.recv(), empty.recv())));
    waits(WaitKind::Send, "send_effect", full.send_effect(1).ignore());
    waits(Receive, "recv_effect", empty.recv_effect());
    waits(Receive, "recv_many_effect", empty.recv_many_effect(2));
    let hub = Hub::new(1);
    let _subscriber = hub.subscribe();
    hub.try_publish(0).unwrap();
    awaits!(WaitKind::Send, "publish(1)", hub => hub.publish(1));
    waits(WaitKind::Send, "publish_effect", hub.publish_effect(1).ignore());
}

#[test]
fn a_wait_on_a_lock_or_a_semaphore_shows_its_call() {
    let (lock, permits) = (Arc::new(Mutex::new(())), Semaphore::new(1));
    let _held = (lock.try_lock(), permits.try_acquire(1));
    awaits!(Lock, "lock()", lock => lock.lock());
    awaits!(Lock, "lock_owned()", lock => lock.lock_owned());
    awaits!(Permits, "acquire(1)", permits => permits.acquire(1));
    waits(Lock, "lock_effect", lock.lock_effect());
    waits(Permits, "acquire_effect", permits.acquire_effect(1));
    waits(Permits, "with_permits", permits.with_permits(1, idle()));
}

#[test]
fn a_wait_on_an_event_shows_its_call() {
    let (latch, promise) = (Latch::new(1), Promise::<u8>::new());
    waits(Event, "wait()", block(latch.wait()));
    waits(Event, "wait_effect", latch.wait_effect());
    waits(Event, "wait()", block(promise.wait()));
    waits(Event, "wait_effect", promise.wait_effect());
}

#[test]
fn a_wait_on_time_shows_its_call() {
    waits(Timer, "sleep(HOUR)", block(sleep(HOUR)));
    waits(Timer, "sleep_until", block(async { sleep_until(now() + HOUR).await }));
    waits(Timer, "delay", idle().delay(HOUR));
    waits(Timer, "repeat", Task::new(Effect::unit).repeat(Schedule::spaced(HOUR)));
    waits(
        Timer,
        "retry",
        Task::<(), _>::new(|| Effect::fail(0)).retry(Schedule::spaced(HOUR)).ignore(),
    );
    waits(Never, "Effect::never()", idle().timeout(HOUR));
}

#[test]
fn a_wait_on_a_callback_shows_its_call() {
    let (keep, _kept) = std::sync::mpsc::channel();
    let (first, second, third) = (keep.clone(), keep.clone(), keep.clone());
    let hold = move |callback| first.send(callback).map(|()| Registration::None).unwrap();
    waits::<()>(Callback, "Effect::async_interrupt", Effect::async_interrupt(hold));
    let hold = move |callback| second.send(callback).unwrap();
    waits(Callback, "Effect::async_callback", Effect::async_callback(hold));
    let hold = move |callback| third.send(callback).map(|()| || ()).unwrap();
    waits(Callback, "Effect::async_cancel", Effect::async_cancel(hold));
    let hold = move |callback, _| keep.send(callback).unwrap();
    waits(Callback, "Effect::async_abortable", Effect::async_abortable(hold));
}

#[test]
fn a_wait_on_a_blocking_job_shows_its_call() {
    let runtime = TestRuntime::new(0);
    let _fiber = runtime.spawn(Effect::<_>::blocking(|signal| Ok(signal.wait_timeout(HOUR))));
    while runtime.step() {}
    let dump = runtime.dump();
    assert_eq!(wait_of(&dump.fibers()[0]).kind, Blocking);
    assert_points_at(wait_of(&dump.fibers()[0]).location.unwrap(), "Effect::<_>::blocking");
}

#[test]
fn a_wait_on_a_fiber_shows_its_call() {
    let slow = || fork(idle().ensuring(block(sleep(HOUR))));
    waits(Fiber, "await", block(async { fork(idle()).await }));
    waits(Fiber, "join()", block(async { fork(idle()).join().await }));
    waits(Fiber, "join()", block(async { fork(idle()).shared().join().await }));
    waits(Fiber, "await", block(async { fork(idle()).shared().await }));
    waits(Fiber, "ended()", block(async { fork(idle()).handle().ended().await }));
    waits(Fiber, "interrupt()", block(async move { slow().interrupt().await }));
    waits(Fiber, "select(", block(async { select((fork(idle()), fork(idle()))).await }));
    waits(Fiber, "disconnect()", idle().disconnect());
    let cancel = async move {
        let group = CancelGroup::new();
        group.link(&slow().handle());
        group.cancel_and_wait().await;
    };
    waits(Fiber, "cancel_and_wait", block(cancel));
}

#[test]
fn a_fiber_that_is_polled_through_an_adapter_shows_no_line_of_the_adapter() {
    use futures::FutureExt;

    let adapted = [
        block(async { (&mut fork(idle())).await }),
        block(async { fork(idle()).fuse().await }),
        block(async { tokio::join!(fork(idle()), fork(idle())) }),
        Effect::suspend(|| Effect::<_, _>::new(fork(idle())).ignore()),
    ];
    for dump in adapted.map(dump_when_idle) {
        let wait = wait_of(&dump.fibers()[0]);
        assert_eq!(wait.kind, Fiber);
        wait.location.into_iter().for_each(|location| assert_points_at(location, ""));
    }
}

#[test]
fn a_combinator_shows_its_call_as_its_wait_and_as_the_fork_of_its_branches() {
    macro_rules! case {
        ($code:literal, $effect:expr) => {
            waits(Children, $code, $effect);
            forks($code, $effect);
        };
    }
    case!("race(", idle().race(idle()));
    case!("race_first(", idle().race_first(idle()));
    case!("race_either(", idle().race_either(idle()));
    case!("Effect::any", Effect::any([idle(), idle()]));
    case!("Effect::race_all", Effect::race_all([idle(), idle()]));
    case!("until(", idle().until(sleep(HOUR)));
    case!("zip_par(", idle().zip_par(idle()));
    case!("Effect::all(", Effect::all([idle(), idle()]));
    case!("Effect::all_settled", Effect::all_settled([idle(), idle()]));
    case!("Effect::for_each_par(", Effect::for_each_par(0..2, |_| idle()));
    case!("Effect::for_each_par_n", Effect::for_each_par_n(0..3, 2, |_| idle()));
}

#[test]
fn a_scope_that_waits_for_its_children_shows_where_it_began() {
    let slow = || idle().ensuring(block(sleep(HOUR))).fork();
    waits(Children, "Effect::scoped", Effect::scoped(move |_| slow()));
    waits(Children, "timeout", slow().timeout(HOUR));
    let leased = Effect::acquire_release(Effect::unit(), move |_| slow(), |(), _| Effect::unit());
    waits(Children, "Effect::acquire_release", leased);
    waits(Children, "waits(", slow());
}

#[test]
fn each_kind_of_fork_shows_its_call() {
    forks("fork(idle())", block(async { drop(fork(idle())) }));
    forks("fork_daemon(idle())", block(async { drop(fork_daemon(idle())) }));
    forks("fork()", idle().fork());
    forks("fork_daemon()", idle().fork_daemon());
    forks("disconnect()", idle().disconnect());
    forks("fork(idle())", Effect::scoped(|scope| scope.fork(idle()).join()));
}

#[test]
fn each_kind_of_root_shows_its_call() {
    let look = || Effect::<_>::sync(|| fibrant::Dump::current().fibers()[0].forked_at);
    let (runtime, test) = (crate::support::workers(1), TestRuntime::new(0));
    assert_points_at(runtime.block_on(look()).unwrap(), "block_on");
    assert_points_at(runtime.handle().block_on(look()).unwrap(), "block_on");
    assert_points_at(futures::executor::block_on(runtime.spawn(look())).unwrap(), "spawn");
    assert_points_at(test.block_on(look()).unwrap(), "block_on");
    assert_points_at(test.try_block_on(look()).unwrap().unwrap(), "try_block_on");
    let single = fibrant::host::single_future(look());
    assert_points_at(futures::executor::block_on(single).unwrap(), "fibrant::host");
}

#[test]
fn each_kind_of_interruption_shows_its_call() {
    interrupts("timeout(", |victim| victim.timeout(SECOND));
    interrupts("timeout_fail", |victim| victim.widen().timeout_fail(SECOND, || 0).ignore());
    interrupts("race(", |victim| victim.race(block(sleep(SECOND))));
    interrupts("until(", |victim| victim.until(sleep(SECOND)));
    interrupts("Effect::scoped", |victim| Effect::scoped(|_| victim.fork()));
    interrupts("interrupt()", |victim| block(async { fork(victim).interrupt().await }));
}

#[test]
fn a_defect_shows_where_its_effect_was_built() {
    #[track_caller]
    fn dies<A: Send + 'static>(code: &str, effect: Effect<A>) {
        let cause = TestRuntime::new(0).block_on(effect).map(drop).unwrap_err();
        assert_points_at(cause.defect().unwrap().location(), code);
    }
    fn fault<T>() -> T {
        std::panic::resume_unwind(Box::new("planted"))
    }
    async fn faulty() -> Result<(), Infallible> {
        fault()
    }
    let unit = || Effect::<()>::sync(|| ());
    dies::<()>("Effect::sync", Effect::sync(fault));
    dies::<()>("Effect::attempt", Effect::attempt(fault));
    dies::<()>("Effect::die", Effect::die("planted"));
    dies::<()>("Effect::blocking", Effect::blocking(|_| fault()));
    dies::<()>("map(", unit().map(|()| fault()));
    dies("Effect::new", Effect::new(faulty()));
    dies("Effect::suspend", Effect::suspend(faulty));
    dies("flat_map", unit().flat_map(|()| faulty()));
    dies("zip(", unit().zip(faulty()));
    dies("tap(", unit().tap(|()| faulty()));
    dies("inspect(", unit().inspect(|()| fault()));
    dies("ensuring(", unit().ensuring(faulty()));
    dies("ensuring_within", unit().ensuring_within(SECOND, faulty()));
    dies("on_exit", unit().on_exit(|_| faulty()));
    dies("catch_all", Effect::fail(0).catch_all(|_| faulty()));
    dies("or_else", Effect::fail(0).or_else(faulty()));
    dies("or_die", Effect::<(), _>::fail(0).or_die());
    dies("zip_par", unit().zip_par(faulty()));
    dies("race_first", idle().race_first(faulty()));
    dies("Effect::for_each(", Effect::for_each(0..1, |_| faulty()));
    dies("Effect::for_each_par(", Effect::for_each_par(0..1, |_| faulty()));
    dies("Effect::scoped", Effect::scoped(|_| faulty()));
    dies("Effect::uninterruptible_mask", Effect::uninterruptible_mask(|_| faulty()));
    dies("apply", Effect::uninterruptible_mask(|restore| restore.apply(faulty())));
    dies("with_permits", Semaphore::new(1).with_permits(1, faulty()));
    dies("Task::new", Task::new(faulty).run());
    let release = |(), _| faulty();
    dies("Effect::acquire_release", Effect::acquire_release(unit(), |_| Effect::unit(), release));
}
