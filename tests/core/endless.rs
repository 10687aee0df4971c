//! Loops that never end by themselves can be interrupted, and starve nothing in their own fiber.

use std::convert::Infallible;

use fibrant::{Cause, Effect, channel, fork, yield_now};
use futures::future::select_all;

use crate::support::{Log, on_every_host, on_virtual_time, yield_times};

type Never = Result<(), Infallible>;

fn can_be_interrupted(endless: fn() -> Effect<()>) {
    on_every_host(move || async move {
        let log = Log::default();
        let fiber = fork(log.note("started").zip(endless()));
        log.wait_for("started").await;
        assert!(fiber.interrupt().await.unwrap_err().is_interrupted_only());
    });
}

/// Its only wait is masked.
fn tick() -> Effect<()> {
    Effect::unit().ensuring(Effect::from_future(yield_now()))
}

async fn await_for_ever(effect: fn() -> Effect<()>) -> Never {
    loop {
        effect().await?;
    }
}

#[test]
fn loops_of_combinators() {
    fn by_suspend() -> Effect<()> {
        Effect::suspend(by_suspend)
    }
    fn by_flat_map() -> Effect<()> {
        Effect::unit().flat_map(|()| by_flat_map())
    }
    fn by_handler() -> Effect<()> {
        Effect::from_exit(Err(Cause::interrupt())).catch_cause(|_: Cause| by_handler())
    }
    fn by_finalizer() -> Effect<()> {
        tick().flat_map(|()| by_finalizer())
    }
    let by_items = || Effect::for_each(std::iter::repeat(()), Effect::succeed).map(drop);
    for endless in [by_suspend, by_flat_map, by_handler, by_finalizer, by_items] {
        can_be_interrupted(endless);
    }
}

#[test]
fn loops_of_awaits() {
    fn maps<const COUNT: usize>() -> Effect<()> {
        (0..COUNT).fold(Effect::unit(), |effect, _| effect.map(drop))
    }
    can_be_interrupted(|| Effect::new(await_for_ever(Effect::unit)));
    can_be_interrupted(|| Effect::new(await_for_ever(|| fork(Effect::unit()).join())));
    can_be_interrupted(|| Effect::new(await_for_ever(tick)));
    can_be_interrupted(|| Effect::new(await_for_ever(maps::<5>)));
    can_be_interrupted(|| Effect::new(await_for_ever(maps::<10>)));
}

#[test]
fn a_loop_of_wide_selects() {
    can_be_interrupted(|| {
        Effect::new(async {
            loop {
                select_all((0..100).map(|_| Effect::<()>::sync(|| ()).into_future())).await.0?;
            }
        })
    });
}

#[test]
fn a_busy_block_does_not_starve_the_cleanup_of_what_it_dropped() {
    on_every_host(|| async {
        let log = Log::default();
        let note = log.note("cleaned");
        let loser = Effect::<()>::never().ensuring(async { note.await });
        tokio::select! {
            biased;
            _ = loser => unreachable!(),
            () = yield_now() => {}
        }
        while !log.has("cleaned") {
            let Ok(()) = Effect::<_>::sync(|| ()).await;
        }
    });
}

#[test]
fn a_busy_block_does_not_starve_the_masked_effect_that_holds_up_its_interruption() {
    on_virtual_time(|| async {
        let log = Log::default();
        let note = log.note("masked effect ended");
        let masked = log.note("masked").zip(async {
            yield_times(10).await;
            note.await
        });
        let busy = async {
            let (tx, rx) = channel::unbounded();
            while tx.send(()).await.is_ok() && rx.recv().await.is_some() {}
        };
        let fiber = fork(async { futures::join!(masked.uninterruptible().into_future(), busy).0 });
        log.wait_for("masked").await;
        assert!(fiber.interrupt().await.is_err());
        assert!(log.has("masked effect ended"));
    });
}
