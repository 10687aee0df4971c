//! Calls an unreliable service: a limit on each attempt, backoff between them, and a limit on the whole.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use fibrant::{Effect, Runtime, Schedule, Task, sleep};

#[derive(Debug, PartialEq, thiserror::Error)]
enum Failure {
    #[error("the service is busy")]
    Busy,
    #[error("the service did not answer in time")]
    TimedOut,
    #[error("there is no such item")]
    NotFound,
}

/// A service that is busy at the first call, hangs at the second, and works after that.
#[derive(Default)]
struct Shop {
    calls: AtomicU32,
}

impl Shop {
    async fn price(self: Arc<Self>, item: &'static str) -> Result<u32, Failure> {
        match self.calls.fetch_add(1, Ordering::Relaxed) {
            0 => return Err(Failure::Busy),
            1 => sleep(Duration::from_secs(3600)).await,
            _ => {}
        }
        if item == "tea" { Ok(3) } else { Err(Failure::NotFound) }
    }
}

fn price(shop: &Arc<Shop>, item: &'static str) -> Effect<u32, Failure> {
    let backoff = Schedule::exponential(Duration::from_millis(20))
        .jittered()
        .max_delay(Duration::from_millis(200))
        .max_attempts(5)
        .when(|failure| *failure != Failure::NotFound);
    let shop = Arc::clone(shop);
    Task::new(move || Arc::clone(&shop).price(item))
        .each_run(move |attempt| {
            attempt
                .timeout_fail(Duration::from_millis(200), || Failure::TimedOut)
                .inspect_err(move |failure| println!("{item}: {failure}"))
        })
        .retry(backoff)
        .timeout_fail(Duration::from_secs(30), || Failure::TimedOut)
}

fn main() -> Result<(), Box<dyn Error>> {
    let (runtime, shop) = (Runtime::new()?, Arc::new(Shop::default()));

    let tea = runtime.block_on(price(&shop, "tea"))?;
    println!("tea: costs {tea}");
    assert_eq!((tea, shop.calls.load(Ordering::Relaxed)), (3, 3));

    // Asking again would not help, so the schedule stops at once.
    let cause = runtime.block_on(price(&shop, "moon")).unwrap_err();
    assert_eq!(cause.failure(), Some(&Failure::NotFound));
    assert_eq!(shop.calls.load(Ordering::Relaxed), 4);
    Ok(())
}
