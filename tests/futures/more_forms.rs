//! `future::try_ensuring`, `future::all` and `future::for_each_concurrent`.

use std::future::{pending, ready};
use std::panic::resume_unwind;

use allocation_counter::measure;
use fibrant::sync::{Latch, Ref};
use fibrant::testing::TestRuntime;
use fibrant::{Effect, channel, fork, future, now, sleep, yield_now};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt, stream};

use crate::support::polling::assert_panics;
use crate::support::{HOUR, Log, MILLI, SECOND, on_every_host, on_virtual_time, watchdog};

type Done = Result<(), &'static str>;

/// Waits for ever, and takes a second to clean up.
async fn slow_to_stop(log: &Log, name: &str) -> Done {
    let cleanup = async {
        sleep(SECOND).await;
        log.push(name);
    };
    future::ensuring(pending(), cleanup).await
}

async fn fails_after_a_second() -> Done {
    sleep(SECOND).await;
    Err("down")
}

fn sorted(log: &Log) -> Vec<String> {
    let mut events = log.take();
    events.sort();
    events
}

#[test]
fn try_ensuring_gives_the_first_error_and_reports_a_second() {
    let runtime = TestRuntime::new(0);
    let both = |body: Result<u8, &'static str>, cleanup: Done| {
        let exit = runtime.block_on(future::try_ensuring(ready(body), ready(cleanup)));
        (exit.map_err(|cause| cause.into_failure().unwrap()), runtime.take_unobserved().len())
    };
    assert_eq!(both(Ok(1), Ok(())), (Ok(1), 0));
    assert_eq!(both(Err("body"), Ok(())), (Err("body"), 0));
    assert_eq!(both(Ok(1), Err("cleanup")), (Err("cleanup"), 0));
    assert_eq!(both(Err("body"), Err("cleanup")), (Err("body"), 1));
}

#[test]
fn try_ensuring_cleans_up_after_an_interruption_or_a_panic_and_adds_its_error_to_the_cause() {
    on_every_host(|| async {
        for panics in [false, true] {
            let began = Latch::new(1);
            let signal = began.clone();
            let body = async move {
                signal.count_down();
                if panics { resume_unwind(Box::new("half done")) } else { pending::<Done>().await }
            };
            let cleanup = Effect::fail("unflushed").delay(MILLI);
            let fiber = fork(future::try_ensuring(body, cleanup));
            began.wait().await;
            let cause = fiber.interrupt().await.unwrap_err();
            assert_eq!((cause.failure(), cause.defect().is_some()), (Some(&"unflushed"), panics));
        }
    });
}

#[test]
fn all_runs_its_bodies_side_by_side_and_keeps_their_order() {
    on_virtual_time(|| async {
        let after = |seconds: u32| Effect::<_>::succeed(seconds).delay(seconds * SECOND);
        let (start, text) = (now(), "borrowed".to_owned());
        let three = future::all((after(3), async { Ok(&text) }, after(1))).await;
        assert_eq!((three, start.elapsed()), (Ok((3, &text, 1)), 3 * SECOND));
        assert_eq!(future::all((after(2), after(1))).await, Ok((2, 1)));
        let [a, b, c, d, e, f, g, h] = [8, 7, 6, 5, 4, 3, 2, 1].map(after);
        assert_eq!(future::all((a, b, c, d, e, f, g, h)).await, Ok((8, 7, 6, 5, 4, 3, 2, 1)));
    });
}

#[test]
fn a_failure_in_all_stops_every_other_body_at_once_and_waits_for_them() {
    on_virtual_time(|| async {
        let (log, start) = (Log::default(), now());
        let slow = |name| slow_to_stop(&log, name);
        let all = future::all((slow("a"), slow("b"), fails_after_a_second(), slow("d"))).await;
        assert_eq!((all, start.elapsed()), (Err("down"), 2 * SECOND));
        assert_eq!(sorted(&log), ["a", "b", "d"]);

        let all =
            future::all((slow("a"), ready(Done::Err("at once")), slow("never started"))).await;
        assert_eq!((all, log.take()), (Err("at once"), vec!["a".to_owned()]));
    });
}

#[cfg(feature = "tokio")]
#[test]
fn bodies_of_all_that_use_up_tokios_budget_do_not_starve_another() {
    use tokio::task::coop::consume_budget;

    async fn starve(victim: usize) {
        let is_over = Ref::new(false);
        let body = async |index| {
            while index != victim && !is_over.get() {
                consume_budget().await;
            }
            consume_budget().await;
            is_over.set(true);
            Done::Ok(())
        };
        future::all((body(0), body(1), body(2))).await.unwrap();
    }
    watchdog(|| {
        let tokio = tokio::runtime::Builder::new_current_thread().build().unwrap();
        (0..3).for_each(|victim| tokio.block_on(starve(victim)));
    });
}

