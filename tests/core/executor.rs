//! The bundled executor: nothing runnable is left waiting.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Barrier, mpsc};
use std::thread;

use fibrant::{Effect, Handle, Runtime, channel, fork, fork_daemon, sleep, yield_now};
use futures::executor::block_on;

use crate::support::polling::count_polls;
use crate::support::{Log, MILLI, watchdog, workers, yield_until};

#[derive(Clone, Default)]
struct Flag(Arc<AtomicBool>);

impl Flag {
    fn is_set(&self) -> bool {
        self.0.load(Ordering::SeqCst)
    }

    fn setter(&self) -> Effect<()> {
        let flag = self.clone();
        Effect::sync(move || flag.0.store(true, Ordering::SeqCst))
    }

    fn yielder(&self) -> Effect<()> {
        let flag = self.clone();
        Effect::from_future(yield_until(move || flag.is_set()))
    }

    /// Holds the worker until the flag is set.
    fn spin(&self) {
        while !self.is_set() {
            thread::yield_now();
        }
    }
}

async fn ping_pong_for_ever() -> Result<(), Infallible> {
    let ((ping, pinged), (pong, ponged)) = (channel::rendezvous(), channel::rendezvous());
    fork(Effect::<_>::from_future(async move {
        while pinged.recv().await.is_some() && pong.send(()).await.is_ok() {}
    }));
    while ping.send(()).await.is_ok() && ponged.recv().await.is_some() {}
    Ok(())
}

#[test]
fn fibers_forked_by_a_stuck_worker_are_run_by_another() {
    watchdog(|| {
        for (count, is_other_busy) in [(2, false), (2, true), (16, false)] {
            let runtime = workers(count);
            let _busy = is_other_busy.then(|| runtime.spawn(ping_pong_for_ever()));
            for _ in 0..20 {
                let stuck = Effect::<_>::sync(|| {
                    // The first takes the wake-next slot, and the second goes to the queue.
                    let flags = [Flag::default(), Flag::default()];
                    flags.iter().for_each(|flag| drop(fork(flag.setter())));
                    flags.iter().for_each(Flag::spin);
                });
                assert_eq!(runtime.block_on(stuck), Ok(()));
            }
        }
    });
}

#[test]
fn a_parent_that_joins_several_short_forks_is_woken_once() {
    watchdog(|| {
        let parent = count_polls(async {
            let forks = [1, 2, 3, 4].map(|n| fork(Effect::<_>::succeed(n)));
            let mut total = 0;
            for fiber in forks {
                total += fiber.await.unwrap();
            }
            total
        });
        assert_eq!(workers(1).block_on(Effect::<_>::from_future(parent)), Ok((10, 2)));
    });
}

#[test]
fn forks_run_before_the_fibers_that_were_queued_behind_their_parent() {
    watchdog(|| {
        let log = Log::default();
        let request = |name| {
            let forks = log.note("left").zip_par(log.note("right"));
            Effect::infallible(yield_now()).zip(log.note(name)).zip(forks)
        };
        let requests =
            Effect::for_each_par(["first", "second", "third"].map(request), |request| request);
        workers(1).block_on(requests).unwrap();
        let lines = log.take();
        let starts: Vec<_> = lines.iter().step_by(3).map(|line| &**line).collect();
        assert_eq!(starts, ["first", "second", "third"], "{lines:?}");
    });
}

#[test]
fn a_fiber_that_forks_in_a_loop_waits_behind_the_whole_queue() {
    const OTHERS: usize = 100;
    for forks in [2, 3] {
        let rounds_meanwhile = Effect::<_>::from_future(async move {
            let rounds = Arc::<AtomicUsize>::default();
            let count = Arc::clone(&rounds);
            (0..OTHERS).for_each(|_| drop(fork(Flag::default().yielder())));
            fork(Effect::<()>::from_future(async move {
                loop {
                    Effect::for_each_par(0..forks, Effect::<_>::succeed).await.unwrap();
                    count.fetch_add(1, Ordering::SeqCst);
                }
            }));
            yield_until(|| rounds.load(Ordering::SeqCst) > 0).await;
            let before = rounds.load(Ordering::SeqCst);
            yield_now().await;
            rounds.load(Ordering::SeqCst) - before
        });
        let rounds = watchdog(|| workers(1).block_on(rounds_meanwhile)).unwrap();
        assert!(rounds < 20, "it had {rounds} rounds while {OTHERS} others had one turn each");
    }
}

