//! An effect that loses a `select!` inside a fiber behaves as a dropped future does, but for its finalizers.

use std::convert::Infallible;
use std::future::ready;

use fibrant::sync::Ref;
use fibrant::testing::TestRuntime;
use fibrant::{Effect, channel, wait_for_cleanup, yield_now};
use tokio::select;

use crate::support::{Log, on_virtual_time, run};

#[test]
fn it_runs_its_finalizer_even_if_the_budget_was_spent_when_it_was_polled() {
    let count = Effect::<_>::from_future(async {
        let count = Ref::new(0);
        for _ in 0..5000 {
            let loser = Effect::<()>::never().ensuring(count.update_effect(|count| *count += 1));
            select! {
                biased;
                _ = loser => unreachable!(),
                () = ready(()) => {}
            }
        }
        wait_for_cleanup().await;
        count.get()
    });
    assert_eq!(run(count), Ok(5000));
}

#[test]
fn it_gives_up_its_place_in_a_channel_at_once() {
    on_virtual_time(|| async {
        let (tx, rx) = channel::unbounded();
        select! {
            biased;
            _ = rx.recv_effect::<Infallible>().ensuring(Effect::unit()) => unreachable!(),
            () = yield_now() => {}
        }
        (1..=2).for_each(|item| tx.try_send(item).unwrap());
        assert_eq!([rx.try_recv(), rx.try_recv()], [Ok(1), Ok(2)]);
    });
}

#[test]
fn it_takes_no_item_when_its_fiber_is_interrupted_as_well() {
    let runtime = TestRuntime::new(0);
    let ((stop, stopped), (tx, rx)) = (channel::unbounded(), channel::unbounded());
    let receive = rx.recv_effect::<Infallible>();
    let fiber = runtime.spawn(async move {
        select! {
            biased;
            _ = stopped.recv() => Ok(None),
            item = Effect::new(async { receive.await }) => item,
        }
    });
    runtime.run_until_idle();
    stop.try_send(()).unwrap();
    tx.try_send(7).unwrap();
    fiber.handle().interrupt();
    assert_eq!((runtime.finish(fiber).unwrap(), rx.try_recv()), (Ok(None), Ok(7)));
}

#[test]
fn it_takes_no_item_at_any_depth_of_recursion() {
    fn nested(depth: u32, core: Effect<Option<u8>>) -> Effect<Option<u8>> {
        (0..depth).fold(core, |inner, _| Effect::new(async { inner.await }))
    }
    for depth in 0..70 {
        let (tx, rx) = channel::unbounded();
        tx.try_send(7).unwrap();
        let receive = rx.recv_effect();
        let core = Effect::new(async {
            select! {
                biased;
                () = yield_now() => Ok(None),
                item = receive => item,
            }
        });
        assert_eq!(run(nested(depth, core)).unwrap().xor(rx.try_recv().ok()), Some(7), "{depth}");
    }
}

#[test]
fn its_interruption_does_not_cut_off_a_masked_block_that_took_the_winners_value() {
    let (runtime, log) = (TestRuntime::new(0), Log::default());
    let (tx, rx) = channel::unbounded::<u8>();
    let record = log.note_later("recorded");
    let fiber = runtime.spawn(Effect::uninterruptible_mask(|restore| async move {
        let item = select! {
            biased;
            _ = restore.apply(Effect::<()>::never()) => unreachable!(),
            item = restore.apply(rx.recv_effect::<Infallible>()) => item,
        };
        record.await.and(item)
    }));
    runtime.run_until_idle();
    tx.try_send(7).unwrap();
    fiber.handle().interrupt();
    assert_eq!(runtime.finish(fiber).unwrap(), Ok(Some(7)));
    assert_eq!(log.take(), ["recorded"]);
}

#[test]
fn its_defect_still_ends_the_block_which_starts_nothing_more() {
    let log = Log::default();
    let later = log.note("later");
    let exit = run(async {
        select! {
            biased;
            _ = Effect::<()>::die("defect") => unreachable!(),
            () = ready(()) => {}
        }
        later.await
    });
    assert_eq!(exit.unwrap_err().defect().unwrap().message(), "defect");
    assert_eq!(log.take(), [""; 0]);
}

#[test]
fn an_interrupted_effect_that_keeps_losing_is_not_mistaken_for_a_foreign_block_on() {
    let runtime = TestRuntime::new(0);
    let (tx, mut rx) = futures::channel::mpsc::unbounded::<()>();
    let fiber = runtime.spawn(async move {
        let mut work = Effect::<()>::never().into_future();
        loop {
            select! {
                biased;
                result = &mut work => return result,
                _ = futures::StreamExt::next(&mut rx) => {}
            }
        }
    });
    runtime.run_until_idle();
    (0..2000).for_each(|_| tx.unbounded_send(()).unwrap());
    fiber.handle().interrupt();
    assert!(runtime.finish(fiber).unwrap().unwrap_err().is_interrupted_only());
}
