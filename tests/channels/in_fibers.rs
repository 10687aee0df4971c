//! Channels, select and the primitives among fibers.

use std::convert::Infallible;
use std::sync::Arc;

use fibrant::Either;
use fibrant::channel::{self, SendError};
use fibrant::diagnostics::WaitKind;
use fibrant::select::{Source, select, select_any};
use fibrant::sync::{Hub, Latch, Mutex, Ref, Semaphore, Watch};
use fibrant::testing::TestRuntime;
use fibrant::{Effect, Runtime, fork, sleep};
use futures::{FutureExt, StreamExt};

use crate::support::polling::waiters;
use crate::support::{SECOND, watchdog, yield_times};

fn run<A: Send + 'static>(seed: u64, body: impl Future<Output = A> + Send + 'static) -> A {
    TestRuntime::new(seed).block_on(Effect::<A>::from_future(body)).unwrap()
}

#[test]
fn an_item_that_arrives_as_its_receiver_is_interrupted_is_received_or_still_queued() {
    let mut outcomes = [0; 2];
    for seed in 0..200 {
        let was_received = run(seed, async move {
            let (tx, rx) = channel::rendezvous();
            let receiver = fork(rx.recv_effect::<Infallible>());
            let sender = fork(tx.send_effect(7));
            yield_times(seed % 4).await;
            let received = receiver.interrupt().await.ok().flatten();
            if received.is_none() {
                assert_eq!(rx.recv().await, Some(7));
            }
            sender.await.unwrap();
            assert!(rx.is_empty() && waiters(&rx) == 0);
            received == Some(7)
        });
        outcomes[usize::from(was_received)] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 0), "{outcomes:?}");
}

#[test]
fn permits_come_back_after_the_finalizers_wherever_a_guarded_effect_is_interrupted() {
    let mut started = 0;
    for seed in 0..300 {
        started += run(seed, async move {
            let (semaphore, seen) = (Semaphore::new(2), Ref::new(None));
            let (watched, record) = (semaphore.clone(), seen.clone());
            let guarded = Effect::<()>::from_future(yield_times(2)).ensuring(async move {
                yield_times(2).await;
                record.set(Some(watched.available()));
                Ok(())
            });
            let held = semaphore.acquire(1).await;
            let fiber = fork(semaphore.with_permits(2, guarded));
            yield_times(seed % 3).await;
            drop(held);
            yield_times(seed / 3 % 8).await;
            let _ended_or_interrupted = fiber.interrupt().await;
            assert_eq!((semaphore.available(), waiters(&semaphore)), (2, 0));
            assert!(matches!(seen.get(), None | Some(0)));
            usize::from(seen.get().is_some())
        });
    }
    assert!((1..300).contains(&started));
}

#[test]
fn an_endless_loop_of_ready_operations_yields_and_can_be_interrupted() {
    macro_rules! endless {
        ($name:ident = $make:expr => $step:expr) => {
            fork(Effect::<()>::from_future(async {
                let $name = &mut $make;
                loop {
                    let _ = $step.await;
                }
            }))
        };
    }
    fn closed() -> (channel::Sender<()>, channel::Receiver<()>) {
        let (tx, rx) = channel::unbounded();
        tx.close();
        (tx, rx)
    }
    watchdog(|| {
        run(0, async {
            let loops = [
                endless!(ends = closed() => ends.0.send(())),
                endless!(ends = closed() => ends.1.recv()),
                endless!(ends = closed() => ends.1.next()),
                endless!(ends = closed() => select(ends.1.recv())),
                endless!(semaphore = Semaphore::new(1) => semaphore.acquire(1)),
                endless!(mutex = Mutex::new(()) => mutex.lock()),
                endless!(latch = Latch::new(0) => latch.wait()),
                endless!(hub = Hub::new(1) => hub.publish(())),
            ];
            yield_times(8).await;
            for fiber in loops {
                assert!(fiber.interrupt().await.unwrap_err().is_interrupted());
            }
        });
    });
}

#[test]
fn a_blocking_form_inside_a_fiber_is_a_defect_that_names_it() {
    let exit = TestRuntime::new(0).block_on(Effect::<_>::sync(|| {
        let (_tx, rx) = channel::unbounded::<()>();
        rx.recv_blocking()
    }));
    let cause = exit.unwrap_err();
    assert!(cause.defect().unwrap().message().contains("`Receiver::recv_blocking` was called"));
}

#[test]
fn fibers_are_sources_and_the_losers_keep_their_exits() {
    run(0, async {
        let after =
            |seconds| Effect::<_>::from_future(sleep(SECOND * seconds)).map(move |()| seconds);
        let mut fibers = [3, 1, 2].map(|seconds| fork(after(seconds)));
        let (position, exit) = select_any(&mut fibers).await;
        assert_eq!((position, exit.unwrap()), (1, 1));
        let [slow, _, mut middle] = fibers;
        let failed = (&mut middle).filter_source(Result::is_err);
        assert!(matches!(select((failed, slow)).await, Either::Right(Ok(3))));
        assert_eq!(middle.await.unwrap(), 2);
    });
}

