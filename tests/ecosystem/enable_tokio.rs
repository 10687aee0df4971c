//! Tokio's libraries on the bundled executor.

use std::io;
use std::sync::{Arc, Barrier, mpsc};

use fibrant::sync::Latch;
use fibrant::{Effect, Runtime, fork, wait_for_cleanup};
use futures::executor::block_on;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::fixtures::{CLEANED_IN_ORDER, family, hang_after, on_both_tokios, thread_name};
use crate::inside_tokio::needing_tokio_to_drop;
use crate::support::{HOUR, Log, MILLI, watchdog, workers, yield_until};

fn with_tokio() -> Runtime {
    with_tokio_on(2)
}

#[test]
fn sockets_work_in_fibers() {
    let echoed = watchdog(|| {
        with_tokio().block_on(async {
            let listener = TcpListener::bind("127.0.0.1:0").await?;
            let mut client = TcpStream::connect(listener.local_addr()?).await?;
            fork(async move {
                let (mut socket, _) = listener.accept().await?;
                let number = socket.read_u32().await?;
                socket.write_u32(number + 1).await
            });
            client.write_u32(41).await?;
            client.read_u32().await
        })
    });
    assert_eq!(echoed.unwrap(), 42);
}

#[test]
fn timers_work_and_fibers_stay_on_the_workers() {
    let nap = || async {
        tokio::time::sleep(MILLI).await;
        Ok::<_, io::Error>(thread_name())
    };
    let names = watchdog(move || with_tokio().block_on(Effect::new(nap()).zip_par(nap()))).unwrap();
    assert!(names.0.starts_with("fibrant-worker") && names.1.starts_with("fibrant-worker"));
}

#[test]
fn a_destructor_has_the_context_when_its_fiber_is_interrupted_from_outside() {
    watchdog(|| {
        let (runtime, started, dropped) = (with_tokio(), Latch::new(1), Latch::new(1));
        let fiber = runtime.spawn(needing_tokio_to_drop(&started, &dropped));
        started.wait_blocking();
        assert!(block_on(fiber.interrupt()).unwrap_err().is_interrupted_only());
        dropped.wait_blocking();
    });
}

#[test]
fn tokio_outlasts_the_finalizers_of_a_shutdown() {
    watchdog(|| {
        let (runtime, log, started) = (with_tokio(), Log::default(), Latch::new(1));
        let note = log.note("cleaned");
        runtime.spawn(hang_after(&started).ensuring(async {
            tokio::time::sleep(MILLI).await;
            note.await
        }));
        started.wait_blocking();
        runtime.shutdown(HOUR).unwrap();
        assert_eq!(log.take(), ["cleaned"]);
    });
}

#[test]
fn effects_in_tokio_tasks_clean_up_after_a_shutdown() {
    watchdog(|| {
        let (runtime, log) = (with_tokio(), Log::default());
        let (family, started) = family(&log);
        runtime.block_on(Effect::<_>::sync(|| drop(tokio::spawn(family.into_future())))).unwrap();
        started.wait_blocking();
        runtime.shutdown(HOUR).unwrap();
        block_on(wait_for_cleanup());
        assert_eq!(log.take(), CLEANED_IN_ORDER);
    });
}

#[test]
fn a_given_context_is_the_one_that_fibers_see() {
    on_both_tokios(|tokio| {
        let runtime = Runtime::builder().tokio_context(tokio.handle().clone()).build().unwrap();
        let fiber = runtime.spawn(Effect::<_>::from_future(async {
            tokio::time::sleep(MILLI).await;
            tokio::runtime::Handle::current().id()
        }));
        assert_eq!(tokio.block_on(fiber), Ok(tokio.handle().id()));
    });
}

#[test]
fn it_can_be_built_and_dropped_inside_tokio() {
    on_both_tokios(|tokio| {
        let task = tokio.spawn(async {
            let runtime = with_tokio();
            runtime.spawn(Effect::<_>::succeed(1)).await
        });
        assert_eq!(tokio.block_on(task).unwrap(), Ok(1));
    });
}

#[test]
fn without_it_a_tokio_timer_is_a_defect_that_names_tokio() {
    let nap = Effect::<()>::from_future(async { tokio::time::sleep(MILLI).await });
    let cause = watchdog(|| workers(1).block_on(nap)).unwrap_err();
    assert!(cause.defect().unwrap().message().contains("Tokio"), "{cause}");
}

#[test]
fn block_on_in_a_task_of_the_workers_tokio_panics_instead_of_hanging() {
    watchdog(|| {
        let runtime = with_tokio();
        let handle = runtime.handle();
        let task = async move { handle.block_on(Effect::<()>::unit()) };
        let cause = runtime.block_on(async { tokio::spawn(task).await }).unwrap_err();
        assert!(cause.to_string().contains("`block_on` would block"), "{cause}");
    });
}

