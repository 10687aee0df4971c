//! Loom's view of a fiber's end, its handle and its scope, and of the Async node.
//!
//! One thread takes the fibers' turns, on the real run loop. The others act from outside.

use std::future::poll_fn;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::Poll;

use loom::future::block_on;
use loom::thread::{Builder, JoinHandle};

use crate::cause::{Exit, Interruption, Origin};
use crate::executor::Inbox;
use crate::fiber::run::{Effect, Registration};
use crate::fiber::task::{Fiber, Launch};
use crate::fiber::tree::{Executor, Host, Job, Nursery, Roots, Settings};
use crate::fiber::{EffectFuture, IntoEffect};
use crate::support::modelling;
use crate::time::Clock;

struct World {
    roots: Roots,
    inbox: Arc<Inbox>,
    reports: Arc<AtomicUsize>,
}

/// The run loop needs more stack than loom gives a thread.
fn spawn<T: Send + 'static>(f: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    Builder::new().stack_size(1 << 16).spawn(f).unwrap()
}

fn model(f: fn(Arc<World>)) {
    modelling::model(move || {
        let (inbox, reports) = (Arc::<Inbox>::default(), Arc::<AtomicUsize>::default());
        let count = Arc::clone(&reports);
        let on_unobserved = Arc::new(move |_| _ = count.fetch_add(1, SeqCst));
        let settings = Settings { on_unobserved, ..Settings::default() };
        let roots = Roots::new(Host::Inbox(Arc::clone(&inbox)), Clock::stopped(), settings, 1);
        spawn(move || f(Arc::new(World { roots, inbox, reports }))).join().unwrap();
    });
}

impl World {
    fn start(&self, effect: Effect<u8, u8>) -> Fiber<u8, u8> {
        start_in(self.roots.local(), effect)
    }

