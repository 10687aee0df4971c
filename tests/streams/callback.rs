//! A stream that a many-shot callback feeds.

use fibrant::channel::{self, Receiver, TrySendError};
use fibrant::stream::{self, EffectStreamExt, Feed, FiberStream};
use fibrant::{Effect, Runtime, wait_for_cleanup};
use futures::executor::block_on;
use futures::{FutureExt, StreamExt};

use crate::harness::{Error, in_and_out_of_fibers, with_unobserved};
use crate::support::polling::assert_panics;
use crate::support::{HOUR, Log, watchdog};

/// A stream with room for two, and where its feed turns up. Its first item is 0.
fn subscription(log: &Log) -> (FiberStream<u32, Error>, Receiver<Feed<u32, Error>>) {
    let ((hand_out, feeds), cancel) = (channel::bounded(1), log.note_later("cancelled"));
    let items = stream::from_callback(2, move |feed| {
        feed.try_send(0).unwrap();
        hand_out.try_send(feed).unwrap();
        Ok(cancel)
    });
    (items, feeds)
}

async fn subscribed(log: &Log) -> (FiberStream<u32, Error>, Feed<u32, Error>) {
    let (mut items, feeds) = subscription(log);
    assert_eq!(items.next().await, Some(Ok(0)));
    (items, feeds.recv().await.unwrap())
}

#[test]
fn a_stream_that_is_never_polled_neither_registers_nor_cancels() {
    in_and_out_of_fibers(|| async {
        let log = Log::default();
        let (items, feeds) = subscription(&log);
        drop(items);
        wait_for_cleanup().await;
        assert!(feeds.recv().await.is_none() && log.take().is_empty());
    });
}

#[test]
fn a_full_stream_holds_the_callback_back() {
    in_and_out_of_fibers(|| async {
        let (mut items, feed) = subscribed(&Log::default()).await;
        let sent = [1, 2, 3].map(|n| feed.try_send(n));
        assert_eq!(sent, [Ok(()), Ok(()), Err(TrySendError::Full(3))]);
        let mut send = feed.send(3);
        assert_eq!((&mut send).now_or_never(), None);
        assert_eq!(items.next().await, Some(Ok(1)));
        assert_eq!(send.await, Ok(()));
    });
}

#[test]
fn every_ending_delivers_the_buffer_and_cancels_once() {
    in_and_out_of_fibers(|| async {
        for ending in ["end", "fail", "drop"] {
            let log = Log::default();
            let (items, feed) = subscribed(&log).await;
            [1, 2].into_iter().for_each(|n| feed.try_send(n).unwrap());
            let mut expected = vec![Ok(1), Ok(2)];
            match ending {
                "end" => {
                    feed.end();
                    assert_eq!(feed.fail("late"), Err("late"));
                }
                "fail" => {
                    assert_eq!([feed.fail("gone"), feed.fail("late")], [Ok(()), Err("late")]);
                    assert_eq!(feed.try_send(3), Err(TrySendError::Closed(3)));
                    expected.push(Err("gone"));
                }
                _ => drop(feed),
            }
            assert_eq!(items.collect::<Vec<_>>().await, expected);
            assert_eq!(log.take(), ["cancelled"]);
        }
    });
}

#[test]
fn dropping_the_stream_cancels_once_and_refuses_later_calls() {
    in_and_out_of_fibers(|| async {
        let log = Log::default();
        let (items, feed) = subscribed(&log).await;
        drop(items);
        assert_eq!(
            (feed.try_send(1), feed.fail("late")),
            (Err(TrySendError::Closed(1)), Err("late"))
        );
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["cancelled"]);
    });
}

#[test]
fn a_registration_that_fails_or_panics_ends_the_stream_with_that() {
    in_and_out_of_fibers(|| async {
        let refused = stream::from_callback::<u32, _, Effect<()>>(1, |_| Err("denied"));
        assert_eq!(refused.collect::<Vec<_>>().await, [Err("denied")]);
        let broken = stream::from_callback::<u32, Error, Effect<()>>(1, |_| panic!("no device"));
        let cause = broken.run_collect().sandbox().await.unwrap_err();
        assert_eq!(cause.defect().unwrap().message(), "no device");
    });
}

#[test]
fn an_error_accepted_just_before_the_drop_is_reported() {
    let (exit, lost) = with_unobserved(async {
        let (_items, feed) = subscribed(&Log::default()).await;
        feed.fail("gone")
    });
    assert_eq!((exit, lost), (Ok(()), vec![r#""gone""#.to_owned()]));
}

#[test]
fn at_shutdown_the_canceller_can_join_a_thread_that_is_blocked_on_the_feed() {
    watchdog(|| {
        let (runtime, log) = (Runtime::new().unwrap(), Log::default());
        let joined = log.note("joined");
        let mut ticks = stream::from_callback(1, |feed: Feed<u64>| {
            let ticker = std::thread::spawn(move || (0..).try_for_each(|n| feed.send_blocking(n)));
            Ok(Effect::blocking(|_| Ok(ticker.join())).map(drop).flat_map(|()| joined))
        });
        let started = runtime.spawn(async { Ok::<_, Error>((ticks.next().await, ticks)) });
        let (first, _ticks) = block_on(started).unwrap();
        runtime.shutdown(HOUR).unwrap();
        assert_eq!((first, log.take()), (Some(Ok(0)), vec!["joined".to_owned()]));
    });
}

#[test]
fn a_capacity_of_zero_is_refused() {
    assert_panics("`capacity`", || stream::from_callback(0, |_: Feed<u32>| Ok(Effect::unit())));
}
