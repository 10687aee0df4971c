//! What a dump says, and where one can be taken.

use std::collections::HashSet;
use std::sync::{Arc, mpsc};
use std::thread;

use fibrant::diagnostics::WaitKind;
use fibrant::sync::Mutex;
use fibrant::testing::TestRuntime;
use fibrant::{Dump, Effect, FiberStatus, Registration, channel, fork, sleep, yield_now};

use crate::inspect::{block, dump_when, dump_when_idle, named, wait_of};
use crate::support::{HOUR, on_every_host, watchdog, workers, yield_until};

/// Whether `dump` has a fiber of that name waiting on that kind of thing.
fn shows(dump: &Dump, name: &str, kind: WaitKind) -> bool {
    let mut fibers = dump.fibers().iter().filter(|fiber| fiber.name == Some(name));
    fibers.any(|fiber| fiber.waiting_on.as_ref().is_some_and(|wait| wait.kind == kind))
}

#[test]
fn a_dump_is_the_tree_of_fibers_with_their_ids_and_names() {
    let runtime = TestRuntime::new(0);
    let child = Effect::<()>::never().named("grandchild").fork().zip(Effect::<()>::never());
    let daemon = Effect::<()>::never().named("daemon").fork_daemon();
    let scoped = Effect::scoped(|_| child.named("child").fork().zip(Effect::<()>::never()));
    let root = runtime.spawn(Effect::unit().fork().zip(daemon).zip(scoped).named("root"));
    runtime.run_until_idle();
    let dump = runtime.dump();
    let family = |name| (named(&dump, name).parent, named(&dump, name).is_daemon);
    assert_eq!((dump.len(), named(&dump, "root").id), (4, root.id()));
    assert_eq!(family("root"), (None, false));
    assert_eq!(family("daemon"), (None, true));
    assert_eq!(family("child"), (Some(root.id()), false));
    assert_eq!(family("grandchild"), (Some(named(&dump, "child").id), false));
}

#[test]
fn a_dump_tells_running_runnable_and_waiting_apart() {
    let dump = TestRuntime::new(0).block_on(Effect::<_>::from_future(async {
        let waiting = fork(Effect::<()>::never());
        yield_until(|| waiting.status() == FiberStatus::Waiting).await;
        let _runnable = fork(Effect::<()>::never());
        Dump::current()
    }));
    let seen: Vec<_> = dump
        .unwrap()
        .fibers()
        .iter()
        .map(|fiber| (fiber.status, fiber.waiting_on.is_some()))
        .collect();
    assert_eq!(
        seen,
        [
            (FiberStatus::Running, false),
            (FiberStatus::Waiting, true),
            (FiberStatus::Runnable, false)
        ]
    );
}

#[test]
fn a_dump_shows_who_is_masked_and_who_is_being_interrupted() {
    let runtime = TestRuntime::new(0);
    let nap = || block(sleep(HOUR));
    let _plain = runtime.spawn(nap());
    let _masked = runtime.spawn(block(async move { nap().uninterruptible().await }));
    let _restored =
        runtime.spawn(Effect::uninterruptible_mask(move |restore| restore.apply(nap())));
    let cleaning = runtime.spawn(nap().ensuring(nap()));
    runtime.run_until_idle();
    cleaning.handle().interrupt();
    runtime.run_until_idle();
    let dump = runtime.dump();
    let seen: Vec<_> =
        dump.fibers().iter().map(|fiber| (fiber.is_masked, fiber.is_interrupted)).collect();
    assert_eq!(seen, [(false, false), (true, false), (false, false), (true, true)]);
    assert!(dump.to_string().contains("being interrupted, masked, waiting on a timer"), "{dump}");
}

#[test]
fn a_dump_says_which_fiber_channel_or_lock_is_awaited() {
    let (lock, (_one, one), (_other, other)) =
        (Arc::new(Mutex::new(())), channel::bounded::<u8>(1), channel::bounded::<u8>(1));
    let dump = dump_when_idle(block(async move {
        let _guard = lock.lock().await;
        for (name, receiver) in [("a", &one), ("b", &one), ("c", &other)] {
            fork(receiver.recv_effect::<()>().named(name));
        }
        fork(lock.lock_effect::<()>().named("locker")).await
    }));
    let (root, locker) = (&dump.fibers()[0], named(&dump, "locker"));
    assert_eq!((wait_of(root).fiber, wait_of(locker).fiber), (Some(locker.id), Some(root.id)));
    let resources = ["a", "b", "c", "locker"].map(|name| wait_of(named(&dump, name)).resource);
    assert_eq!(resources, [1, 1, 2, 3].map(Some));
}

#[test]
fn a_foreign_future_is_shown_as_one_and_not_as_an_earlier_wait() {
    let dump = dump_when_idle(block(async {
        tokio::select! {
            biased;
            () = sleep(HOUR) => {}
            () = std::future::ready(()) => {}
        }
        std::future::pending::<()>().await;
    }));
    let wait = wait_of(&dump.fibers()[0]);
    assert_eq!((wait.kind, wait.location), (WaitKind::Foreign, None));
}

#[test]
fn a_fiber_with_several_waits_is_marked() {
    let dump = dump_when_idle(block(async { tokio::join!(sleep(HOUR), sleep(HOUR)) }));
    assert!(wait_of(&dump.fibers()[0]).is_one_of_several);
    assert!(dump.to_string().ends_with(", among other things"));
}

