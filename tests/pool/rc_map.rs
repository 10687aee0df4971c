use std::time::Duration;

use fibrant::sync::Ref;
use fibrant::testing::{Checker, TestRuntime};
use fibrant::{
    Dump, Effect, FiberHandle, FiberRef, PoolError, RcMap, Task, fork, fork_linked, future, now,
    sleep, wait_for_cleanup, yield_now,
};

use crate::database::{Connection, Database};
use crate::support::{HOUR, Log, MILLI, SECOND, on_every_host, on_virtual_time, watchdog};

type Map = RcMap<&'static str, &'static str, String>;

/// Opening and closing each take a second.
fn slow_map(log: &Log) -> Map {
    let (opens, closes) = (log.clone(), log.clone());
    let open = move |&key: &&'static str| {
        let opened = opens.note(format!("open {key}")).delay(SECOND);
        let opened = opened.on_interrupt(opens.note(format!("give up {key}")).delay(SECOND));
        opened.widen().map(move |()| key)
    };
    RcMap::new(open, move |value| closes.note(format!("close {value}")).delay(SECOND))
}

fn get(map: &Map, key: &'static str) -> Effect<&'static str, PoolError<String>> {
    let map = map.clone();
    Effect::new(async move { map.get(key).await.map(|value| *value) })
}

#[test]
fn a_value_is_shared_and_is_closed_once_after_its_last_user() {
    on_virtual_time(|| async {
        let log = Log::default();
        let map = slow_map(&log);
        let (first, second) = future::zip(map.get("a"), map.get("a")).await.unwrap();
        let (copy, other) = (second.clone(), map.get("b").await.unwrap());
        drop((first, second));
        sleep(HOUR).await;
        assert_eq!((*copy, *other), ("a", "b"));
        assert_eq!(log.take(), ["open a", "open b"]);
        drop(copy);
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["close a"]);
    });
}

#[test]
fn a_key_is_not_opened_while_its_last_value_is_being_closed_or_given_up() {
    on_virtual_time(|| async {
        let log = Log::default();
        let map = slow_map(&log);
        let start = now();
        assert_eq!(get(&map, "a").timeout(SECOND / 2).await, Ok(None));
        drop(map.get("a").await);
        let _second = map.get("a").await.unwrap();
        assert_eq!(log.take(), ["give up a", "open a", "close a", "open a"]);
        assert_eq!(start.elapsed(), SECOND / 2 + 4 * SECOND);
    });
}

#[test]
fn an_opening_goes_on_when_the_caller_that_began_it_leaves() {
    on_virtual_time(|| async {
        let log = Log::default();
        let map = slow_map(&log);
        let first = fork(get(&map, "a").timeout(SECOND / 2));
        sleep(MILLI).await;
        let _value = map.get("a").await.unwrap();
        assert_eq!((first.await, log.take()), (Ok(None), vec!["open a".to_owned()]));
    });
}

#[test]
fn an_idle_value_is_kept_for_the_idle_timeout_from_its_last_use() {
    on_virtual_time(|| async {
        let log = Log::default();
        let map = slow_map(&log).idle_timeout(10 * SECOND);
        drop(map.get("a").await);
        sleep(9 * SECOND).await;
        let held = map.get("a").await;
        sleep(HOUR).await;
        drop(held);
        sleep(11 * SECOND - MILLI).await;
        assert_eq!(log.take(), ["open a"]);
        sleep(2 * MILLI).await;
        assert_eq!(log.take(), ["close a"]);
    });
}

