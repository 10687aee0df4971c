use std::collections::{HashMap, HashSet};
use std::time::Duration;

use fibrant::sync::Ref;
use fibrant::testing::Checker;
use fibrant::{
    Batcher, Effect, FiberRef, Task, fork, future, now, sleep, wait_for_cleanup, yield_now,
};

use crate::support::polling::assert_panics;
use crate::support::{HOUR, Log, MILLI, SECOND, on_every_host, on_virtual_time, watchdog};

type Squares = Batcher<u32, u32, String>;

/// Zero has no value.
fn squares_of(keys: &[u32]) -> HashMap<u32, u32> {
    keys.iter().filter(|key| **key != 0).map(|key| (*key, key * key)).collect()
}

/// A batch waits 10 ms for keys, and takes a second to load.
fn slow_squares(max_keys: usize, log: &Log) -> Squares {
    let log = log.clone();
    Batcher::new(max_keys, 10 * MILLI, move |keys: Vec<u32>| {
        log.push(format!("{keys:?}"));
        Effect::succeed(squares_of(&keys)).delay(SECOND).on_interrupt(log.note_later("stopped"))
    })
}

fn get(batcher: &Squares, key: u32) -> Effect<Option<u32>, String> {
    let batcher = batcher.clone();
    Effect::new(async move { batcher.get(key).await })
}

#[test]
fn a_key_is_loaded_once_in_a_batch_which_waits_for_the_delay_from_its_first_key() {
    on_virtual_time(|| async {
        let log = Log::default();
        let (batcher, start) = (slow_squares(100, &log), now());
        let values = future::for_each_n([3, 0, 3, 2].into_iter().zip(0..), 4, |(key, place)| {
            get(&batcher, key).delay(3 * MILLI * place)
        });
        assert_eq!(values.await, Ok(vec![Some(9), None, Some(9), Some(4)]));
        assert_eq!(start.elapsed(), SECOND + 10 * MILLI);
        assert_eq!(batcher.get(3).await, Ok(Some(9)));
        assert_eq!(log.take(), ["[3, 0, 2]", "[3]"]);
    });
}

#[test]
fn a_full_batch_is_loaded_at_once_and_beside_the_next() {
    on_virtual_time(|| async {
        let log = Log::default();
        let (batcher, start) = (slow_squares(2, &log), now());
        future::for_each_n([1, 1, 2, 3, 4], 5, |key| batcher.get(key)).await.unwrap();
        let mut loads = log.take();
        loads.sort();
        assert_eq!((start.elapsed(), loads), (SECOND, vec!["[1, 2]".into(), "[3, 4]".into()]));
    });
}

#[test]
fn a_batch_goes_on_while_any_of_its_callers_waits() {
    on_virtual_time(|| async {
        for patience in [5 * MILLI, SECOND / 2] {
            let log = Log::default();
            let batcher = slow_squares(100, &log);
            let first = fork(get(&batcher, 1).timeout(patience));
            sleep(MILLI).await;
            let others = future::for_each_n([2, 3], 2, |key| batcher.get(key)).await;
            assert_eq!((first.await, others), (Ok(None), Ok(vec![Some(4), Some(9)])));
            assert_eq!(log.take(), ["[1, 2, 3]"]);
        }
    });
}

#[test]
fn a_batch_is_interrupted_when_its_last_caller_has_left() {
    on_virtual_time(|| async {
        let log = Log::default();
        let batcher = slow_squares(100, &log);
        assert_eq!(future::timeout(MILLI, batcher.get(1)).await, None);
        let both = future::zip(batcher.get(2), batcher.get(3));
        assert_eq!(future::timeout(SECOND / 2, both).await, None);
        wait_for_cleanup().await;
        assert_eq!(log.take(), ["[2, 3]", "stopped"]);
        assert_eq!(batcher.get(2).await, Ok(Some(4)));
    });
}

#[test]
fn an_error_or_a_panic_of_load_reaches_all_its_callers_and_spoils_nothing() {
    on_every_host(|| async {
        let batcher = Batcher::new(2, HOUR, |keys: Vec<u32>| match keys[0] / 10 {
            1 => Effect::fail("down".to_owned()),
            2 => std::panic::resume_unwind(Box::new("no driver")),
            _ => Effect::succeed(squares_of(&keys)),
        });
        for caller in [10, 11].map(|key| fork(get(&batcher, key))) {
            assert_eq!(caller.await.unwrap_err().failure().unwrap(), "down");
        }
        for caller in [20, 21].map(|key| fork(get(&batcher, key))) {
            assert_eq!(caller.await.unwrap_err().defect().unwrap().message(), "no driver");
        }
        assert_eq!(future::zip(batcher.get(1), batcher.get(2)).await, Ok((Some(1), Some(4))));
    });
}

#[test]
fn a_load_has_the_overrides_of_its_first_caller() {
    on_every_host(|| async {
        let factor = FiberRef::new(1);
        let seen = factor.clone();
        let load = move |keys: Vec<u32>| Effect::succeed([(keys[0], seen.get())].into());
        let batcher = Batcher::new(1, HOUR, load);
        assert_eq!(factor.locally(7, get(&batcher, 1)).await, Ok(Some(7)));
    });
}

#[test]
fn a_batch_size_of_zero_is_refused() {
    assert_panics("`max_keys` must be at least 1", || slow_squares(0, &Log::default()));
}

/// `running` counts the loads that have begun and have not cleaned up.
fn crowd(running: &Ref<i32>, callers: u32, max_delay: Duration) -> Effect<Vec<()>, String> {
    let running = running.clone();
    let batcher = Squares::new(3, max_delay, move |keys: Vec<u32>| {
        assert!(keys.len() <= 3 && HashSet::<&u32>::from_iter(&keys).len() == keys.len());
        let running = running.clone();
        Effect::uninterruptible_mask(move |restore| {
            running.update(|count| *count += 1);
            let load = restore.apply(Effect::succeed(squares_of(&keys)).delay(MILLI / 10));
            load.ensuring(Effect::sync(move || running.update(|count| *count -= 1)))
        })
    });
    Effect::for_each_par_n(0..callers, 5, move |number| {
        let (key, batcher) = (number % 4 + 1, batcher.clone());
        async move {
            let value = match number % 3 {
                0 => future::until(yield_now(), batcher.get(key)).await,
                _ => Some(batcher.get(key).await),
            };
            assert!(value.transpose()?.is_none_or(|value| value == Some(key * key)));
            Ok(())
        }
    })
}

#[test]
fn callers_get_their_own_values_and_no_load_is_left_whatever_is_interrupted() {
    watchdog(|| {
        for max_delay in [Duration::ZERO, MILLI] {
            let running = Ref::new(0);
            let counted = running.clone();
            let task = Task::new(move || crowd(&counted, 8, max_delay));
            Checker::new().seeds(0..30).schedules(&task).unwrap();
            Checker::new().seeds(0..2).interruptions(&task, |_| running.get() == 0).unwrap();
        }
    });
}

#[test]
fn callers_get_their_own_values_under_load() {
    on_every_host(|| async { drop(crowd(&Ref::new(0), 200, MILLI / 10).await.unwrap()) });
}