#[test]
fn a_fiber_whose_callbacks_were_all_dropped_waits_until_interrupted_and_a_dump_says_so() {
    on_every_host(|| async {
        let (keep, kept) = channel::unbounded();
        let wait = Effect::<()>::async_interrupt(move |callback| {
            keep.try_send([callback.clone(), callback]).unwrap();
            Registration::None
        });
        let fiber = fork(wait.named("forsaken"));
        let [first, last] = kept.recv().await.unwrap();
        drop(first);
        yield_until(|| shows(&Dump::current(), "forsaken", WaitKind::Callback)).await;
        drop(last);
        yield_until(|| shows(&Dump::current(), "forsaken", WaitKind::DroppedCallback)).await;
        assert!(Dump::current().to_string().contains("a callback that was dropped uncalled"));
        assert!(fiber.interrupt().await.unwrap_err().is_interrupted_only());
    });
}

#[test]
fn a_dump_names_the_holder_of_a_lock_on_every_host() {
    on_every_host(|| async {
        let lock = Arc::new(Mutex::new(()));
        let _guard = lock.lock().await;
        let waiter = fork(lock.lock_effect::<()>().named("second"));
        yield_until(|| shows(&Dump::current(), "second", WaitKind::Lock)).await;
        let (dump, me) = (Dump::current(), fibrant::FiberHandle::current().unwrap().id());
        let seen = named(&dump, "second");
        assert_eq!((seen.id, seen.parent, wait_of(seen).fiber), (waiter.id(), Some(me), Some(me)));
    });
}

#[cfg(feature = "tokio")]
#[test]
fn a_runtime_on_tokio_can_be_dumped_from_another_thread() {
    watchdog(|| {
        let tokio = tokio::runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
        let runtime = fibrant::Runtime::builder().executor(tokio.handle().clone()).build().unwrap();
        let root = runtime.spawn(block(sleep(HOUR)).named("guest").race(Effect::never()));
        let dump = dump_when(|| runtime.dump(), |dump| shows(dump, "guest", WaitKind::Timer));
        assert_eq!(named(&dump, "guest").parent, Some(root.id()));
    });
}

#[test]
fn effects_awaited_with_no_runtime_can_be_dumped_from_outside() {
    watchdog(|| {
        let (sender, receiver) = channel::bounded::<u8>(1);
        let effect = receiver.recv_effect::<()>().named("homeless");
        let host = thread::spawn(|| futures::executor::block_on(effect.into_future()));
        dump_when(Dump::current, |dump| shows(dump, "homeless", WaitKind::Receive));
        drop(sender);
        assert_eq!(host.join().unwrap(), Ok(None));
    });
}

#[test]
fn a_dump_needs_no_help_from_a_worker() {
    watchdog(|| {
        let (runtime, (release, released), (enter, entered)) =
            (workers(1), mpsc::channel::<()>(), mpsc::channel());
        let stuck =
            runtime.spawn(Effect::<_>::sync(move || enter.send(()).map(|()| released.recv())));
        entered.recv().unwrap();
        let queued = runtime.spawn(Effect::<_>::unit());
        let handle = runtime.handle();
        let dump = thread::spawn(move || handle.dump()).join().unwrap();
        let seen: Vec<_> = dump.fibers().iter().map(|fiber| (fiber.id, fiber.status)).collect();
        assert_eq!(
            seen,
            [(stuck.id(), FiberStatus::Running), (queued.id(), FiberStatus::Runnable)]
        );
        drop(release);
    });
}

#[test]
fn dumps_of_a_busy_runtime_are_well_formed_and_do_not_stop_it() {
    watchdog(|| {
        let (runtime, lock) = (workers(2), Arc::new(Mutex::new(())));
        let churn = async move {
            loop {
                let lock = Arc::clone(&lock);
                let round = Effect::for_each_par(0..16, move |_| {
                    let hold = lock
                        .lock_effect()
                        .flat_map(|guard| block(yield_now()).map(|()| drop(guard)));
                    hold.race(block(sleep(HOUR)))
                });
                let Ok(_) = round.await;
            }
        };
        let root = runtime.spawn(block(churn));
        let mut dumps = 0;
        while dumps < 200 || runtime.metrics().forked < 5000 {
            let (dump, mut seen) = (runtime.dump(), HashSet::new());
            assert_eq!(dump.fibers()[0].id, root.id());
            for fiber in dump.fibers() {
                assert!(
                    fiber.parent.is_none_or(|parent| seen.contains(&parent)),
                    "an orphan: {dump:?}"
                );
                assert!(seen.insert(fiber.id), "a fiber is there twice: {dump}");
                assert_eq!(fiber.waiting_on.is_some(), fiber.status == FiberStatus::Waiting);
                if let Some(wait) = &fiber.waiting_on {
                    assert_eq!(wait.resource.is_some(), wait.kind == WaitKind::Lock, "{fiber}");
                }
            }
            assert!(dump.to_string().len() < dump.to_graphviz().len());
            dumps += 1;
        }
    });
}

#[test]
fn a_wait_on_a_foreign_future_shows_its_type_and_the_effect_around_it() {
    let runtime = TestRuntime::new(0);
    let (work, line) = (Effect::<()>::from_future(std::future::pending()), line!());
    let _fiber = runtime.spawn(work.named("waiter"));
    runtime.run_until_idle();
    let dump = runtime.dump();
    let wait = named(&dump, "waiter").waiting_on.clone().unwrap();
    assert_eq!(wait.enclosing.map(|site| site.line()), Some(line));
    assert!(wait.future_type.unwrap().contains("Pending<()>"), "{dump}");
    assert!(dump.to_string().contains(&format!("built at {}:{line}", file!())), "{dump}");
}
