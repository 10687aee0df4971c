//! Running a stream as an effect.

use fibrant::stream::{self, EffectStreamExt};
use fibrant::{Effect, fork};
use futures::stream::{iter, repeat};

use crate::harness::{Error, endless, in_and_out_of_fibers};
use crate::support::{Log, SECOND, on_every_host, on_virtual_time, yield_times};

#[test]
fn it_stops_at_the_first_error_of_the_stream_or_of_the_function() {
    in_and_out_of_fibers(|| async {
        let log = Log::default();
        let seen = log.clone();
        let each =
            iter([Ok("a"), Err("bad"), Ok("b")]).run_for_each(move |item| seen.note(item).widen());
        assert_eq!((each.await, log.take()), (Err("bad"), vec!["a".to_owned()]));
        assert_eq!(repeat(Ok("a")).run_for_each(Effect::fail).await, Err("a"));
        assert_eq!(iter([1, 2, 3].map(Ok::<_, Error>)).run_fold(0, |sum, n| sum + n).await, Ok(6));
    });
}

#[test]
fn a_stream_that_is_always_ready_can_be_interrupted() {
    on_every_host(|| async {
        let counting = fork(repeat(Ok::<_, Error>(1_u64)).run_fold(0, |sum, n| sum + n));
        yield_times(2).await;
        assert!(counting.interrupt().await.unwrap_err().is_interrupted_only());
    });
}

#[test]
fn the_fibers_of_the_stream_end_before_the_effect_does() {
    on_virtual_time(|| async {
        let log = Log::default();
        let idle = endless(&log, "producer");
        let all = stream::from_producer::<u32, _, _>(1, |_| idle).run_collect();
        assert_eq!(all.ensuring(log.note("after")).timeout(SECOND).await, Ok(None));
        assert_eq!(log.take(), ["producer started", "producer stopped", "after"]);
    });
}
