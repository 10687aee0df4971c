//! The rules of `fibrant::host::stepped`, on which every stored journal depends.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use fibrant::host::stepped::{Stepped, path};
use fibrant::sync::Promise;
use fibrant::{Defect, Effect, Exit, Schedule, fork, fork_daemon, yield_now};

use crate::support::{DAY, World, ms, watchdog};

fn settle<A: Send + 'static>(stepped: &mut Stepped<A>) -> Result<Option<Exit<A>>, Defect> {
    loop {
        if let Poll::Ready(result) = stepped.poll_idle(&mut Context::from_waker(Waker::noop())) {
            return result;
        }
    }
}

#[test]
fn fibers_run_in_the_order_of_their_paths_however_they_were_woken() {
    for order in [[0, 1, 2], [2, 1, 0], [1, 2, 0]] {
        let (world, promises) = (World::default(), [(); 3].map(|()| Promise::<()>::new()));
        let log = world.clone();
        let lanes = Effect::for_each_par(promises.clone(), move |promise| {
            let log = log.clone();
            promise.wait_effect().map(move |()| log.note(format!("{:?}", path().unwrap())))
        });
        let mut stepped = Stepped::new(0, lanes);
        assert_eq!(settle(&mut stepped), Ok(None));
        stepped.enter(|| order.map(|index| promises[index].succeed(()).unwrap()));
        assert!(settle(&mut stepped).unwrap().is_some());
        assert_eq!(world.lines(), ["[0, 0]", "[0, 1]", "[0, 2]"]);
    }
    assert_eq!(path(), None);
}

#[test]
fn each_branch_that_ends_gives_its_combinator_a_turn() {
    let promises = [(); 3].map(|()| Promise::<()>::new());
    let mut all = Effect::all(promises.clone().map(|promise| promise.wait_effect())).into_future();
    let mut turns = 0;
    let counted = std::future::poll_fn(move |cx| {
        turns += 1;
        Pin::new(&mut all).poll(cx).map_ok(|_| turns)
    });
    let mut stepped = Stepped::new(0, Effect::<u32>::new(counted));
    for promise in promises {
        assert_eq!(settle(&mut stepped), Ok(None));
        stepped.enter(|| promise.succeed(()).unwrap());
    }
    assert_eq!(settle(&mut stepped), Ok(Some(Ok(4))));
}

#[test]
fn a_fiber_is_not_made_to_yield_however_much_it_does() {
    let world = World::default();
    let log = world.clone();
    let lanes = Effect::for_each_par([100_000, 1], move |steps| {
        let log = log.clone();
        Effect::for_each(0..steps, |_| Effect::<_>::sync(|| ()))
            .map(move |_| log.note(steps.to_string()))
    });
    assert!(settle(&mut Stepped::new(0, lanes)).unwrap().is_some());
    assert_eq!(world.lines(), ["100000", "1"]);
}

#[test]
fn a_fiber_that_spins_lets_the_others_run() {
    watchdog(|| {
        let spin = Effect::infallible(async {
            let other = fork(Effect::<()>::succeed(()));
            let mut yields = 0;
            while !other.is_done() {
                yield_now().await;
                yields += 1;
            }
            yields
        });
        assert_eq!(settle(&mut Stepped::new(0, spin)), Ok(Some(Ok(256))));
    });
}

#[test]
fn a_fiber_draws_the_same_jitter_whatever_the_others_draw() {
    let draw = |seed, others: usize| {
        let lanes = Effect::for_each_par([others, 1], |count| {
            Effect::<_>::sync(move || {
                let mut delays = Schedule::spaced(DAY).jittered().start();
                (0..count).map(|_| delays.next_delay(&())).last()
            })
        });
        settle(&mut Stepped::new(seed, lanes)).unwrap().unwrap().unwrap()[1]
    };
    assert_eq!(draw(1, 0), draw(1, 5));
    assert_ne!(draw(1, 0), draw(2, 0));
}

#[test]
fn the_exit_waits_for_the_cleanup_of_daemons() {
    let daemon = Effect::<()>::never().ensuring(Effect::unit().delay(ms(5)));
    let root = Effect::infallible(async {
        fork_daemon(daemon);
        fibrant::sleep(ms(1)).await;
    });
    let mut stepped = Stepped::new(0, root);
    for deadline in [ms(1), ms(6)] {
        assert_eq!((settle(&mut stepped), stepped.next_deadline()), (Ok(None), Some(deadline)));
        stepped.advance_to(deadline);
    }
    assert_eq!(settle(&mut stepped), Ok(Some(Ok(()))));
}

#[test]
fn dropping_it_inside_a_fiber_frees_everything_and_runs_no_finalizer() {
    let (world, held) = (World::default(), std::sync::Arc::new(()));
    let guarded = || {
        let (world, held) = (world.clone(), held.clone());
        Effect::<()>::never().ensuring(Effect::sync(move || world.note(format!("{held:?}"))))
    };
    let [forked, daemon, left, right, awaited, scoped] = [(); 6].map(|()| guarded());
    let root = Effect::new(async move {
        fork(async { forked.await });
        fork_daemon(daemon);
        fork(left.race(right));
        fork(Effect::acquire_release(Effect::unit(), |_| Effect::<()>::never(), |(), _| scoped));
        awaited.timeout(DAY).await
    });
    let abandon = Effect::infallible(async move {
        let mut stepped = Stepped::new(0, root);
        assert_eq!(settle(&mut stepped), Ok(None));
        drop(stepped);
        fibrant::wait_for_cleanup().await;
    });
    assert_eq!(fibrant::testing::TestRuntime::new(0).block_on(abandon), Ok(()));
    assert_eq!((world.lines().len(), std::sync::Arc::strong_count(&held)), (0, 1));
}