#[test]
fn a_drop_on_the_thread_of_a_given_tokio_leaves_it_free_for_the_finalizers() {
    watchdog(|| {
        let tokio = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let builder = Runtime::builder().tokio_context(tokio.handle().clone()).shutdown_grace(HOUR);
        let (runtime, log) = (builder.build().unwrap(), Log::default());
        let nap = Effect::<_>::from_future(async { tokio::time::sleep(MILLI).await });
        let finalizer = nap.zip(log.note("cleaned")).map(drop);
        let fiber = runtime.spawn(Effect::<()>::never().ensuring(finalizer));
        tokio.block_on(async {
            drop(runtime);
            assert!(fiber.await.is_err());
        });
        assert_eq!(log.take(), ["cleaned"]);
    });
}

#[test]
fn it_can_be_dropped_after_tokios_thread_locals() {
    thread_local!(static RUNTIME: Runtime = with_tokio());
    watchdog(|| {
        let thread = std::thread::spawn(|| {
            let handle = RUNTIME.with(Runtime::handle);
            assert!(tokio::runtime::Handle::try_current().is_err());
            handle
        });
        let late = thread.join().unwrap().spawn(Effect::<()>::unit());
        assert!(block_on(late).unwrap_err().is_interrupted());
    });
}

fn with_tokio_on(count: usize) -> Runtime {
    Runtime::builder().workers(count).enable_tokio().build().unwrap()
}

/// Needs the reactor twice, so that an event that was already on its way cannot stand in for it.
async fn round_trip() -> io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let mut client = TcpStream::connect(listener.local_addr()?).await?;
    let (mut server, _) = listener.accept().await?;
    tokio::time::sleep(MILLI).await;
    client.write_u8(1).await?;
    server.read_u8().await.map(drop)
}

#[test]
fn a_worker_that_gets_stuck_after_an_event_holds_up_no_other_fibers_io() {
    watchdog(|| {
        let runtime = with_tokio();
        for _ in 0..20 {
            let ((is_stuck, was_stuck), (release, released)) = (mpsc::channel(), mpsc::channel());
            let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
            let address = listener.local_addr().unwrap();
            runtime
                .spawn(async move { listener.accept().await.map(|_| release.send(()).unwrap()) });
            let stuck = runtime.spawn(async move {
                round_trip().await?;
                is_stuck.send(()).unwrap();
                released.recv().map_err(io::Error::other)
            });
            was_stuck.recv().unwrap();
            // Nothing but this event can wake the other worker.
            let _client = std::net::TcpStream::connect(address).unwrap();
            block_on(stuck).unwrap();
        }
    });
}

#[test]
fn io_goes_on_while_every_worker_is_stuck() {
    watchdog(|| {
        for count in [1, 2, 4] {
            let runtime = with_tokio_on(count);
            for _ in 0..5 {
                let everyone = Arc::new(Barrier::new(count));
                let all = Effect::for_each_par(0..count, move |_| {
                    let everyone = Arc::clone(&everyone);
                    async move {
                        round_trip().await?;
                        everyone.wait();
                        let tokio = tokio::runtime::Handle::current();
                        let result = tokio::task::block_in_place(|| tokio.block_on(round_trip()));
                        everyone.wait();
                        result
                    }
                });
                runtime.block_on(all).unwrap();
            }
        }
    });
}

#[test]
fn workers_that_never_rest_hold_up_no_io() {
    watchdog(|| {
        for count in [1, 2] {
            let runtime = with_tokio_on(count);
            for _ in 0..2 * count {
                runtime.spawn(Effect::<_>::from_future(yield_until(|| false)));
            }
            runtime.block_on(round_trip()).unwrap();
            runtime.block_on(async { tokio::spawn(round_trip()).await? }).unwrap();
        }
    });
}

#[test]
fn a_tokio_task_that_blocks_holds_up_no_fiber() {
    watchdog(|| {
        for count in [1, 2] {
            let runtime = with_tokio_on(count);
            for _ in 0..20 {
                let (handle, (is_stuck, was_stuck)) = (runtime.handle(), mpsc::channel());
                let (release, released) = mpsc::channel();
                let task = async move {
                    // This fiber is queued on the very thread that then blocks.
                    handle.spawn(Effect::<_>::sync(move || is_stuck.send(()).unwrap()));
                    released.recv().unwrap();
                };
                let owner = runtime.spawn(async { tokio::spawn(task).await });
                was_stuck.recv().unwrap();
                runtime.block_on(Effect::<_>::sync(move || release.send(()).unwrap())).unwrap();
                block_on(owner).unwrap();
            }
        }
    });
}

#[test]
fn a_fiber_may_use_tokios_blocking_receive() {
    watchdog(|| {
        let receive = async {
            let (sender, receiver) = tokio::sync::oneshot::channel();
            tokio::spawn(async { sender.send(round_trip().await) });
            receiver.blocking_recv().unwrap()
        };
        with_tokio_on(1).block_on(receive).unwrap();
    });
}

#[cfg(target_os = "linux")]
#[test]
fn an_idle_runtime_with_a_reactor_never_wakes_its_threads() {
    watchdog(|| {
        let builder = Runtime::builder().workers(3).thread_name("resting").enable_tokio();
        let runtime = builder.build().unwrap();
        runtime.spawn(async { TcpListener::bind("127.0.0.1:0").await?.accept().await });
        runtime.block_on(round_trip()).unwrap();
        crate::async_io::wait_until_at_rest("resting", 4);
    });
}
