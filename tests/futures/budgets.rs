//! Busy work starves nobody, and a slow or blocking caller is no misuse.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fibrant::sync::Latch;
use fibrant::{Effect, channel, future, wait_for_cleanup};
use futures::executor::block_on;
use futures::future::join;
use futures::stream::{FuturesUnordered, StreamExt};

use crate::parts::*;
use crate::support::{Log, on_every_host, run, watchdog, workers, yield_times};

/// Works through a backlog that never runs dry, until `stop` is set.
async fn busy(stop: Arc<AtomicBool>) {
    let (tx, rx) = channel::bounded(1);
    while !stop.load(SeqCst) {
        tx.try_send(()).unwrap();
        rx.recv().await;
    }
}

/// Runs `body` wherever there is a budget: this crate's, or tokio's.
fn on_any_budget<F: Future<Output = ()> + Send + 'static>(body: fn() -> F) {
    on_every_host(body);
    if cfg!(feature = "tokio") {
        in_tokio_tasks(body);
    }
}

#[test]
fn a_busy_effect_or_loop_lets_an_effect_beside_it_advance() {
    on_any_budget(|| async {
        for is_effect in [false, true] {
            let stop = Arc::<AtomicBool>::default();
            let hog = busy(Arc::clone(&stop));
            let hog = async { if is_effect { plain(hog).await.unwrap() } else { hog.await } };
            let sibling = plain(yield_times(2)).zip_par(plain(yield_times(2)));
            let (_, Ok(())) =
                join(hog, sibling.map(move |_| stop.store(true, SeqCst)).into_future()).await;
        }
    });
}

#[test]
fn a_busy_loop_lets_a_plain_wait_or_the_other_side_of_a_zip_advance() {
    on_any_budget(|| async {
        let sibling = async |stop: Arc<AtomicBool>| {
            let (tx, rx) = channel::bounded(1);
            for _ in 0..3 {
                tx.send(()).await.unwrap();
                rx.recv().await;
            }
            stop.store(true, SeqCst);
        };
        let stop = Arc::<AtomicBool>::default();
        join(busy(Arc::clone(&stop)), sibling(stop)).await;
        let stop = Arc::<AtomicBool>::default();
        let both = future::zip(plain(busy(Arc::clone(&stop))), plain(sibling(stop)));
        assert!(both.await.is_ok());
    });
}

#[cfg(feature = "tokio")]
#[test]
fn work_that_uses_up_tokios_budget_lets_siblings_and_cleanup_have_some() {
    use tokio::task::coop::consume_budget;

    async fn hog(stop: Arc<AtomicBool>) {
        while !stop.load(SeqCst) {
            consume_budget().await;
        }
    }
    let modest = |stop: &Arc<AtomicBool>| {
        let stop = Arc::clone(stop);
        plain(async move {
            for _ in 0..500 {
                consume_budget().await;
            }
            stop.store(true, SeqCst);
        })
    };
    let body = move || async move {
        let stop = Arc::default();
        let (_, Ok(())) =
            join(plain(hog(Arc::clone(&stop))).into_future(), modest(&stop).into_future()).await;
        let (stop, log) = (Arc::default(), Log::default());
        lose(hang(&log).ensuring(modest(&stop)), || log.has("waiting")).await;
        hog(stop).await;
    };
    watchdog(move || {
        let tokio = tokio::runtime::Builder::new_current_thread().build().unwrap();
        tokio.block_on(tokio.spawn(body())).unwrap();
        tokio.block_on(tokio.spawn(plain(body()).into_future())).unwrap().unwrap();
    });
}

#[test]
fn a_foreign_block_on_works_in_a_tokio_task_however_often_it_is_called() {
    watchdog(|| {
        let tokio = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let task = tokio.spawn(async {
            let (tx, rx) = channel::bounded(1);
            for n in 0..3000 {
                assert_eq!(block_on(Effect::<_>::sync(move || n).into_future()), Ok(n));
                block_on(tx.send(n)).unwrap();
                assert_eq!(block_on(future::uninterruptible(rx.recv())), Some(n));
            }
        });
        tokio.block_on(task).unwrap();
    });
}

#[test]
fn a_turn_that_holds_up_another_fiber_is_no_defect_however_long_it_polls() {
    // It ends when the watch for a stall has woken the set four times, which takes two seconds.
    watchdog(|| {
        let exit = workers(1).block_on(plain(async {
            let (_other, gate, polls) =
                (fibrant::fork(Effect::<()>::unit()), Latch::new(1), Log::default());
            let mut effect = gate.wait_effect::<u8>().into_future();
            let counted = std::future::poll_fn(|cx| {
                polls.push("");
                std::pin::Pin::new(&mut effect).poll(cx)
            });
            let (mut set, mut count) = (FuturesUnordered::from_iter([counted]), 0);
            while count < 5 {
                assert!(futures::poll!(set.next()).is_pending());
                count += polls.take().len();
                std::thread::yield_now();
            }
            gate.count_down();
            set.next().await
        }));
        assert_eq!(exit, Ok(Some(Ok(()))));
    });
}

#[test]
fn an_interruption_under_a_foreign_block_on_still_ends_the_fiber() {
    watchdog(|| {
        let (runtime, log) = (workers(1), Log::default());
        let stopped = Effect::sync(|| fibrant::FiberHandle::current().unwrap().interrupt());
        let stopped = stopped.zip(Effect::<()>::never());
        let fiber = plain(async { block_on(stopped.into_future()) }).ensuring(log.note("cleaned"));
        assert!(runtime.block_on(fiber).unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), ["cleaned"]);
    });
}

#[test]
fn a_halted_effect_in_a_set_can_lose_any_number_of_selects() {
    let exit = run(plain(async {
        let (tx, mut rx) = futures::channel::mpsc::unbounded();
        (0..100_000).for_each(|n| tx.unbounded_send(n).unwrap());
        let mut jobs = FuturesUnordered::from_iter([Effect::<()>::never().into_future()]);
        fibrant::FiberHandle::current().unwrap().interrupt();
        loop {
            tokio::select! { biased; _ = jobs.next() => return, _ = rx.next() => {} }
        }
    }));
    assert!(exit.unwrap_err().is_interrupted_only());
}

#[test]
fn a_busy_loop_lets_the_cleanup_of_what_it_dropped_advance() {
    on_every_host(|| async {
        let (log, stop) = (Log::default(), Arc::<AtomicBool>::default());
        let flag = Arc::clone(&stop);
        let cleanup =
            plain(yield_times(2)).zip_par(Effect::unit()).map(move |_| flag.store(true, SeqCst));
        lose(hang(&log).ensuring(cleanup), || log.has("waiting")).await;
        busy(stop).await;
        wait_for_cleanup().await;
    });
}
