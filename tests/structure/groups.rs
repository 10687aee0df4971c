//! Cancellation groups.

use fibrant::sync::Latch;
use fibrant::{CancelGroup, Effect, Fiber, FiberHandle, fork, now};

use crate::parts::*;
use crate::support::{Log, SECOND, on_every_host, on_virtual_time};

fn member(group: &CancelGroup, work: Work) -> Fiber<(), Error> {
    let fiber = fork(work);
    group.link(&fiber.handle());
    fiber
}

#[test]
fn cancelling_ends_the_members_of_a_group_and_of_those_nested_in_it() {
    on_every_host(|| async {
        let (log, server) = (Log::default(), CancelGroup::new());
        let work = || Effect::never().ensuring(log.note_later("ended"));
        let (session, listener) = (server.child(), member(&server, work()));
        member(&session, work());
        session.cancel_and_wait().await;
        assert_eq!((log.take().len(), session.len()), (1, 0));
        assert!(!server.is_cancelled() && !listener.handle().is_interrupted());
        // Nothing but its member keeps this one, or its parent, alive.
        member(&server.child().child(), work());
        server.cancel_and_wait().await;
        assert_eq!(log.take().len(), 2);
    });
}

#[test]
fn whatever_joins_a_cancelled_group_is_cancelled() {
    on_every_host(|| async {
        let group = CancelGroup::new();
        group.cancel();
        assert!(is_interrupted(&member(&group, Effect::never()).await));
        assert!(is_interrupted(&member(&group.child(), Effect::never()).await));
    });
}

#[test]
fn a_fiber_that_was_moved_or_unlinked_is_out_of_its_old_groups_reach() {
    on_every_host(|| async {
        let (old, new) = (CancelGroup::new(), CancelGroup::new());
        let [moved, freed] = [(); 2].map(|()| member(&old, Effect::never()).handle());
        old.link(&freed);
        assert!(old.transfer(&moved, &new) && old.unlink(&freed));
        assert!(!old.transfer(&freed, &new) && !old.unlink(&moved));
        old.cancel_and_wait().await;
        assert!(!moved.is_interrupted());
        new.cancel_and_wait().await;
        assert!(moved.is_done() && !freed.is_interrupted());
    });
}

#[test]
fn a_fiber_has_left_its_group_by_the_time_it_is_joined() {
    on_every_host(|| async {
        let group = CancelGroup::new();
        for _ in 0..100 {
            let gate = Latch::new(1);
            let fiber = member(&group, gate.wait_effect());
            assert_eq!(group.len(), 1);
            gate.count_down();
            fiber.await.unwrap();
            assert!(group.is_empty());
        }
    });
}

#[test]
fn waiting_covers_a_fiber_that_is_linked_meanwhile() {
    on_virtual_time(|| async {
        let (group, start) = (CancelGroup::new(), now());
        let (same, latecomer) =
            (group.clone(), fork(Work::<()>::never().ensuring(nap(5))).handle());
        let link = Effect::sync(move || same.link(&latecomer)).delay(SECOND);
        member(&group, Effect::never().ensuring(link));
        group.cancel_and_wait().await;
        assert_eq!(start.elapsed(), 6 * SECOND);
    });
}

#[test]
fn a_masked_fiber_under_a_member_can_cancel_the_group_without_waiting_for_itself() {
    on_every_host(|| async {
        let fiber = fork(Work::suspend(|| {
            let group = CancelGroup::new();
            group.link(&FiberHandle::current().unwrap());
            Effect::all([Effect::from_future(group.cancel_and_wait())]).uninterruptible()
        }));
        assert_eq!(fiber.await, Ok(vec![()]));
    });
}

/// A member that, once it is interrupted, runs `finalizer`.
fn finalizing(group: &CancelGroup, finalizer: Effect<()>) -> Fiber<(), Error> {
    member(group, Effect::never().ensuring(finalizer))
}

fn cancelling(group: &CancelGroup) -> Effect<()> {
    Effect::from_future(group.cancel_and_wait())
}

#[test]
fn members_that_each_cancel_and_wait_wait_only_for_the_other_members() {
    on_every_host(|| async {
        let (log, group, returned) = (Log::default(), CancelGroup::new(), Latch::new(4));
        let in_child = |wait: Effect<()>| wait.fork().flat_map(Fiber::join);
        let ways = [|wait| wait, |wait| wait, in_child, |wait| Effect::all([wait]).map(drop)];
        for way in ways {
            let (log, returned) = (log.clone(), returned.clone());
            let meet = Effect::from_future(async move {
                assert!(log.has("bystander"));
                returned.count_down();
                returned.wait().await;
            });
            finalizing(&group, way(cancelling(&group)).flat_map(|()| meet));
        }
        finalizing(&group, log.note_later("bystander"));
        group.cancel_and_wait().await;
        assert!(returned.is_open() && group.is_empty());
    });
}

#[test]
fn members_of_nested_or_unrelated_groups_do_not_wait_for_each_other() {
    on_every_host(|| async {
        let outer = CancelGroup::new();
        let unrelated = (CancelGroup::new(), CancelGroup::new());
        for (one, other) in [(outer.child(), outer), unrelated] {
            let fibers =
                [finalizing(&one, cancelling(&other)), finalizing(&other, cancelling(&one))];
            other.cancel();
            for fiber in fibers {
                assert!(is_interrupted(&fiber.await));
            }
        }
    });
}

#[test]
fn a_member_that_waits_only_for_a_nested_group_is_waited_for() {
    on_virtual_time(|| async {
        let (log, server) = (Log::default(), CancelGroup::new());
        let session = server.child();
        let then_note = |wait: Effect<()>, note: Effect<()>| wait.flat_map(|()| note);
        finalizing(&session, then_note(cancelling(&session), log.note("worker").delay(SECOND)));
        finalizing(&server, then_note(cancelling(&session), log.note("session").delay(SECOND)));
        finalizing(&server, then_note(cancelling(&server), log.note("server")));
        server.cancel_and_wait().await;
        assert_eq!(log.take(), ["worker", "session", "server"]);
    });
}
