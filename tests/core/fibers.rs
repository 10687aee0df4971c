//! Forking, joining, handles, and children that end with their parent.

use std::convert::Infallible;

use fibrant::testing::TestRuntime;
use fibrant::{Cause, Effect, FiberHandle, FiberStatus, fork, fork_daemon, yield_now};

use crate::support::polling::{assert_panics, park};
use crate::support::{Log, on_every_host, run, watchdog, workers, yield_until};

#[test]
fn children_end_before_their_parent_however_it_ends() {
    on_every_host(|| async {
        for exit in [Ok(()), Err(Cause::fail(1)), Err(Cause::die("defect"))] {
            let log = Log::default();
            let child = Effect::<(), u8>::never().ensuring(log.note_later("child"));
            let ending = Effect::from_exit(exit.clone());
            assert_eq!(fork(child.fork().flat_map(|_| ending)).await, exit);
            assert_eq!(log.take(), ["child"]);
        }
    });
}

#[test]
fn a_plain_async_block_is_not_a_scope_and_a_daemon_outlives_its_parent() {
    on_every_host(|| async {
        let in_block = Effect::<_>::from_future(async { [fork(Effect::<()>::never())] });
        let Ok([child]) = in_block.await;
        let parent = fork(Effect::<_>::sync(|| fork_daemon(Effect::<()>::never())));
        let daemon = parent.await.unwrap();
        for fiber in [child, daemon] {
            assert!(!fiber.handle().is_interrupted());
            assert!(fiber.interrupt().await.is_err());
        }
    });
}

#[test]
fn dropping_a_handle_does_not_interrupt_the_fiber() {
    on_every_host(|| async {
        let log = Log::default();
        let handle = fork(log.note_later("ran")).handle();
        handle.ended().await;
        assert_eq!(log.take(), ["ran"]);
    });
}

#[test]
fn joining_an_interrupted_fiber_fails_the_joiner_which_can_recover() {
    on_every_host(|| async {
        let stopped = || {
            let fiber = fork(Effect::<bool>::never());
            fiber.handle().interrupt();
            fiber.join()
        };
        let recovered = stopped().catch_cause(|cause| Effect::<_>::succeed(cause.is_interrupted()));
        assert_eq!(recovered.await, Ok(true));
        assert!(fork(async move { stopped().await }).await.unwrap_err().is_interrupted());
    });
}

#[test]
fn interrupting_a_joiner_leaves_the_joined_fiber_alone() {
    on_every_host(|| async {
        let joined = fork(Effect::<()>::never());
        let handle = joined.handle();
        assert!(fork(joined.join()).interrupt().await.is_err());
        assert!(!handle.is_interrupted());
    });
}

#[test]
fn every_clone_of_a_shared_fiber_gets_the_exit() {
    on_every_host(|| async {
        let shared = fork(async {
            yield_now().await;
            Err::<(), _>("error")
        })
        .shared();
        let joiners: Vec<_> = (0..3).map(|_| fork(shared.join())).collect();
        for joiner in joiners {
            assert_eq!(joiner.await, Err(Cause::fail("error")));
        }
        assert_eq!(shared.await, Err(Cause::fail("error")));
    });
}

#[test]
fn an_unread_failure_is_reported_once_when_its_last_handle_drops() {
    let runtime = TestRuntime::new(0);
    let shared = runtime.spawn(Effect::<(), _>::fail("unread")).shared();
    let other = shared.clone();
    runtime.run_until_idle();
    drop(shared);
    assert!(runtime.take_unobserved().is_empty());
    drop(other);
    assert_eq!(runtime.take_unobserved().len(), 1);
}

#[test]
fn a_handle_shows_the_id_name_and_status() {
    let runtime = TestRuntime::new(0);
    let look = Effect::<_>::sync(|| FiberHandle::current().map(|me| (me.id(), me.status())));
    let looker = runtime.spawn(look);
    let waiter = runtime.spawn(Effect::<()>::never().named("waiter"));
    assert_eq!((waiter.name(), waiter.status()), (None, FiberStatus::Runnable));
    runtime.run_until_idle();
    assert_eq!((waiter.name(), waiter.status()), (Some("waiter"), FiberStatus::Waiting));
    assert_eq!(looker.status(), FiberStatus::Done);
    let id = looker.id();
    assert_ne!(id, waiter.id());
    assert_eq!(runtime.finish(looker).unwrap(), Ok(Some((id, FiberStatus::Running))));
}

#[test]
fn a_fiber_wakes_the_waker_of_the_latest_poll() {
    let runtime = TestRuntime::new(0);
    let first = park(runtime.spawn(Effect::<_>::succeed(1)));
    let second = park(first.future);
    let watcher = park(park(second.future.handle().ended()).future);
    runtime.run_until_idle();
    watcher.finish();
    assert_eq!(second.finish(), Ok(1));
}

#[test]
fn forks_count_against_the_yield_budget() {
    watchdog(|| {
        let forker = async {
            let first = fork(Effect::<()>::unit());
            (0..5000).for_each(|_| drop(fork(Effect::<()>::unit())));
            Effect::<()>::unit().await?;
            Ok::<_, Infallible>(first.is_done())
        };
        assert_eq!(workers(1).block_on(forker), Ok(true));
    });
}

#[test]
fn a_fiber_that_joins_itself_can_be_interrupted() {
    on_every_host(|| async {
        let (give, given) = fibrant::channel::bounded::<fibrant::Fiber<()>>(1);
        let fiber = fork(async move { given.recv().await.unwrap().join().await });
        let handle = fiber.handle();
        give.try_send(fiber).unwrap();
        yield_until(|| give.is_empty()).await;
        handle.interrupt();
        handle.ended().await;
    });
}

#[test]
fn misuse_is_named() {
    assert_panics("Runtime::spawn", || fork(Effect::<()>::unit()));
    assert_panics("Runtime::spawn", || fork_daemon(Effect::<()>::unit()));
    let twice = Effect::<_>::from_future(async {
        let mut child = fork(Effect::<()>::unit());
        ((&mut child).await, child.await)
    });
    assert!(run(twice).unwrap_err().to_string().contains("awaited again"));
}
