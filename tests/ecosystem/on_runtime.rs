//! `Effect::on`: part of a request on another runtime.

use std::thread;

use fibrant::sync::{Latch, Promise};
use fibrant::{
    Effect, FiberRef, Handle, InterruptionKind, Runtime, channel, fork, future, service,
    wait_for_cleanup,
};
use futures::executor::block_on;

use crate::support::polling::park;
use crate::support::{HOUR, Log, MILLI, watchdog, workers};

/// Runs `test` with a handle of a second runtime: in a fiber, in a tokio task and with no runtime.
fn with_second_runtime<F: Future<Output = ()> + Send + 'static>(test: fn(Handle) -> F) {
    watchdog(move || {
        let lost = Log::default();
        let log = lost.clone();
        let second = Runtime::builder().workers(1).thread_name("second");
        let second = second.on_unobserved(move |it| log.push(it.to_string())).build().unwrap();
        let test = || Effect::<_>::from_future(test(second.handle()));
        workers(1).block_on(test()).unwrap();
        let tokio = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        tokio.block_on(tokio.spawn(test().into_future())).unwrap().unwrap();
        block_on(test().into_future()).unwrap();
        assert!(second.dump().is_empty());
        second.shutdown(HOUR).unwrap();
        assert_eq!(lost.take(), [""; 0]);
    });
}

fn is_on_second() -> bool {
    thread::current().name().is_some_and(|name| name.starts_with("second"))
}

#[test]
fn the_effect_and_its_forks_run_there_and_the_caller_stays() {
    with_second_runtime(|second| async {
        let both =
            async { Ok((is_on_second(), fork(Effect::<_>::sync(is_on_second)).join().await?)) };
        assert_eq!(Effect::<_>::new(both).on(second).await, Ok((true, true)));
        assert!(!is_on_second());
    });
}

#[test]
fn it_has_its_callers_services_and_refs_and_its_writes_come_back() {
    with_second_runtime(|second| async {
        let (user, rows) = (FiberRef::new("nobody"), FiberRef::new(0));
        let (seen, counted) = (user.clone(), rows.clone());
        let query = Effect::<_>::sync(move || {
            counted.set(3);
            (*service::get::<u16>(), seen.get())
        });
        assert_eq!(user.locally("ada", query.on(second)).provide(80_u16).await, Ok((80, "ada")));
        assert_eq!(rows.get(), 3);
    });
}

#[test]
fn errors_and_panics_reach_the_caller() {
    with_second_runtime(|second| async {
        assert_eq!(Effect::<(), _>::fail(7).on(second.clone()).await, Err(7));
        let cause = Effect::<()>::die("broken").on(second).sandbox().await.unwrap_err();
        assert_eq!(cause.defect().unwrap().message(), "broken");
    });
}

#[test]
fn it_is_interrupted_with_its_caller_and_has_cleaned_up_before_it_returns() {
    with_second_runtime(|second| async {
        let log = Log::default();
        let noted = log.clone();
        let work = Effect::<()>::never().on_exit(move |exit| {
            let kind = exit.as_ref().unwrap_err().interruption().unwrap().kind();
            noted.note(format!("{kind:?}")).delay(5 * MILLI)
        });
        assert_eq!(work.on(second.clone()).timeout(20 * MILLI).await, Ok(None));
        assert!(log.take().iter().all(|kind| kind == "Timeout"));

        let (started, cleanup) = (Latch::new(1), log.note("cleaned up").delay(5 * MILLI));
        let signal = started.clone();
        let work = Effect::sync(move || signal.count_down()).flat_map(|()| Effect::<()>::never());
        let caller = fork(work.ensuring(cleanup).on(second).ensuring(log.note("returned")));
        started.wait().await;
        assert!(caller.interrupt().await.unwrap_err().is_interrupted_only());
        assert_eq!(log.take(), ["cleaned up", "returned"]);
    });
}

