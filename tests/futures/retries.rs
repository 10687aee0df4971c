//! Retry loops of one's own, and watching a schedule.

use std::future::ready;

use fibrant::{Effect, FiberHandle, Schedule, Task, fork, future, now};

use crate::support::{HOUR, Log, SECOND, on_virtual_time};

struct Connection {
    attempts: u32,
}

impl Connection {
    async fn send(&mut self) -> Result<(), u32> {
        self.attempts += 1;
        Err(self.attempts)
    }

    async fn send_with(&mut self, schedule: &Schedule<u32>) -> Result<(), u32> {
        let mut retries = schedule.start();
        while let Err(error) = self.send().await {
            retries.wait(error).await?;
        }
        Ok(())
    }
}

fn logged(schedule: Schedule<u32>, log: &Log) -> Schedule<u32> {
    let log = log.clone();
    schedule.inspect(move |error, delay| log.push(format!("{error} {delay:?}")))
}

#[test]
fn wait_sleeps_for_each_delay_and_then_gives_the_last_error_back() {
    on_virtual_time(|| async {
        let (mut connection, start) = (Connection { attempts: 0 }, now());
        let backoff = Schedule::exponential(SECOND).max_attempts(4);
        assert_eq!((connection.send_with(&backoff).await, start.elapsed()), (Err(4), 7 * SECOND));
    });
}

#[test]
fn wait_passes_a_stop_on_and_does_not_call_it_the_end_of_the_schedule() {
    on_virtual_time(|| async {
        let (mut connection, hourly) = (Connection { attempts: 0 }, Schedule::spaced(HOUR));
        assert_eq!(future::timeout(SECOND, connection.send_with(&hourly)).await, None);

        for schedule in [hourly, Schedule::recurs(0)] {
            let log = Log::default();
            let schedule = logged(schedule, &log);
            let worker = fork(async move {
                FiberHandle::current().unwrap().interrupt();
                schedule.start().wait(1).await
            });
            assert!(worker.await.unwrap_err().is_interrupted_only());
            assert_eq!(log.take(), [""; 0]);
        }
    });
}

#[test]
fn inspect_sees_each_delay_before_it_and_not_the_last_error() {
    on_virtual_time(|| async {
        let log = Log::default();
        let backoff = logged(Schedule::exponential(SECOND).max_attempts(3), &log);
        assert_eq!(Connection { attempts: 0 }.send_with(&backoff).await, Err(3));
        assert_eq!(log.take(), ["1 1s", "2 2s"]);

        assert_eq!(Task::<(), _>::new(|| Effect::fail(7)).retry(backoff.clone()).await, Err(7));
        assert_eq!(log.take(), ["7 1s", "7 2s"]);

        let cut_short = future::timeout(SECOND / 2, backoff.retry(|| ready(Err::<(), _>(9)))).await;
        assert_eq!((cut_short, log.take()), (None, vec!["9 1s".to_owned()]));
    });
}
