//! smol's reactor needs no set-up on any host.

use std::net::UdpSocket;

use async_io::{Async, Timer};
use fibrant::{Effect, host};
use futures::executor::block_on;

use crate::support::{HOUR, MILLI, watchdog, workers};

fn datagram_after_a_timer() -> Effect<Vec<u8>, std::io::Error> {
    Effect::new(async {
        let bind = || Async::<UdpSocket>::bind(([127, 0, 0, 1], 0));
        let (sender, receiver) = (bind()?, bind()?);
        let address = receiver.get_ref().local_addr()?;
        let receive = Effect::new(async move {
            let mut buffer = [0; 8];
            receiver.recv(&mut buffer).await.map(|length| buffer[..length].to_vec())
        });
        let send = async move {
            Timer::after(MILLI).await;
            sender.send_to(b"ping", address).await
        };
        Ok(receive.zip_par(send).await?.0)
    })
}

#[test]
fn sockets_and_timers_work_in_fibers() {
    watchdog(|| {
        assert_eq!(workers(1).block_on(datagram_after_a_timer()).unwrap(), b"ping");
        assert_eq!(block_on(datagram_after_a_timer().into_future()).unwrap(), b"ping");
        let single = host::single_future(datagram_after_a_timer());
        assert_eq!(async_io::block_on(single).unwrap(), b"ping");
    });
}

#[test]
fn a_wait_on_the_reactor_can_be_interrupted() {
    let nap = Effect::<_>::from_future(Timer::after(HOUR)).timeout(MILLI);
    assert_eq!(watchdog(|| workers(1).block_on(nap)), Ok(None));
}

/// Returns once `count` threads whose names start with `prefix` sleep without ever waking.
#[cfg(all(target_os = "linux", any(feature = "async-io", feature = "tokio")))]
pub fn wait_until_at_rest(prefix: &str, count: usize) {
    let look = || -> Vec<String> {
        let threads = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        let statuses =
            threads.flat_map(|thread| std::fs::read_to_string(thread.path().join("status")));
        let own = statuses.filter(|status| status.starts_with(&format!("Name:\t{prefix}")));
        let wanted = |line: &&str| line.contains("ctxt_switches") || line.starts_with("State");
        own.map(|status| status.lines().filter(wanted).collect()).collect()
    };
    // A thread that ticks or spins would never let two looks agree.
    loop {
        let before = look();
        block_on(fibrant::sleep(100 * MILLI));
        let is_asleep = |state: &String| state.contains("sleeping");
        if before.len() == count && before.iter().all(is_asleep) && look() == before {
            return;
        }
    }
}

#[cfg(feature = "async-io")]
mod in_the_reactor {
    use std::sync::mpsc;

    use fibrant::Runtime;

    use super::*;
    use crate::support::yield_until;

    fn enabled(count: usize) -> Runtime {
        Runtime::builder().workers(count).enable_async_io().build().unwrap()
    }

    #[test]
    fn sockets_work_on_idle_workers_and_on_busy_ones() {
        watchdog(|| {
            for count in [1, 2, 4] {
                let runtime = enabled(count);
                for _ in 0..2 * count {
                    assert_eq!(runtime.block_on(datagram_after_a_timer()).unwrap(), b"ping");
                    runtime.spawn(Effect::<_>::from_future(yield_until(|| false)));
                }
                runtime.shutdown(HOUR).unwrap();
            }
        });
    }

    #[test]
    fn a_stuck_worker_holds_up_neither_io_nor_what_it_forked() {
        watchdog(|| {
            let runtime = enabled(2);
            for _ in 0..20 {
                let stuck = Effect::<_>::from_future(async {
                    Timer::after(MILLI).await;
                    let (release, released) = mpsc::channel();
                    fibrant::fork(datagram_after_a_timer().map(move |reply| release.send(reply)));
                    released.recv().unwrap()
                });
                assert_eq!(runtime.block_on(stuck).unwrap(), b"ping");
            }
        });
    }

    #[test]
    fn the_only_worker_may_block_on_the_reactor() {
        let nested = Effect::<_>::sync(|| {
            async_io::block_on(Timer::after(MILLI));
            futures_lite::future::block_on(Timer::after(MILLI));
        });
        assert_eq!(watchdog(|| enabled(1).block_on(nested)), Ok(()));
    }

    #[test]
    fn no_wake_from_outside_is_lost_as_workers_enter_it() {
        watchdog(|| {
            let runtime = enabled(1);
            for n in 0..3000 {
                assert_eq!(runtime.block_on(Effect::<_>::succeed(n)), Ok(n));
            }
        });
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn an_idle_runtime_never_wakes_its_threads() {
        watchdog(|| {
            let builder = Runtime::builder().workers(3).thread_name("dozing").enable_async_io();
            let runtime = builder.build().unwrap();
            runtime.block_on(datagram_after_a_timer()).unwrap();
            wait_until_at_rest("dozing", 4);
        });
    }
}