#[test]
fn for_each_concurrent_takes_an_item_only_when_it_has_room() {
    on_virtual_time(|| async {
        let ((tx, rx), starts, start) = (channel::unbounded(), Ref::new(Vec::new()), now());
        (0..5).for_each(|item| tx.try_send(item).unwrap());
        fork(Effect::<_>::sync(move || tx.try_send(5).unwrap()).delay(10 * SECOND));
        let job = async |item: usize| {
            starts.update(|starts| starts.push(start.elapsed().as_secs()));
            assert!(item > 2 || rx.len() >= 3 - item, "an item was taken early");
            sleep(SECOND).await;
            Done::Ok(())
        };
        assert_eq!(future::for_each_concurrent(rx.clone(), 2, job).await, Ok(()));
        assert_eq!((starts.get(), start.elapsed()), (vec![0, 0, 1, 1, 2, 10], 11 * SECOND));
    });
}

#[test]
fn a_failure_in_for_each_concurrent_stops_the_other_bodies_and_the_stream() {
    on_virtual_time(|| async {
        let (log, start) = (Log::default(), now());
        let stuck = stream::once(slow_to_stop(&log, "stream")).map(|_| 2);
        let job = async |item| match item {
            0 => slow_to_stop(&log, "body").await,
            _ => fails_after_a_second().await,
        };
        let result = future::for_each_concurrent(stream::iter([0, 1]).chain(stuck), 8, job).await;
        assert_eq!((result, start.elapsed()), (Err("down"), 2 * SECOND));
        assert_eq!(sorted(&log), ["body", "stream"]);

        let mut items = stream::iter(0..10);
        let result = future::for_each_concurrent(&mut items, 2, |_| fails_after_a_second()).await;
        assert_eq!((result, items.next().await), (Err("down"), Some(2)));
    });
}

#[test]
fn for_each_concurrent_can_be_stopped_with_room_or_without() {
    on_virtual_time(|| async {
        for limit in [1, 2] {
            let log = Log::default();
            let items = stream::iter(["body"]).chain(stream::pending());
            let each = future::for_each_concurrent(items, limit, |name| slow_to_stop(&log, name));
            assert_eq!(future::timeout(SECOND, each).await, None);
            assert_eq!(log.take(), ["body"]);
        }
        let endless = future::for_each_concurrent(stream::repeat(()), 4, |()| ready(Done::Ok(())));
        assert_eq!(future::until(yield_now(), endless).await, None);
    });
}

#[test]
fn work_in_flight_in_the_stream_cleans_up_even_if_there_is_no_room_for_an_item() {
    on_virtual_time(|| async {
        for times_out in [false, true] {
            let log = Log::default();
            let quick = sleep(MILLI).map(Ok).boxed();
            let items = FuturesUnordered::from_iter([slow_to_stop(&log, "stream").boxed(), quick]);
            let each = future::for_each_concurrent(items, 1, |_| fails_after_a_second());
            let result = future::timeout(if times_out { SECOND / 2 } else { HOUR }, each).await;
            assert_eq!(result, (!times_out).then_some(Err("down")));
            assert_eq!(log.take(), ["stream"]);
        }
    });
}

#[test]
fn a_panic_in_the_stream_goes_on_after_the_bodies_have_cleaned_up() {
    on_virtual_time(|| async {
        let log = Log::default();
        let inner = log.clone();
        let fiber = fork(async move {
            let broken = stream::once(sleep(SECOND)).map(|()| resume_unwind(Box::new("bad frame")));
            let items = stream::iter(["body"]).chain(broken);
            future::for_each_concurrent(items, 2, |name| slow_to_stop(&inner, name)).await
        });
        assert_eq!(fiber.await.unwrap_err().defect().unwrap().message(), "bad frame");
        assert_eq!(log.take(), ["body"]);
    });
}

#[test]
fn for_each_concurrent_runs_in_flat_memory_even_behind_a_slow_item() {
    watchdog(|| {
        let job = async |item: u32| {
            if item == 0 {
                sleep(HOUR).await
            } else {
                yield_now().await
            }
            Done::Ok(())
        };
        let each = future::for_each_concurrent(stream::iter(0..50_000), 8, job);
        let runtime = TestRuntime::new(0);
        let heap = measure(|| runtime.block_on(each).unwrap());
        assert!(heap.bytes_max < 32 << 10, "{heap:?}");
    });
}

#[test]
fn a_limit_of_zero_is_refused() {
    let each = || future::for_each_concurrent(stream::iter([()]), 0, |()| ready(Done::Ok(())));
    assert_panics("needs a `limit` of at least one", each);
}
