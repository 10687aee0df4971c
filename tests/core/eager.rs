//! `fork_now`, whose child takes its first turn inside the call.

use std::convert::Infallible;
use std::future::pending;

use fibrant::host::fork_now;
use fibrant::{Effect, FiberHandle, FiberRef, channel, fork, future, sleep, yield_now};

use crate::support::{Log, MILLI, on_every_host};

#[test]
fn work_that_never_waits_has_ended_in_a_fiber_of_its_own_when_the_call_returns() {
    on_every_host(|| async {
        let (parent, user) = (FiberHandle::current(), FiberRef::new("nobody"));
        user.set("ada");
        let inner = user.clone();
        let child = fork_now(
            "child",
            Effect::<_>::sync(move || {
                (FiberHandle::current(), inner.update(|name| std::mem::replace(name, "bob")))
            }),
        );
        assert_eq!((FiberHandle::current(), user.get()), (parent, "ada"));
        let handle = child.handle();
        assert_eq!(child.await, Ok((Some(handle), "ada")));
    });
    let is_done = Effect::<_>::sync(|| fork_now("child", Effect::infallible(async {})).is_done());
    assert_eq!(crate::support::run(is_done), Ok(true));
}

#[test]
fn every_wait_of_the_first_turn_still_wakes_the_child() {
    on_every_host(|| async {
        let ((ours, inbox), (foreign, answer)) =
            (channel::unbounded(), futures::channel::oneshot::channel());
        let child = fork_now(
            "child",
            Effect::infallible(async move {
                let grandchild = fork(Effect::infallible(sleep(MILLI))).join();
                let waits = (inbox.recv(), answer, grandchild.into_future());
                futures::join!(waits.0, waits.1, waits.2, sleep(MILLI), yield_now())
            }),
        );
        assert_eq!(child.name(), Some("child"));
        sleep(2 * MILLI).await;
        ours.try_send(1).unwrap();
        foreign.send(2).unwrap();
        assert_eq!(child.await, Ok((Some(1), Ok(2), Ok(()), (), ())));
    });
}

#[test]
fn a_child_that_is_interrupted_in_its_first_turn_cleans_up() {
    on_every_host(|| async {
        let log = Log::default();
        let work = Effect::infallible(async {
            FiberHandle::current().unwrap().interrupt();
            pending::<()>().await;
        });
        let exit = fork_now("child", work.ensuring(log.note_later("cleaned up"))).await;
        assert!(exit.unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), ["cleaned up"]);
    });
}

#[test]
fn a_parent_that_is_interrupted_during_the_first_turn_stops_its_child_and_waits() {
    on_every_host(|| async {
        let log = Log::default();
        let cleanup = log.note_later("cleaned up");
        let parent = fork(Effect::infallible(async move {
            let parent = FiberHandle::current().unwrap();
            let work = Effect::sync(move || parent.interrupt()).zip(Effect::<()>::never());
            fork_now("child", work.ensuring(cleanup));
            pending::<()>().await;
        }));
        assert!(parent.await.unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), ["cleaned up"]);
    });
}

#[test]
fn the_child_belongs_to_the_innermost_scope_and_has_none_of_its_masks() {
    on_every_host(|| async {
        let log = Log::default();
        let body = future::uninterruptible(async {
            fork_now("child", Effect::<()>::never().ensuring(log.note_later("cleaned up")));
        });
        future::timeout(crate::support::HOUR, body).await;
        assert_eq!(log.take(), ["cleaned up"]);
    });
}

#[test]
fn a_panic_in_the_first_turn_is_the_childs() {
    on_every_host(|| async {
        let exit = fork_now("child", Effect::<(), Infallible>::sync(|| panic!("a bug"))).await;
        assert_eq!(exit.unwrap_err().defect().unwrap().message(), "a bug");
    });
}
