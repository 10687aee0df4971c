//! Core operations, each written with fibrant and with tokio alone. `count` counts their
//! instructions, criterion times them, and `compare` gives the ratios of their times.

mod same_guarantee;

use std::convert::Infallible;
use std::future::{pending, poll_fn, ready};
use std::hint::black_box;
use std::task::Poll;
use std::time::Duration;

use fibrant::{Effect, fork, future};
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::task::JoinSet;

pub use self::same_guarantee::SAME_GUARANTEE;

const HOUR: Duration = Duration::from_secs(3600);
/// The items of one `for_each`, and how many of them run at once.
const ITEMS: u64 = 64;
const LIMIT: usize = 8;

/// Does an operation so many times, and checks each result.
pub type Repeat = fn(u64) -> BoxFuture<'static, ()>;

/// One operation, both ways.
#[derive(Debug)]
pub struct Pair {
    /// The name of its row.
    pub name: &'static str,
    /// With fibrant.
    pub ours: Repeat,
    /// With tokio and futures-util.
    pub theirs: Repeat,
}

/// Each body is given a number, and must give it back.
macro_rules! pair {
    ($name:literal, |$n:ident| $ours:expr, $theirs:expr $(,)?) => {
        Pair { name: $name, ours: pair!(|$n| $ours), theirs: pair!(|$n| $theirs) }
    };
    (|$n:ident| $body:expr) => {
        |times| {
            Box::pin(async move {
                for $n in 0..times {
                    let result: u64 = $body;
                    assert_eq!(black_box(result), $n);
                }
            })
        }
    };
}

use pair;