    fn run_until(&self, mut is_over: impl FnMut(&mut std::task::Context<'_>) -> bool) {
        block_on(poll_fn(|cx| {
            let runnables = std::iter::from_fn(|| self.inbox.pop());
            self.roots.local().runtime().enter(|| runnables.for_each(|runnable| runnable.run()));
            if is_over(cx) {
                return Poll::Ready(());
            }
            self.inbox.wake_when_filled(cx.waker());
            Poll::Pending
        }));
    }

    fn finish(&self, mut fiber: Fiber<u8, u8>) -> Exit<u8, u8> {
        self.run_until(|_| fiber.is_done());
        fiber.try_take().unwrap()
    }

    fn close(&self, scope: &Nursery) {
        self.run_until(|cx| scope.poll_close(request(), cx).is_ready());
    }
}

fn start_in(scope: &Arc<Nursery>, effect: Effect<u8, u8>) -> Fiber<u8, u8> {
    effect.into_fiber(Launch::new(scope, Location::caller(), None))
}

fn request() -> Interruption {
    Interruption::new(Origin::Request, Location::caller())
}

/// Waits for a callback from another thread. A winning call adds 1 to `wins`, and the canceller 10.
fn callback_against(right: bool, wins: &Arc<AtomicUsize>) -> Effect<u8, u8> {
    let (called, cancelled) = (Arc::clone(wins), Arc::clone(wins));
    Effect::async_interrupt(move |callback| {
        let caller = spawn(move || called.fetch_add(callback.succeed(1).map_or(0, |()| 1), SeqCst));
        CALLER.set(Some(caller));
        if right {
            return Registration::Right(Effect::succeed(2));
        }
        Registration::Left(Effect::sync(move || _ = cancelled.fetch_add(10, SeqCst)))
    })
}

thread_local! {
    static CALLER: std::cell::Cell<Option<JoinHandle<usize>>> = const { std::cell::Cell::new(None) };
}

#[test]
fn one_of_a_callback_right_and_an_interrupt_wins() {
    fn check<const RIGHT: bool>(world: Arc<World>) {
        let wins = Arc::default();
        let fiber = world.start(callback_against(RIGHT, &wins));
        let record = Arc::clone(&fiber.record);
        let interrupter = spawn(move || record.interrupt(request()));
        let exit = world.finish(fiber).ok();
        let has_registered = CALLER.take().map(|caller| caller.join().unwrap()).is_some();
        interrupter.join().unwrap();
        let expected = match exit {
            Some(1) => 1,
            None if has_registered => 10,
            _ => 0,
        };
        assert_eq!(wins.load(SeqCst), expected);
    }
    model(check::<false>);
    model(check::<true>);
}

#[test]
fn an_interrupt_always_wakes_its_fiber() {
    model(|world| {
        let fiber = world.start(Effect::never());
        let record = Arc::clone(&fiber.record);
        let interrupter = spawn(move || record.interrupt(request()));
        assert!(world.finish(fiber).is_err());
        interrupter.join().unwrap();
    });
}

#[test]
fn a_failure_that_races_its_join_and_its_handles_drop_is_seen_once() {
    fn check<const WAITS: bool>(world: Arc<World>) {
        let mut fiber = world.start(Effect::fail(1));
        let record = Arc::clone(&fiber.record);
        let joiner = spawn(move || {
            block_on(poll_fn(move |cx| match fiber.poll_exit(Location::caller(), cx.waker()) {
                Poll::Pending if WAITS => Poll::Pending,
                poll => Poll::Ready(usize::from(poll.is_ready())),
            }))
        });
        world.run_until(|_| record.is_done());
        assert_eq!(joiner.join().unwrap() + world.reports.load(SeqCst), 1);
        assert!(!world.roots.local().close(request()), "the fiber never left its scope");
    }
    model(check::<false>);
    model(check::<true>);
}

#[test]
fn a_scope_that_closes_as_its_fiber_ends_and_is_read_empties() {
    model(|world| {
        let mut fiber = world.start(Effect::succeed(1));
        let record = Arc::clone(&fiber.record);
        let reader = spawn(move || (fiber.try_take(), fiber));
        let scope = Arc::clone(world.roots.local());
        let closer = spawn(move || block_on(poll_fn(|cx| scope.poll_close(request(), cx))));
        world.run_until(|_| record.is_done());
        closer.join().unwrap();
        let (early, mut fiber) = reader.join().unwrap();
        assert_eq!(early.or_else(|| fiber.try_take()), Some(Ok(1)));
    });
}

#[test]
fn a_fork_that_races_its_scopes_close_is_refused_or_awaited() {
    model(|world| {
        let owner = world.start(Effect::succeed(0));
        let scope = Nursery::inside(&owner.record);
        let (_first, running) = (start_in(&scope, Effect::never()), Arc::<AtomicUsize>::default());
        let (target, entered, left) =
            (Arc::clone(&scope), Arc::clone(&running), Arc::clone(&running));
        let late = Effect::suspend(move || {
            entered.fetch_add(1, SeqCst);
            Effect::never()
        });
        let late = late.ensuring(Effect::sync(move || _ = left.fetch_sub(1, SeqCst)));
        let forker = spawn(move || start_in(&target, late));
        world.close(&scope);
        assert_eq!(running.load(SeqCst), 0);
        assert!(forker.join().unwrap().is_done(), "the fiber outlived its scope");
    });
}

/// A fiber whose block polls an effect once, hands its future to `other` on another thread, and ends.
/// The count is that of the effect's finalizer.
fn hand_over<T: Send + 'static>(
    world: &World,
    work: Effect<u8, u8>,
    other: fn(EffectFuture<u8, u8>) -> T,
) -> (T, Arc<AtomicUsize>) {
    let cleaned = Arc::<AtomicUsize>::default();
    let (count, thread) = (Arc::clone(&cleaned), Arc::new(std::sync::Mutex::new(None)));
    let mut work =
        work.ensuring(Effect::sync(move || _ = count.fetch_add(1, SeqCst))).into_future();
    let slot = Arc::clone(&thread);
    let fiber = world.start(Effect::new(async move {
        poll_fn(|cx| Poll::Ready(assert!(Pin::new(&mut work).poll(cx).is_pending()))).await;
        let spawned = spawn(move || other(work));
        *slot.lock().unwrap() = Some(spawned);
        Ok(0)
    }));
    assert_eq!(world.finish(fiber), Ok(0));
    let thread = thread.lock().unwrap().take();
    (thread.unwrap().join().unwrap(), cleaned)
}

#[test]
fn an_effect_that_is_dropped_as_its_block_ends_cleans_up_once() {
    model(|world| {
        let ((), cleaned) = hand_over(&world, Effect::never(), drop);
        world.run_until(|_| cleaned.load(SeqCst) > 0);
        assert_eq!((cleaned.load(SeqCst), world.reports.load(SeqCst)), (1, 0));
    });
}

#[test]
fn an_interrupt_always_reaches_a_fiber_on_another_executor() {
    struct OwnThread;

    impl Executor for OwnThread {
        fn spawn(&self, job: Job) {
            spawn(move || block_on(job));
        }
    }

    model(|_| {
        let host = Host::Foreign(Arc::new(OwnThread));
        let roots = Roots::new(host, Clock::stopped(), Settings::default(), 1);
        let mut fiber = start_in(roots.local(), Effect::never());
        fiber.record.interrupt(request());
        assert!(block_on(poll_fn(|cx| fiber.poll_exit(Location::caller(), cx.waker()))).is_err());
    });
}
