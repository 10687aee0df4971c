//! How long light requests wait on a tokio runtime that also serves heavy ones, by where those run.
//!
//! A thread starts a light request every millisecond, whatever has become of the earlier ones. Its wait
//! is the time from then until it runs. Meanwhile, twice as many clients as there are cores each make one
//! heavy request after another. The optional argument is the seconds for each row in each round.

use std::hint::black_box;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fibrant::{Effect, Runtime};
use fibrant_bench::table::rounded;
use tokio::runtime::Builder;
use tokio::sync::Semaphore;

const ROUNDS: usize = 5;
const LIGHT_EVERY: Duration = Duration::from_millis(1);
/// About ten milliseconds of work.
const HEAVY_STEPS: u64 = 5_000_000;

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Nowhere,
    InTheTask,
    SpawnBlocking,
    SecondTokio,
    On,
}

const ROWS: [(Place, &str); 5] = [
    (Place::Nowhere, "no heavy requests"),
    (Place::InTheTask, "in the request's task"),
    (Place::SpawnBlocking, "`spawn_blocking`, one for each core"),
    (Place::SecondTokio, "`spawn` on a second tokio runtime"),
    (Place::On, "`Effect::on` a bundled runtime"),
];

/// The places to which heavy work can be sent. Each has one thread for each core.
struct Elsewhere {
    blocking: Semaphore,
    tokio: tokio::runtime::Handle,
    fibrant: fibrant::Handle,
}

#[derive(Default)]
struct Sample {
    waits: Vec<Duration>,
    heavy_requests: u32,
    time: Duration,
}

impl Sample {
    /// In microseconds. The waits must be sorted.
    fn percentile(&self, percent: usize) -> f64 {
        self.waits[self.waits.len() * percent / 100].as_secs_f64() * 1e6
    }
}

#[inline(never)]
fn compute() -> u64 {
    let mix =
        |state: u64, step: u64| (state ^ (state >> 29) ^ step).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (0..black_box(HEAVY_STEPS)).fold(1, mix)
}

async fn heavy_request(place: Place, elsewhere: Arc<Elsewhere>) -> u64 {
    match place {
        Place::Nowhere | Place::InTheTask => compute(),
        Place::SpawnBlocking => {
            let _permit = elsewhere.blocking.acquire().await;
            tokio::task::spawn_blocking(compute).await.expect("it does not panic")
        }
        Place::SecondTokio => {
            elsewhere.tokio.spawn(async { compute() }).await.expect("it does not panic")
        }
        Place::On => {
            let Ok(value) = Effect::<_>::sync(compute).on(elsewhere.fibrant.clone()).await;
            value
        }
    }
}

fn measure(place: Place, cores: usize, length: Duration, sample: &mut Sample) -> io::Result<()> {
    let tokio = || Builder::new_multi_thread().worker_threads(cores).build();
    let (server, second, bundled) =
        (tokio()?, tokio()?, Runtime::builder().workers(cores).build()?);
    let elsewhere = Arc::new(Elsewhere {
        blocking: Semaphore::new(cores),
        tokio: second.handle().clone(),
        fibrant: bundled.handle(),
    });
    let (expected, is_over, start) = (compute(), Arc::new(AtomicBool::new(false)), Instant::now());
    // Clients are threads, so that heavy requests reach the server from outside, as light ones do.
    let clients = (0..if place == Place::Nowhere { 0 } else { 2 * cores }).map(|_| {
        let (server, elsewhere, is_over) =
            (server.handle().clone(), elsewhere.clone(), is_over.clone());
        std::thread::spawn(move || {
            let mut served = 0;
            while !is_over.load(Ordering::Relaxed) {
                let request = server.spawn(heavy_request(place, Arc::clone(&elsewhere)));
                assert_eq!(server.block_on(request).ok(), Some(expected));
                served += 1;
            }
            served
        })
    });
    let clients = Vec::from_iter(clients);
    let mut light = Vec::new();
    while start.elapsed() < length {
        let next = start + LIGHT_EVERY * light.len() as u32;
        std::thread::sleep(next.saturating_duration_since(Instant::now()));
        let sent = Instant::now();
        light.push(server.spawn(async move { sent.elapsed() }));
    }
    is_over.store(true, Ordering::Relaxed);
    for client in clients {
        sample.heavy_requests += client.join().expect("a heavy request gave a wrong result");
    }
    sample.time += start.elapsed();
    for request in light {
        sample.waits.push(server.block_on(request)?);
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let seconds = std::env::args().nth(1).map_or(Ok(2.0), |text| text.parse())?;
    let (length, cores) =
        (Duration::try_from_secs_f64(seconds)?, std::thread::available_parallelism()?);
    let mut samples = ROWS.map(|_| Sample::default());
    // The rows take turns, so that a change in the machine's load affects them alike.
    for _ in 0..ROUNDS {
        for ((place, _), sample) in ROWS.iter().zip(&mut samples) {
            measure(*place, cores.get(), length.max(LIGHT_EVERY), sample)?;
        }
    }
    samples.iter_mut().for_each(|sample| sample.waits.sort_unstable());
    let ours = samples[ROWS.len() - 1].percentile(99);
    println!(
        "| heavy requests run | light p50, µs | light p99, µs | p99 ratio to `on` | heavy a second |"
    );
    println!("|---|--:|--:|--:|--:|");
    for ((_, name), sample) in ROWS.iter().zip(&samples) {
        let rate = f64::from(sample.heavy_requests) / sample.time.as_secs_f64();
        let [p50, p99, rate] = [sample.percentile(50), sample.percentile(99), rate].map(rounded);
        println!("| {name} | {p50} | {p99} | {:.2} | {rate} |", sample.percentile(99) / ours);
    }
    Ok(())
}
