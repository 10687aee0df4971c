//! Awaiting effects in tokio with no set-up.

use std::future::pending;

use fibrant::sync::Latch;
use fibrant::{Effect, fork, wait_for_cleanup};
use futures::executor::block_on;
use tokio::runtime::Handle;

use crate::fixtures::{CLEANED_IN_ORDER, family, hang_after, on_both_tokios, started, thread_name};
use crate::support::{HOUR, Log, MILLI};

#[test]
fn forks_are_tasks_of_the_surrounding_runtime() {
    on_both_tokios(|tokio| {
        let place = || Effect::<_>::sync(|| (Handle::current().id(), tokio::task::id()));
        let Ok((left, right)) = tokio.block_on(place().zip_par(place()).into_future());
        assert_eq!([left.0, right.0], [tokio.handle().id(); 2]);
        assert_ne!(left.1, right.1);
    });
}

#[test]
fn the_awaited_effect_is_polled_in_the_awaiting_task() {
    tokio::task_local!(static USER: &'static str);
    on_both_tokios(|tokio| {
        let user = Effect::<_>::sync(|| USER.get()).delay(MILLI);
        assert_eq!(tokio.block_on(USER.scope("guest", user.into_future())), Ok("guest"));
    });
}

#[test]
fn the_loser_of_a_select_runs_its_async_finalizers() {
    on_both_tokios(|tokio| {
        let log = Log::default();
        let (family, started) = family(&log);
        tokio.block_on(async {
            tokio::select! {
                _ = family => unreachable!(),
                () = started.wait() => {}
            }
            wait_for_cleanup().await;
        });
        assert_eq!(log.take(), CLEANED_IN_ORDER);
    });
}

#[test]
fn an_aborted_task_runs_its_async_finalizers() {
    on_both_tokios(|tokio| {
        let log = Log::default();
        let (family, started) = family(&log);
        tokio.block_on(async {
            let task = tokio::spawn(family.into_future());
            started.wait().await;
            task.abort();
            assert!(task.await.unwrap_err().is_cancelled());
            wait_for_cleanup().await;
        });
        assert_eq!(log.take(), CLEANED_IN_ORDER);
    });
}

#[test]
fn taken_over_cleanup_stays_on_the_surrounding_runtime() {
    on_both_tokios(|tokio| {
        let (report, place) = futures::channel::oneshot::channel();
        let finalizer = Effect::sync(|| report.send(Handle::current().id()).unwrap());
        let place = tokio.block_on(async {
            drop(started(Effect::<()>::never().ensuring(finalizer)));
            place.await
        });
        assert_eq!(place, Ok(tokio.handle().id()));
    });
}

#[test]
fn a_runtime_that_shuts_down_runs_async_finalizers() {
    on_both_tokios(|tokio| {
        let log = Log::default();
        let (family, started) = family(&log);
        tokio.spawn(family.into_future());
        tokio.block_on(started.wait());
        drop(tokio);
        block_on(wait_for_cleanup());
        assert_eq!(log.take(), CLEANED_IN_ORDER);
    });
}

#[test]
fn a_finalizer_that_a_shutdown_overtakes_ends_on_the_global_runtime() {
    on_both_tokios(|tokio| {
        let (log, cleaning, gate) = (Log::default(), Latch::new(1), Latch::new(1));
        let (note, has_begun, opened) = (log.clone(), cleaning.clone(), gate.wait());
        let effect = Effect::<()>::never().ensuring(async move {
            has_begun.count_down();
            opened.await;
            note.push(thread_name());
            Ok(())
        });
        tokio.block_on(async {
            drop(started(effect));
            cleaning.wait().await;
        });
        drop(tokio);
        gate.count_down();
        block_on(wait_for_cleanup());
        assert!(matches!(&log.take()[..], [thread] if thread.starts_with("fibrant-global")));
    });
}

#[test]
fn finalizers_and_their_forks_can_use_tokio_after_its_shutdown() {
    async fn use_tokio() -> std::io::Result<()> {
        tokio::time::sleep(MILLI).await;
        tokio::net::TcpListener::bind("127.0.0.1:0").await?;
        Ok(tokio::task::spawn_blocking(|| ()).await?)
    }

    on_both_tokios(|tokio| {
        let (log, started) = (Log::default(), Latch::new(1));
        let work = Effect::new(use_tokio()).zip(Effect::new(use_tokio()).zip_par(use_tokio()));
        let note = log.note("cleaned");
        tokio.spawn(hang_after(&started).ensuring(work.or_die().flat_map(|_| note)).into_future());
        tokio.block_on(started.wait());
        drop(tokio);
        block_on(wait_for_cleanup());
        assert_eq!(log.take(), ["cleaned"]);
    });
}

#[test]
fn fibers_on_the_timers_of_a_dying_runtime_still_clean_up() {
    on_both_tokios(|tokio| {
        let (log, started) = (Log::default(), Latch::new(2));
        let sleeper = |name| {
            let started = started.clone();
            let sleep = Effect::<()>::from_future(async move {
                started.count_down();
                tokio::time::sleep(HOUR).await;
            });
            sleep.ensuring(log.note_later(name))
        };
        let (parent, child) = (sleeper("parent"), sleeper("child"));
        tokio.spawn(child.fork().flat_map(|_| parent).into_future());
        tokio.block_on(started.wait());
        drop(tokio);
        block_on(wait_for_cleanup());
        assert!(log.has("parent") && log.has("child"));
    });
}

/// A future whose destructor spawns a tokio task, which opens `dropped`.
pub fn needing_tokio_to_drop(started: &Latch, dropped: &Latch) -> Effect<()> {
    struct SpawnOnDrop(Latch);
    impl Drop for SpawnOnDrop {
        fn drop(&mut self) {
            let dropped = self.0.clone();
            tokio::spawn(async move { dropped.count_down() });
        }
    }
    let (started, dropped) = (started.clone(), dropped.clone());
    Effect::from_future(async move {
        let _guard = SpawnOnDrop(dropped);
        started.count_down();
        pending().await
    })
}

#[test]
fn a_destructor_has_a_tokio_context_when_its_effect_is_dropped_outside_tokio() {
    on_both_tokios(|tokio| {
        let dropped = Latch::new(1);
        let effect = needing_tokio_to_drop(&Latch::new(1), &dropped);
        drop(tokio.block_on(futures::future::lazy(|_| started(effect))));
        dropped.wait_blocking();
    });
}

#[test]
fn a_destructor_has_a_tokio_context_after_a_shutdown() {
    on_both_tokios(|tokio| {
        let (started, dropped) = (Latch::new(1), Latch::new(1));
        let child = needing_tokio_to_drop(&started, &dropped);
        tokio.spawn(Effect::new(async { fork(child).join().await }).into_future());
        tokio.block_on(started.wait());
        drop(tokio);
        dropped.wait_blocking();
    });
}

#[test]
fn a_defect_panics_the_awaiting_task_after_the_finalizers() {
    on_both_tokios(|tokio| {
        let log = Log::default();
        let effect = Effect::<()>::sync(|| panic!("boom")).ensuring(log.note_later("cleaned"));
        let error = tokio.block_on(tokio.spawn(effect.into_future())).unwrap_err();
        assert_eq!(error.into_panic().downcast_ref(), Some(&"boom"));
        assert_eq!(log.take(), ["cleaned"]);
    });
}

#[test]
fn a_half_polled_root_can_move_to_another_task() {
    on_both_tokios(|tokio| {
        let gate = Latch::new(1);
        let task = tokio.spawn(started(Effect::<()>::from_future(gate.wait())));
        tokio.block_on(tokio.spawn(async move { gate.count_down() })).unwrap();
        assert_eq!(tokio.block_on(task).unwrap(), Ok(()));
    });
}