#[test]
fn close_refuses_waiters_closes_what_is_idle_and_waits_for_users() {
    on_virtual_time(|| async {
        let log = Log::default();
        let map = slow_map(&log).idle_timeout(Duration::MAX);
        drop(map.get("idle").await);
        let held = map.get("held").await;
        fork(Effect::<_>::sync(|| drop(held)).delay(HOUR));
        let waiter = fork(get(&map, "opening").delay(MILLI));
        sleep(SECOND / 2).await;
        map.close().await;
        assert_eq!(waiter.await.unwrap_err().failure(), Some(&PoolError::Closed));
        let mut events = log.take();
        assert_eq!(events.pop().unwrap(), "close held");
        events.sort();
        assert_eq!(events, ["close idle", "give up opening", "open held", "open idle"]);
        assert_eq!(map.get("idle").await.unwrap_err(), PoolError::Closed);
        assert_eq!(Dump::current().len(), 1);
    });
}

#[test]
fn dropping_the_map_closes_its_values() {
    on_virtual_time(|| async {
        let log = Log::default();
        let map = slow_map(&log).idle_timeout(Duration::MAX);
        drop(map.get("idle").await);
        let held = map.get("held").await;
        drop(map);
        wait_for_cleanup().await;
        drop(held);
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["open idle", "open held", "close idle", "close held"]);
    });
}

#[test]
fn an_error_or_a_panic_of_open_reaches_all_its_callers_and_spoils_nothing() {
    on_virtual_time(|| async {
        let attempts = Ref::new(0);
        let open = move |&key: &_| match attempts.update(|n| std::mem::replace(n, *n + 1)) {
            0 => Effect::fail("down".to_owned()).delay(SECOND),
            1 => Effect::die("no driver").delay(SECOND),
            2 => std::panic::resume_unwind(Box::new("before its future")),
            _ => Effect::succeed(key),
        };
        let map = RcMap::new(open, |_| Effect::unit());
        for caller in [fork(get(&map, "a")), fork(get(&map, "a"))] {
            let cause = caller.await.unwrap_err();
            assert_eq!(cause.failure(), Some(&PoolError::Open("down".to_owned())));
        }
        for caller in [fork(get(&map, "a")), fork(get(&map, "a"))] {
            assert_eq!(caller.await.unwrap_err().defect().unwrap().message(), "no driver");
        }
        assert!(fork(get(&map, "a")).await.unwrap_err().defect().is_some());
        assert_eq!(get(&map, "a").await, Ok("a"));
    });
}

#[test]
fn an_open_that_interrupts_itself_is_not_tried_for_ever() {
    on_virtual_time(|| async {
        let open = |_: &_| {
            FiberHandle::current().unwrap().interrupt();
            Effect::never()
        };
        let map: Map = RcMap::new(open, |_| Effect::unit());
        assert!(fork(get(&map, "a")).await.unwrap_err().is_interrupted());
    });
}

#[test]
fn the_failure_of_a_fiber_that_is_linked_to_open_reaches_the_callers() {
    on_virtual_time(|| async {
        let open = |_: &_| async {
            fork_linked(Effect::fail("down".to_owned()));
            Effect::never().await
        };
        let map: Map = RcMap::new(open, |_| Effect::unit());
        assert_eq!(get(&map, "a").await, Err(PoolError::Open("down".to_owned())));
    });
}

#[test]
fn a_key_is_not_opened_while_the_forks_of_its_last_open_or_close_clean_up() {
    on_virtual_time(|| async {
        let log = Log::default();
        let helper = |log: &Log, name| {
            let helper = Effect::<()>::never().ensuring(log.note(name).delay(HOUR));
            Effect::<()>::sync(|| drop(fork(helper)))
        };
        let (opens, closes) = (log.clone(), log.clone());
        let open = move |&key: &_| {
            opens.push("open");
            helper(&opens, "open's fork")
                .zip(Effect::unit().delay(SECOND))
                .widen()
                .map(move |_| key)
        };
        let map: Map = RcMap::new(open, move |_| helper(&closes, "close's fork"));
        assert_eq!(get(&map, "a").timeout(MILLI).await, Ok(None));
        assert_eq!(get(&map, "a").zip(get(&map, "a")).await, Ok(("a", "a")));
        map.close().await;
        let round = ["open", "open's fork", "close's fork"];
        assert_eq!(log.take(), [&round[..2], &round, &round].concat());
    });
}

