//! Tokens that interrupt effects, and interruptions that cancel tokens.

use fibrant::sync::Latch;
use fibrant::{Effect, channel, fork};
use tokio_util::sync::CancellationToken;

use crate::fixtures::{CLEANED_IN_ORDER, family, hang_after};
use crate::support::{HOUR, Log, MILLI, SECOND, on_every_host, on_virtual_time};

#[test]
fn a_cancelled_token_interrupts_and_waits_for_the_cleanup() {
    on_every_host(|| async {
        let (log, token) = (Log::default(), CancellationToken::new());
        let (family, started) = family(&log);
        let fiber = fork(family.until_cancelled(token.child_token()));
        started.wait().await;
        token.cancel();
        assert_eq!(fiber.await, Ok(None));
        assert_eq!(log.take(), CLEANED_IN_ORDER);
    });
}

#[test]
fn an_effect_that_ends_first_keeps_its_result() {
    on_every_host(|| async {
        let token = CancellationToken::new();
        assert_eq!(Effect::<_>::succeed(1).until_cancelled(token.clone()).await, Ok(Some(1)));
        assert_eq!(Effect::<(), _>::fail("no").until_cancelled(token.clone()).await, Err("no"));
        assert!(!token.is_cancelled());
    });
}

#[test]
fn a_result_that_arrives_during_cancellation_is_kept() {
    on_every_host(|| async {
        let token = CancellationToken::new();
        let own = token.clone();
        let late = Effect::<_>::sync(move || own.cancel()).zip(Effect::succeed(7).delay(MILLI));
        assert_eq!(late.uninterruptible().until_cancelled(token).await, Ok(Some(((), 7))));
    });
}

#[test]
fn interruption_cancels_the_token_before_finalizers_run() {
    on_every_host(|| async {
        let (log, started) = (Log::default(), Latch::new(1));
        let (body, note) = (hang_after(&started), log.clone());
        let fiber = fork(Effect::with_cancellation_token(|token| {
            body.ensuring(Effect::sync(move || note.push(token.is_cancelled().to_string())))
        }));
        started.wait().await;
        let cause = fiber.interrupt().await.unwrap_err();
        assert!(cause.is_interrupted_only() && cause.reasons().len() == 1, "{cause}");
        assert_eq!(log.take(), ["true"]);
    });
}

#[test]
fn masked_work_that_watches_the_token_stops_and_keeps_its_value() {
    on_virtual_time(|| async {
        let work = Effect::<_>::with_cancellation_token(|token| {
            Effect::from_future(token.cancelled_owned()).map(|()| "partial").uninterruptible()
        });
        assert_eq!(work.timeout(SECOND).await, Ok(Some("partial")));
    });
}

#[test]
fn a_timeout_around_it_gives_none() {
    on_virtual_time(|| async {
        let work = || Effect::<()>::with_cancellation_token(|_| Effect::never());
        assert_eq!(work().timeout(SECOND).await, Ok(None));
        assert_eq!(work().timeout(SECOND).timeout(HOUR).await, Ok(Some(None)));
        assert_eq!(work().timeout(HOUR).timeout(SECOND).await, Ok(None));
        assert_eq!(work().race(Effect::unit().delay(SECOND)).await, Ok(()));
    });
}

#[test]
fn a_failing_finalizer_is_not_lost() {
    on_virtual_time(|| async {
        let work = Effect::<()>::with_cancellation_token(|_| {
            Effect::never().ensuring(Effect::die("boom"))
        });
        let cause = work.timeout(SECOND).sandbox().await.unwrap_err();
        assert_eq!(cause.defect().unwrap().message(), "boom");
    });
}

#[test]
fn the_token_is_left_alone_by_an_effect_that_ends_or_is_masked() {
    on_virtual_time(|| async {
        let (sender, tokens) = channel::unbounded();
        let work = move |result: Result<(), &'static str>| {
            let sender = sender.clone();
            Effect::with_cancellation_token(move |token| {
                sender.try_send(token).unwrap();
                Effect::from_result(result).delay(HOUR)
            })
        };
        assert_eq!(work(Ok(())).await, Ok(()));
        assert_eq!(work(Err("no")).await, Err("no"));
        assert_eq!(work(Ok(())).uninterruptible().timeout(SECOND).await, Ok(Some(())));
        for _ in 0..3 {
            assert!(!tokens.try_recv().unwrap().is_cancelled());
        }
    });
}

#[test]
fn closing_the_enclosing_scope_early_does_not_stop_the_effect_behind_its_tokens_back() {
    on_virtual_time(|| async {
        let work = Effect::<_>::scoped(|scope| {
            let work = Effect::with_cancellation_token(|_| Effect::succeed(7).delay(HOUR));
            let close = scope.close().delay(SECOND);
            async { futures::join!(work.into_future(), close.into_future()).0 }
        });
        assert_eq!(work.await, Ok(7));
    });
}