#[test]
fn selecting_a_fiber_that_has_given_its_exit_is_a_defect() {
    let exit = TestRuntime::new(0).block_on(Effect::<_>::from_future(async {
        let mut fiber = fork(Effect::<()>::succeed(()));
        select(&mut fiber).await.unwrap();
        select(&mut fiber).await.unwrap();
    }));
    assert!(exit.unwrap_err().defect().unwrap().message().contains("had given its exit"));
}

#[test]
fn a_lent_sleep_is_one_deadline_for_a_loop() {
    run(0, async {
        let (start, mut deadline, mut ticks) = (fibrant::now(), sleep(SECOND * 7), 0);
        while select((&mut deadline, sleep(SECOND * 2))).await == Either::Right(()) {
            ticks += 1;
        }
        assert_eq!((ticks, start.elapsed()), (3, SECOND * 7));
    });
}

#[test]
fn a_seed_replays_the_choices_of_a_fair_select() {
    let choices = |seed| {
        run(seed, async {
            let open = Latch::new(0);
            [(); 64].map(|()| select((open.wait(), open.wait())).try_now())
        })
    };
    assert_eq!(choices(1), choices(1));
    assert_ne!(choices(1), choices(2));
}

#[test]
fn effect_forms_do_nothing_until_they_run() {
    run(0, async {
        let ((tx, rx), cell, latch) = (channel::unbounded(), Ref::new(1), Latch::new(1));
        let sends = tx.send_effect(1).zip(tx.send_effect(2)).zip(tx.send_effect(3));
        let steps = cell.set_effect::<Infallible>(2).zip(cell.get_effect());
        let opening = latch.count_down_effect::<Infallible>().zip(latch.wait_effect());
        assert!(rx.is_empty() && cell.get() == 1 && !latch.is_open());
        sends.await.unwrap();
        assert_eq!((steps.await, opening.await), (Ok(((), 2)), Ok(((), ()))));
        assert_eq!(rx.recv_many_effect::<Infallible>(2).await, Ok(vec![1, 2]));
        let winner = select((rx, sleep(SECOND))).effect::<Infallible>().await;
        assert_eq!(winner, Ok(Either::Left(Some(3))));
        assert_eq!(tx.send_effect(4).await, Err(SendError(4)));

        let (hub, mutex) = (Hub::new(1), Arc::new(Mutex::new(5)));
        let subscriber = hub.subscribe();
        let Ok(guard) = mutex.lock_effect::<Infallible>().await;
        assert_eq!(hub.publish_effect(*guard).await, Ok(1));
        assert_eq!(subscriber.try_recv(), Ok(5));
    });
}

#[test]
fn receivers_interrupted_all_the_time_on_real_threads_lose_no_item() {
    watchdog(|| {
        let runtime = Runtime::builder().workers(4).build().unwrap();
        let (tx, rx) = channel::bounded(1);
        let collectors = [0, 1, 2].map(|patience| {
            let rx = rx.clone();
            runtime.spawn(Effect::<_>::from_future(async move {
                let mut items = Vec::new();
                loop {
                    let receiver = fork(rx.recv_effect::<Infallible>());
                    yield_times(patience).await;
                    match receiver.interrupt().await {
                        Ok(Some(item)) => items.push(item),
                        Ok(None) => return items,
                        // One that is always interrupted would never see the end.
                        Err(_) if rx.is_closed() => {
                            while let Some(item) = rx.recv().await {
                                items.push(item);
                            }
                            return items;
                        }
                        Err(cause) => assert!(cause.is_interrupted()),
                    }
                }
            }))
        });
        (0..2000).for_each(|n| tx.send_blocking(n).unwrap());
        drop(tx);
        let mut items = collectors.map(|fiber| runtime.block_on(fiber.join()).unwrap()).concat();
        items.sort_unstable();
        assert!(items.into_iter().eq(0..2000));
    });
}

#[test]
fn a_dump_shows_what_each_wait_is_for() {
    let (runtime, watch) = (TestRuntime::new(0), Watch::new(()));
    let ((tx, _rx), hub) = (channel::bounded(1), Hub::<()>::new(1));
    tx.try_send(()).unwrap();
    let (other, mut watcher, _subscriber) = (tx.clone(), watch.subscribe(), hub.subscribe());
    let waits = [
        (WaitKind::Send, async move { drop(tx.reserve().await) }.boxed()),
        (WaitKind::Event, async move { other.closed().await }.boxed()),
        (WaitKind::Event, async move { hub.closed().await }.boxed()),
        (WaitKind::Event, async move { watcher.changed().await.unwrap() }.boxed()),
        (WaitKind::Permits, async move { drop(Semaphore::new(0).acquire(1).await) }.boxed()),
    ];
    let mut fibers = Vec::new();
    for (kind, wait) in waits {
        let fiber = runtime.spawn(Effect::<()>::from_future(wait));
        runtime.run_until_idle();
        let dump = runtime.dump();
        let info = dump.fibers().iter().find(|info| info.id == fiber.id()).unwrap();
        let wait = info.waiting_on.as_ref().unwrap();
        assert_eq!((wait.kind, wait.location.unwrap().file()), (kind, file!()));
        fibers.push(fiber.handle());
    }
    fibers.iter().for_each(fibrant::FiberHandle::interrupt);
    runtime.run_until_idle();
}
