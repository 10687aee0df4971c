//! `batched`, `throttled` and `debounced`.

use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use fibrant::stream::TimedStreamExt;
use fibrant::{now, sleep, sleep_until};
use futures::executor::block_on;
use futures::future::{self, Either};
use futures::{FutureExt, Stream, StreamExt, stream};

use crate::support::polling::assert_panics;
use crate::support::{HOUR, SECOND, on_virtual_time, watchdog};

/// Gives each number at that second, and ends at second 100.
fn at(seconds: &'static [u32]) -> impl Stream<Item = u32> {
    let start = now();
    let items = stream::iter(seconds).chain(stream::iter(&[100]));
    let on_time = items.then(move |&n| sleep_until(start + n * SECOND).map(move |()| n));
    on_time.take_while(|&n| future::ready(n < 100))
}

/// Each item with the second at which it came. Every `next()` is given up after 0.7 s and made anew.
async fn timeline<S: Stream>(stream: S) -> Vec<(u64, S::Item)> {
    let (start, mut stream, mut seen) = (now(), pin!(stream), Vec::new());
    loop {
        match future::select(stream.next(), sleep(SECOND * 7 / 10)).await {
            Either::Left((Some(item), _)) => seen.push((start.elapsed().as_secs(), item)),
            Either::Left((None, _)) => return seen,
            Either::Right(_) => {}
        }
    }
}

#[test]
fn a_batch_ends_at_its_size_its_limit_or_the_end_of_the_input() {
    on_virtual_time(|| async {
        let batches = timeline(at(&[1, 2, 3, 20, 24, 26, 99]).batched(3, 5 * SECOND)).await;
        assert_eq!(
            batches,
            [(3, vec![1, 2, 3]), (25, vec![20, 24]), (31, vec![26]), (100, vec![99])]
        );
    });
}

#[test]
fn throttled_items_all_come_and_keep_their_gap() {
    on_virtual_time(|| async {
        let items = timeline(at(&[1, 2, 3, 30, 31]).throttled(5 * SECOND)).await;
        assert_eq!(items, [(1, 1), (6, 2), (11, 3), (30, 30), (35, 31)]);
        let start = now();
        assert_eq!(stream::iter(0..3).throttled(HOUR).count().await, 3);
        assert_eq!(start.elapsed(), 2 * HOUR);
    });
}

#[test]
fn debounced_gives_the_latest_after_a_quiet_time_or_at_the_end() {
    on_virtual_time(|| async {
        let items = timeline(at(&[1, 4, 8, 20, 98, 99]).debounced(5 * SECOND)).await;
        assert_eq!(items, [(13, 8), (25, 20), (100, 99)]);
    });
}

#[test]
fn an_input_that_is_always_ready_does_not_keep_the_thread() {
    fn is_given_up_on(stream: impl Stream) -> bool {
        stream.for_each(|_| future::ready(())).now_or_never().is_none()
    }
    watchdog(|| {
        let endless = || stream::repeat(());
        assert!(is_given_up_on(endless().batched(1, HOUR)));
        assert!(is_given_up_on(endless().batched(usize::MAX, HOUR)));
        assert!(is_given_up_on(endless().throttled(Duration::ZERO)));
        assert!(is_given_up_on(endless().debounced(HOUR)));
        assert_eq!(block_on(stream::iter(0..1000).debounced(HOUR).collect::<Vec<_>>()), [999]);
    });
}

#[test]
fn an_input_may_borrow_need_not_be_send_and_is_not_polled_after_its_end() {
    let mut items = vec![None, Some(Rc::new(1))];
    let input = stream::poll_fn(|_| Poll::Ready(items.pop().expect("it was polled after its end")));
    let mut batches = input.throttled(Duration::ZERO).debounced(HOUR).batched(2, HOUR);
    assert_eq!([(); 3].map(|()| block_on(batches.next())), [Some(vec![Rc::new(1)]), None, None]);
}

#[test]
fn a_batch_size_of_zero_is_refused_by_name() {
    assert_panics("`size`", || stream::empty::<()>().batched(0, HOUR));
}

/// Items that each take 5 ms of a paused clock to make, and never wait.
#[cfg(feature = "tokio")]
fn on_a_busy_input<F: Future>(test: impl FnOnce(futures::stream::BoxStream<'static, u32>) -> F) {
    use futures::FutureExt;

    let slow = futures::stream::iter(0..1000).inspect(|_| {
        // Its first poll moves the clock.
        tokio::time::advance(5 * crate::support::MILLI).now_or_never();
    });
    let mut tokio = tokio::runtime::Builder::new_current_thread();
    tokio.enable_time().start_paused(true).build().unwrap().block_on(test(slow.boxed()));
}

#[cfg(feature = "tokio")]
#[test]
fn a_batch_keeps_its_limit_over_an_input_that_is_always_ready() {
    on_a_busy_input(|input| async {
        let batch = input.batched(1000, 52 * crate::support::MILLI).next().await;
        assert_eq!(batch, Some(Vec::from_iter(0..12)));
    });
}

#[cfg(feature = "tokio")]
#[test]
fn an_item_settles_while_the_input_is_busy_with_the_next() {
    on_a_busy_input(|input| async {
        let settled = input.take(3).debounced(crate::support::MILLI).collect::<Vec<_>>();
        assert_eq!(settled.await, [0, 1, 2]);
    });
}