/// A short wait that is the same code on every runtime.
async fn wait_once(value: u64) -> u64 {
    let mut has_waited = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(value);
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

async fn ok(value: u64) -> Result<u64, Infallible> {
    Ok(value)
}

async fn wait_then_ok(value: u64) -> Result<u64, Infallible> {
    Ok(wait_once(value).await)
}

/// What tokio has in place of a finalizer.
struct Guard;

impl Drop for Guard {
    fn drop(&mut self) {
        black_box(());
    }
}

async fn guarded(value: u64) -> u64 {
    let _guard = Guard;
    wait_once(value).await
}

fn finalizer() -> Effect<()> {
    Effect::sync(|| black_box(()))
}

/// Races `value` against a task that never ends.
///
/// A race runs its sides in parallel and waits for the loser, which `select!` does not.
pub async fn race_tasks(value: u64) -> u64 {
    let (mut loser, winner) = (tokio::spawn(pending()), tokio::spawn(ready(value)));
    let (first, _) = futures_util::future::select(&mut loser, winner).await.factor_first();
    loser.abort();
    assert!(loser.await.is_err());
    first.unwrap()
}

async fn zip_tasks(value: u64) -> u64 {
    let (left, right) = (tokio::spawn(ready(value)), tokio::spawn(ready(0)));
    left.await.unwrap() + right.await.unwrap()
}

async fn for_each_task(value: u64) -> Vec<u64> {
    let (mut tasks, mut values) = (JoinSet::new(), vec![0; ITEMS as usize]);
    let mut items = 0..values.len();
    loop {
        for index in items.by_ref().take(LIMIT - tasks.len()) {
            tasks.spawn(ready((index, value)));
        }
        let Some(joined) = tasks.join_next().await else { return values };
        let (index, value) = joined.unwrap();
        values[index] = value;
    }
}

fn mean(values: Vec<u64>) -> u64 {
    values.into_iter().sum::<u64>() / ITEMS
}

macro_rules! round_trips {
    ($channel:path, $spawn:path, $send:ident) => {
        |times| {
            #[allow(unused_mut, reason = "only tokio's receivers need it")]
            Box::pin(async move {
                let ((ping, mut pinged), (pong, mut ponged)) = ($channel(), $channel());
                $spawn(async move {
                    while let Some(ball) = pinged.recv().await {
                        pong.$send(ball).unwrap();
                    }
                    Ok::<_, Infallible>(())
                });
                for ball in 0..times {
                    ping.$send(ball).unwrap();
                    assert_eq!(ponged.recv().await, Some(ball));
                }
            })
        }
    };
}

/// For a fiber on the bundled executor, against a tokio task.
pub const IN_A_FIBER: &[Pair] = &[
    pair!("fork+join", |n| fork(ok(n)).await.unwrap(), tokio::spawn(ready(n)).await.unwrap()),
    pair!("yield", |n| (fibrant::yield_now().await, n).1, (tokio::task::yield_now().await, n).1),
    Pair {
        name: "channel round trip",
        ours: round_trips!(fibrant::channel::unbounded, fork, try_send),
        theirs: round_trips!(tokio::sync::mpsc::unbounded_channel, tokio::spawn, send),
    },
    TIMEOUT,
    ENSURING,
    RACE,
    ZIP_PAR,
    FOR_EACH_PAR_N,
];

/// The forms of `fibrant::future`, in a fiber, against a tokio task.
pub const BORROWING: &[Pair] = &[
    FUTURE_TIMEOUT,
    FUTURE_ENSURING,
    pair!(
        "future::zip",
        |n| future::zip(wait_then_ok(n), wait_then_ok(0)).await.unwrap().0,
        futures_util::future::try_join(wait_then_ok(n), wait_then_ok(0)).await.unwrap().0,
    ),
    pair!(
        "future::for_each_n, 64 items",
        |n| mean(future::for_each_n(0..ITEMS, LIMIT, |_| wait_then_ok(n)).await.unwrap()),
        {
            let results = stream::iter(0..ITEMS).map(|_| wait_then_ok(n)).buffered(LIMIT);
            mean(results.try_collect().await.unwrap())
        },
    ),
];

/// Both sides run in a plain tokio task, so each effect is a root.
pub const IN_A_TOKIO_TASK: &[Pair] = &[
    pair!("await an effect", |n| Effect::new(wait_then_ok(n)).await.unwrap(), wait_once(n).await),
    pair!(
        "fork+join",
        |n| Effect::new(async move { fork(ok(n)).join().await }).await.unwrap(),
        tokio::spawn(ready(n)).await.unwrap(),
    ),
    ZIP_PAR,
    RACE,
    FOR_EACH_PAR_N,
    TIMEOUT,
    pair!(
        "ensuring and timeout",
        |n| Effect::new(wait_then_ok(n))
            .ensuring(finalizer())
            .timeout(HOUR)
            .await
            .unwrap()
            .unwrap(),
        tokio::time::timeout(HOUR, guarded(n)).await.unwrap(),
    ),
    FUTURE_TIMEOUT,
    FUTURE_ENSURING,
    pair!(
        "a request: timeout, finalizer, two forks",
        |n| {
            let both = async move {
                let (left, right) = (fork(wait_then_ok(n)), fork(wait_then_ok(0)));
                Ok::<_, Infallible>(left.join().await? + right.join().await?)
            };
            Effect::new(both).ensuring(finalizer()).timeout(HOUR).await.unwrap().unwrap()
        },
        {
            let _guard = Guard;
            let (left, right) = (tokio::spawn(wait_once(n)), tokio::spawn(wait_once(0)));
            let both = async { left.await.unwrap() + right.await.unwrap() };
            tokio::time::timeout(HOUR, both).await.unwrap()
        },
    ),
];

/// Pairs that run in the same place.
#[derive(Debug)]
pub struct Group {
    /// The first part of each row's name.
    pub name: &'static str,
    /// Its rows.
    pub pairs: &'static [Pair],
    /// Whether fibrant's side runs in a fiber on the bundled executor, and not in a tokio task.
    pub is_bundled: bool,
}

/// Every pair.
pub const GROUPS: [Group; 4] = [
    Group { name: "fiber", pairs: IN_A_FIBER, is_bundled: true },
    Group { name: "borrowing", pairs: BORROWING, is_bundled: true },
    Group { name: "tokio task", pairs: IN_A_TOKIO_TASK, is_bundled: false },
    Group { name: "same guarantee", pairs: SAME_GUARANTEE, is_bundled: false },
];

const TIMEOUT: Pair = pair!(
    "timeout",
    |n| Effect::new(wait_then_ok(n)).timeout(HOUR).await.unwrap().unwrap(),
    tokio::time::timeout(HOUR, wait_once(n)).await.unwrap(),
);
const ENSURING: Pair = pair!(
    "ensuring",
    |n| Effect::new(wait_then_ok(n)).ensuring(finalizer()).await.unwrap(),
    guarded(n).await,
);
const RACE: Pair =
    pair!("race", |n| Effect::<u64>::never().race(ok(n)).await.unwrap(), race_tasks(n).await,);
const ZIP_PAR: Pair =
    pair!("zip_par", |n| Effect::new(ok(n)).zip_par(ok(0)).await.unwrap().0, zip_tasks(n).await);
const FOR_EACH_PAR_N: Pair = pair!(
    "for_each_par_n, 64 items",
    |n| mean(Effect::for_each_par_n(0..ITEMS, LIMIT, move |_| ok(n)).await.unwrap()),
    mean(for_each_task(n).await),
);
const FUTURE_TIMEOUT: Pair = pair!(
    "future::timeout",
    |n| future::timeout(HOUR, wait_once(n)).await.unwrap(),
    tokio::time::timeout(HOUR, wait_once(n)).await.unwrap(),
);
const FUTURE_ENSURING: Pair = pair!(
    "future::ensuring",
    |n| future::ensuring(wait_once(n), async { black_box(()) }).await,
    guarded(n).await,
);

impl Pair {
    /// How many operations make about as much work as `simple` of the simplest.
    pub fn times(&self, simple: u64) -> u64 {
        if self.name.ends_with("items") { simple.div_ceil(ITEMS) } else { simple }
    }
}