#[test]
fn a_close_that_panics_is_reported_and_frees_its_key() {
    let runtime = TestRuntime::new(0);
    let map: Map = RcMap::new(|&key: &_| Effect::succeed(key), |_| Effect::die("stuck valve"));
    assert_eq!(runtime.block_on(get(&map, "a").zip(get(&map, "a"))), Ok(("a", "a")));
    runtime.run_until_idle();
    assert_eq!(runtime.take_unobserved().len(), 2);
}

#[test]
fn a_loop_over_a_closed_map_can_be_stopped() {
    on_virtual_time(|| async {
        let map = slow_map(&Log::default());
        map.close().await;
        let looping =
            fork(Effect::<()>::from_future(async move { while map.get("a").await.is_err() {} }));
        yield_now().await;
        assert!(looping.interrupt().await.unwrap_err().is_interrupted());
    });
}

#[test]
fn open_and_close_have_the_overrides_of_the_first_caller() {
    on_every_host(|| async {
        let (tenant, log) = (FiberRef::new("nobody"), Log::default());
        let (in_open, in_close, noted) = (tenant.clone(), tenant.clone(), log.clone());
        let open = move |_: &_| Effect::succeed(in_open.get());
        let map: Map = RcMap::new(open, move |_| noted.note(in_close.get())).idle_timeout(HOUR);
        assert_eq!(tenant.locally("ada", get(&map, "a")).await, Ok("ada"));
        map.close().await;
        assert_eq!(log.take(), ["ada"]);
    });
}

/// Each key has a database of its own, which so must never have two connections.
fn crowd(databases: &[Database; 2], users: usize, idle_timeout: Duration) -> Effect<Vec<()>> {
    let (openers, closers) = (databases.clone(), databases.clone());
    let open = move |&key: &usize| openers[key].open().map(move |connection| (key, connection));
    let close = move |(key, connection): (usize, Connection)| closers[key].close(connection);
    let map = RcMap::new(open, close).idle_timeout(idle_timeout);
    let (closer, databases) = (map.clone(), databases.clone());
    let user = move |number: usize| {
        let (map, database) = (map.clone(), databases[number % 2].clone());
        Effect::from_future(async move {
            if number.is_multiple_of(3) {
                return drop(future::until(yield_now(), map.get(number % 2)).await);
            }
            let value = map.get(number % 2).await.unwrap();
            sleep(MILLI * (number % 5 / 4) as u32).await;
            assert!(!database.closed().contains(&value.1.id), "it was closed while in use");
        })
    };
    Effect::for_each_par_n(0..users, 3, user)
        .ensuring(Effect::from_future(async move { closer.close().await }))
}

#[test]
fn a_key_has_at_most_one_value_which_is_closed_once_whatever_is_interrupted() {
    watchdog(|| {
        for idle_timeout in [Duration::ZERO, MILLI] {
            let latest = Ref::new(<[Database; 2]>::default());
            let current = latest.clone();
            let task = Task::new(move || {
                current.set(Default::default());
                crowd(&current.get(), 8, idle_timeout)
            });
            let is_settled = |_: &_| {
                latest.get().iter().for_each(|database| database.assert_settled(1));
                true
            };
            Checker::new().seeds(0..30).schedules(&task).unwrap();
            Checker::new().seeds(0..2).interruptions(&task, is_settled).unwrap();
        }
    });
}

#[test]
fn a_key_has_at_most_one_value_which_is_closed_once_under_load() {
    on_every_host(|| async {
        for idle_timeout in [Duration::ZERO, MILLI / 10] {
            let databases = <[Database; 2]>::default();
            crowd(&databases, 200, idle_timeout).await.unwrap();
            databases.iter().for_each(|database| database.assert_settled(1));
        }
    });
}