#[test]
fn a_value_that_comes_in_spite_of_an_interruption_is_not_lost() {
    with_second_runtime(|second| async {
        let started = Latch::new(1);
        let signal = started.clone();
        let stubborn = Effect::<_>::from_future(future::uninterruptible(async move {
            signal.count_down();
            future::interrupted().await;
            7
        }));
        assert_eq!(future::until(started.wait(), stubborn.on(second)).await, Some(Ok(7)));
    });
}

#[test]
fn it_runs_to_its_end_in_a_finalizer() {
    with_second_runtime(|second| async {
        let log = Log::default();
        let caller = fork(Effect::<()>::never().ensuring(log.note("done").delay(MILLI).on(second)));
        assert!(caller.interrupt().await.is_err());
        assert_eq!(log.take(), ["done"]);
    });
}

#[test]
fn after_a_drop_it_takes_no_item_and_wait_for_cleanup_waits_for_it() {
    watchdog(|| {
        let (second, log, (tx, rx)) = (workers(1), Log::default(), channel::unbounded::<u32>());
        let work = rx.recv_effect::<()>().ensuring(log.note("cleaned up").delay(5 * MILLI));
        let caller = park(work.on(second.handle()).into_future());
        while second.dump().fibers()[0].waiting_on.is_none() {
            thread::yield_now();
        }
        drop(caller);
        tx.try_send(1).unwrap();
        block_on(wait_for_cleanup());
        assert_eq!((rx.try_recv(), log.take()), (Ok(1), vec!["cleaned up".to_owned()]));
    });
}

#[test]
fn a_shutdown_of_the_other_runtime_interrupts_it_and_later_ones_do_not_start() {
    watchdog(|| {
        let (second, log) = (workers(1), Log::default());
        let handle = second.handle();
        let work = Effect::<()>::never().ensuring(log.note("cleaned up"));
        let caller = park(work.on(handle.clone()).sandbox().into_future());
        second.shutdown(HOUR).unwrap();
        let too_late = log.note("started").on(handle).sandbox().into_future();
        for cause in [block_on(caller.future), block_on(too_late)].map(Result::unwrap_err) {
            assert_eq!(cause.interruption().unwrap().kind(), InterruptionKind::Shutdown);
        }
        assert_eq!(log.take(), ["cleaned up"]);
    });
}

#[test]
fn it_is_interrupted_if_a_shutdown_drops_its_masked_caller() {
    watchdog(|| {
        let (first, second) = (workers(1), workers(1));
        let (started, stopped) = (Latch::new(1), Promise::<()>::new());
        let (signal, told) = (started.clone(), stopped.clone());
        let work = Effect::sync(move || signal.count_down()).flat_map(|()| Effect::<()>::never());
        let work = work.ensuring(Effect::sync(move || told.succeed(()).unwrap()));
        first.spawn(work.on(second.handle()).uninterruptible());
        started.wait_blocking();
        first.shutdown(MILLI).unwrap_err();
        stopped.wait_blocking().unwrap();
    });
}

#[cfg(feature = "tracing")]
#[test]
fn it_runs_in_its_callers_span() {
    use tracing::Instrument;
    use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

    /// Notes whether each entry into a span is on the second runtime.
    struct Entries(Log);
    impl<S: tracing::Subscriber> Layer<S> for Entries {
        fn on_enter(&self, _: &tracing::Id, _: Context<'_, S>) {
            self.0.push(format!("on second: {}", is_on_second()));
        }
    }
    watchdog(|| {
        let (log, second) = (Log::default(), Runtime::builder().workers(1).thread_name("second"));
        let second = second.build().unwrap();
        let subscriber = tracing_subscriber::registry().with(Entries(log.clone()));
        let _subscriber = tracing::subscriber::set_default(subscriber);
        let work = Effect::<()>::unit().on(second.handle()).into_future();
        block_on(work.instrument(tracing::info_span!("request"))).unwrap();
        assert!(log.has("on second: true"));
    });
}