#[test]
fn forks_start_in_order_beside_other_work() {
    for limit in [2, 5] {
        let (log, names) = (Log::default(), ["a", "b", "c", "d", "e"]);
        let notes = names.map(|name| log.note(name));
        let beside = Effect::<_>::from_future(async move {
            fork(Flag::default().yielder());
            yield_now().await;
            Effect::for_each_par_n(notes, limit, |note| note).await.unwrap();
        });
        assert_eq!(watchdog(|| workers(1).block_on(beside)), Ok(()));
        assert_eq!(log.take(), names, "with a limit of {limit}");
    }
}

#[test]
fn a_chain_of_forks_that_never_waits_leaves_none_behind() {
    /// Gives the number of fibers that are alive at its end.
    fn chain(runtime: Handle, left: u32, alive: channel::Sender<u64>) -> Effect<()> {
        Effect::sync(move || {
            if left == 0 {
                return alive.try_send(runtime.metrics().alive).unwrap();
            }
            fork_daemon(Effect::<_>::succeed(()));
            fork_daemon(chain(runtime, left - 1, alive));
        })
    }
    watchdog(|| {
        for others in [1, 100] {
            let (runtime, (sender, alive)) = (workers(1), channel::unbounded());
            (0..others).for_each(|_| drop(runtime.spawn(Flag::default().yielder())));
            runtime.spawn(chain(runtime.handle(), 2000, sender));
            let alive = block_on(alive.recv()).unwrap();
            assert!(alive < others + 50, "{alive} fibers beside {others} others");
        }
    });
}

#[test]
fn few_fibers_of_a_tree_are_alive_at_once() {
    /// Gives the most fibers that any leaf saw.
    fn tree(runtime: Handle, fan_out: usize, depth: u32) -> Effect<u64> {
        if depth == 0 {
            return Effect::sync(move || runtime.metrics().alive);
        }
        Effect::for_each_par(0..fan_out, move |_| tree(runtime.clone(), fan_out, depth - 1))
            .map(|peaks| peaks.into_iter().max().unwrap())
    }
    watchdog(|| {
        for (fan_out, depth) in [(2, 15), (3, 9), (10, 4)] {
            let runtime = workers(1);
            let peak = runtime.block_on(tree(runtime.handle(), fan_out, depth)).unwrap();
            assert!(peak < 3000, "{peak} fibers at a fan-out of {fan_out}");
        }
    });
}

#[test]
fn timers_fire_while_the_worker_that_set_them_spins() {
    watchdog(|| {
        let stuck = Effect::<_>::from_future(async {
            let flag = Flag::default();
            fork(flag.setter().delay(MILLI));
            yield_now().await;
            flag.spin();
        });
        assert_eq!(workers(2).block_on(stuck), Ok(()));
    });
}

#[test]
fn every_worker_takes_part() {
    watchdog(|| {
        for count in [2, 5, 16] {
            let runtime = workers(count);
            for _ in 0..10 {
                let everyone = Arc::new(Barrier::new(count));
                let meet = Effect::for_each_par(0..count, move |_| {
                    let everyone = Arc::clone(&everyone);
                    Effect::<_>::sync(move || everyone.wait().is_leader())
                });
                assert_eq!(runtime.block_on(meet).unwrap().iter().filter(|led| **led).count(), 1);
            }
        }
    });
}

#[test]
fn endless_ping_pong_starves_neither_local_nor_outside_work_nor_timers() {
    watchdog(|| {
        let runtime = workers(1);
        let _players = runtime.spawn(ping_pong_for_ever());
        let third = Effect::<_>::from_future(async {
            fork(ping_pong_for_ever());
            yield_now().await;
            sleep(MILLI).await;
        });
        assert_eq!(runtime.block_on(third), Ok(()));
    });
}

#[test]
fn workers_that_all_yield_on_a_flag_still_run_its_setter_from_the_shared_queue() {
    watchdog(|| {
        let (runtime, flag) = (workers(2), Flag::default());
        let yielders: Vec<_> = (0..8).map(|_| runtime.spawn(flag.yielder())).collect();
        while runtime.metrics().workers.iter().map(|worker| worker.polls).sum::<u64>() < 1000 {
            thread::yield_now();
        }
        runtime.spawn(flag.setter());
        yielders.into_iter().for_each(|yielder| block_on(yielder).unwrap());
    });
}

#[test]
fn an_outside_thread_that_submits_without_pause_starves_neither_timers_nor_local_work() {
    watchdog(|| {
        let (runtime, done) = (workers(1), Flag::default());
        thread::scope(|threads| {
            threads.spawn(|| {
                while !done.is_set() {
                    let batch: Vec<_> =
                        (0..64).map(|_| runtime.spawn(Effect::<()>::unit())).collect();
                    drop(batch.into_iter().next().map(block_on));
                }
            });
            let local = done.setter().delay(MILLI).fork().flat_map(|child| child.join());
            assert_eq!(runtime.block_on(local), Ok(()));
        });
    });
}

#[test]
fn no_wake_from_outside_is_lost_as_workers_fall_asleep() {
    watchdog(|| {
        for count in [1, 2, 8] {
            let runtime = workers(count);
            for n in 0..3000 {
                assert_eq!(runtime.block_on(Effect::<_>::succeed(n)), Ok(n));
            }
        }
    });
}

#[cfg(target_os = "linux")]
#[test]
fn an_idle_runtime_never_wakes_its_threads() {
    /// How often the threads whose names start with `prefix` have been put on a core.
    fn wake_ups(prefix: &str) -> Vec<String> {
        let threads = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        let statuses =
            threads.flat_map(|thread| std::fs::read_to_string(thread.path().join("status")));
        let own = statuses.filter(|status| status.starts_with(&format!("Name:\t{prefix}")));
        let wanted = |line: &&str| line.contains("ctxt_switches") || line.starts_with("State");
        own.map(|status| status.lines().filter(wanted).collect()).collect()
    }
    watchdog(|| {
        let runtime = Runtime::builder().workers(4).thread_name("idler").build().unwrap();
        let _parked = runtime.spawn(Effect::<()>::unit().delay(crate::support::HOUR));
        runtime.block_on(Effect::for_each_par(0..100, Effect::<_>::succeed).delay(MILLI)).unwrap();
        // Four workers and the timer thread. Each takes its name only when it first runs.
        while wake_ups("idler").len() < 5 {
            thread::yield_now();
        }
        // A thread that ticks or spins would never let two looks agree.
        loop {
            let before = wake_ups("idler");
            assert_eq!(before.len(), 5, "four workers and the timer thread");
            block_on(sleep(100 * MILLI));
            if wake_ups("idler") == before && before.iter().all(|state| state.contains("sleeping"))
            {
                break;
            }
        }
    });
}

#[test]
fn the_builder_sets_thread_names_and_the_yield_budget() {
    watchdog(|| {
        let runtime = Runtime::builder().workers(1).thread_name("api").yield_after(10);
        let runtime = runtime.build().unwrap();
        let (name, named) = mpsc::channel();
        let steps = Effect::for_each(0..100, |_| Effect::<_>::sync(|| ()));
        let report = move |_| name.send(thread::current().name().map(str::to_owned)).unwrap();
        runtime.block_on(steps.map(report)).unwrap();
        assert_eq!(named.recv().unwrap().as_deref(), Some("api-worker-0"));
        assert!((10..=25).contains(&runtime.metrics().workers[0].polls));
    });
}

#[test]
fn a_bad_setting_is_refused_by_name() {
    let builders = [
        ("workers", Runtime::builder().workers(0)),
        ("workers", Runtime::builder().workers(usize::MAX)),
        ("yield_after", Runtime::builder().yield_after(0)),
        ("blocking_threads", Runtime::builder().blocking_threads(0)),
        ("thread_name", Runtime::builder().thread_name("a\0b")),
    ];
    for (setting, builder) in builders {
        let error = builder.build().unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::InvalidInput);
        assert!(error.to_string().contains(setting), "{error}");
    }
}

#[test]
fn the_children_of_many_stuck_workers_all_run() {
    const PARENTS: usize = 8;
    watchdog(|| {
        let (runtime, everyone) = (workers(2 * PARENTS), Arc::new(Barrier::new(2 * PARENTS)));
        let parents = [(); PARENTS].map(|()| {
            let (child, parent) = (Arc::clone(&everyone), Arc::clone(&everyone));
            runtime.spawn(async move {
                let child = fork(Effect::<_>::sync(move || child.wait().is_leader()));
                Ok::<_, Infallible>(parent.wait().is_leader() || child.join().await?)
            })
        });
        let leaders = parents.map(block_on).into_iter().filter(|exit| *exit == Ok(true));
        assert_eq!(leaders.count(), 1);
    });
}
