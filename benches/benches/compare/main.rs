//! fibrant beside tokio and smol. `docs/performance.md` has the method and the current figures.
//!
//! Each argument picks the rows whose `group/row` contains it. A run with none is saved.

mod binds;
mod compute;
mod echo;
mod http;
mod latency;
mod load;
mod operations;
mod peers;
mod scheduling;
mod server;
mod sockets;
mod steal;
mod suite;

use std::error::Error;
use std::io;
use std::process::Command;
use std::time::{Duration, SystemTime};

use fibrant::Runtime;
use fibrant_bench::figure::{Figures, Heading};
use fibrant_bench::filter::Filter;
use fibrant_bench::{paired, table};
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::runtime::Builder;

use self::peers::{Host, SmolThreads, ThreadPerFiber, TokioThreads, WithEffects};
use self::suite::{Contender, Suite, Timings, sample};

const RIVALS: [&str; 2] = ["tokio", "smol"];
const CURRENT_THREAD: &str = "tokio, current thread";
const HOSTED: &str = "fibrant on tokio";
const RIVALS_ON_ONE: [&str; 2] = ["tokio, 1 worker", "smol, 1 worker"];

struct Hosts {
    fibrant: Runtime,
    tokio: TokioThreads,
    smol: SmolThreads,
}

impl Hosts {
    fn new(workers: usize) -> io::Result<Self> {
        Ok(Self {
            fibrant: Runtime::builder().workers(workers).build()?,
            tokio: TokioThreads::new(workers)?,
            smol: SmolThreads::new(workers),
        })
    }
}

struct AllHosts {
    two: Hosts,
    one: Hosts,
    current_thread: TokioThreads,
}

/// For each host, its name and a closure that runs `$body` with it.
macro_rules! contenders {
    (|$host:ident| $body:expr; $($name:expr => $each:expr),* $(,)?) => {
        [$(($name, &(|| {
            let $host = &$each;
            $body
        }) as &dyn Fn() -> _)),*]
    };
}

/// The three runtimes, and any further hosts.
macro_rules! on_each {
    ($hosts:expr, |$host:ident| $body:expr $(, $name:expr => $each:expr)* $(,)?) => {
        contenders!(|$host| $body;
            "fibrant" => $hosts.fibrant, "tokio" => $hosts.tokio, "smol" => $hosts.smol $(, $name => $each)*)
    };
}

/// Every runtime at every worker count, and any further hosts.
macro_rules! on_all {
    ($all:expr, |$host:ident| $body:expr $(, $name:expr => $each:expr)* $(,)?) => {
        on_each!($all.two, |$host| $body,
            "fibrant, 1 worker" => $all.one.fibrant,
            RIVALS_ON_ONE[0] => $all.one.tokio,
            RIVALS_ON_ONE[1] => $all.one.smol,
            CURRENT_THREAD => $all.current_thread
            $(, $name => $each)*)
    };
}

/// Calls the macro `$row` for each scheduling workload.
macro_rules! for_each_scheduling {
    ($row:ident) => {
        $row!("pingpong", scheduling::pingpong);
        $row!("ring", scheduling::ring, 5000);
        $row!("big", scheduling::big);
        $row!("bang", scheduling::bang);
        $row!("spawn 5,000", scheduling::spawn, 5000);
        $row!("spawn 50,000", scheduling::spawn, 50_000);
        $row!("fork+join", scheduling::fork_join);
        $row!("yield", scheduling::yields);
        $row!("skynet", scheduling::skynet);
    };
}

/// Makes three tables of one measurement: on two workers, on one, and against each rival's best.
fn record_by_workers(suite: &mut Suite, group: &str, row: &str, timings: &Timings) {
    suite.record(group, row, &timings.only(&["fibrant", "tokio", "smol"]), &RIVALS);
    let on_one = timings.only(&["fibrant, 1 worker", RIVALS_ON_ONE[0], RIVALS_ON_ONE[1]]);
    suite.record(&format!("{group}, 1 worker"), row, &on_one, &RIVALS_ON_ONE);

    let fastest = |name, among: &[&str]| {
        let timings = timings.only(among).0.into_iter().map(|(_, timing)| timing);
        (name, timings.min_by(|a, b| a.wall.total_cmp(&b.wall)).expect("each was timed"))
    };
    let best = Timings(vec![
        fastest("fibrant, 2 workers", &["fibrant"]),
        fastest("tokio's best", &["tokio", RIVALS_ON_ONE[0], CURRENT_THREAD]),
        fastest("smol's best", &["smol", RIVALS_ON_ONE[1]]),
    ]);
    suite.record(&format!("{group}, best rival"), row, &best, &["tokio's best", "smol's best"]);
}

fn scheduling(suite: &mut Suite, all: &AllHosts) {
    macro_rules! row {
        ($name:literal, $workload:path $(, $size:expr)?) => {
            if let Some(timings) = suite.time("scheduling", $name, &on_all!(
                all, |host| host.run($workload(host.peer() $(, $size)?)),
                "fibrant, effects" => WithEffects(&all.two.fibrant),
            )) {
                record_by_workers(suite, "scheduling", $name, &timings);
                let effects = timings.only(&["fibrant, effects", "tokio", "smol"]);
                suite.record("scheduling, effects", $name, &effects, &RIVALS);
            }
        };
    }
    for_each_scheduling!(row);
    for variant in ["", ", effects", ", 1 worker", ", best rival"] {
        suite.add_mean(&format!("scheduling{variant}"));
    }
}

fn oversubscribed(suite: &mut Suite) -> io::Result<()> {
    let hosts = Hosts::new(16)?;
    macro_rules! row {
        ($name:literal, $workload:path $(, $size:expr)?) => {
            suite.compare("16 workers", $name, &on_each!(hosts, |host| host.run($workload(host.peer() $(, $size)?))), &RIVALS)
        };
    }
    for_each_scheduling!(row);
    suite.add_mean("16 workers");
    Ok(())
}

/// It is too slow for more than one sample.
fn thread_per_fiber(suite: &mut Suite, pool: &Runtime) -> io::Result<()> {
    let threads = Runtime::builder().executor(ThreadPerFiber).build()?;
    macro_rules! row {
        ($name:literal, $workload:path $(, $size:expr)?) => {
            if suite.begin("threads", $name) {
                let time = |host: &Runtime| sample(|| host.run($workload(host.peer() $(, $size)?)));
                let timings = Timings(vec![("fibrant", time(pool)), ("threads", time(&threads))]);
                suite.record("threads", $name, &timings, &["threads"]);
            }
        };
    }
    row!("pingpong", scheduling::pingpong);
    row!("ring", scheduling::ring, 5000);
    row!("big", scheduling::big);
    row!("bang", scheduling::bang);
    row!("spawn 5,000", scheduling::spawn, 5000);
    Ok(())
}

fn operations(suite: &mut Suite, all: &AllHosts) {
    macro_rules! row {
        ($name:literal, |$host:ident| $body:expr) => {
            if let Some(timings) = suite.time("operations", $name, &on_all!(all, |$host| $body)) {
                record_by_workers(suite, "operations", $name, &timings);
            }
        };
        ($name:literal, $workload:expr) => {
            row!($name, |host| host.run($workload(host.peer())))
        };
    }
    row!("bounded(64)", operations::channel::<_, 64>);
    row!("rendezvous", operations::channel::<_, 0>);
    row!("semaphore", operations::semaphore);
    row!("callback", operations::callback);
    row!("fork+interrupt", operations::fork_interrupt);
    row!("race", operations::race);
    row!("timeout, yield", operations::timeout);
    row!("timeout, request", operations::timed_request);
    row!("timers", operations::timers);
    row!("spawn from outside", |host| operations::spawn_from_outside(host));
}

fn computing(suite: &mut Suite, all: &AllHosts) {
    macro_rules! rows {
        ($name:literal, $workload:path) => {
            for micros in [4, 40, 400] {
                let row = format!("{}, {micros} µs", $name);
                suite.compare(
                    "compute",
                    &row,
                    &on_each!(all.two, |host| host.run($workload(host.peer(), micros))),
                    &RIVALS,
                );
            }
        };
    }
    rows!("pipeline", compute::pipeline);
    rows!("fork half", compute::fork_half);
    rows!("fork four", compute::fork_four);
    let cpu_bound: [Contender<'_>; 3] = [
        ("fibrant", &|| compute::for_each_par(&all.two.fibrant)),
        ("fibrant, 1 worker", &|| compute::for_each_par(&all.one.fibrant)),
        ("2 plain threads", &compute::on_two_threads),
    ];
    suite.compare("CPU-bound", "for_each_par", &cpu_bound, &["2 plain threads"]);
}

fn repeat(host: &impl Host, work: paired::Repeat, times: u64) -> u64 {
    host.run(work(times));
    times
}

fn paired_operations(suite: &mut Suite, hosts: &Hosts) -> io::Result<()> {
    const TIMES: u64 = 10_000;
    for group in paired::GROUPS.iter().filter(|group| !group.is_bundled) {
        for pair in group.pairs {
            let contenders: [Contender<'_>; 2] = [
                ("fibrant", &|| repeat(&hosts.tokio, pair.ours, pair.times(TIMES))),
                ("tokio", &|| repeat(&hosts.tokio, pair.theirs, pair.times(TIMES))),
            ];
            suite.compare(group.name, pair.name, &contenders, &["tokio"]);
        }
    }
    let with_tokio = Runtime::builder().workers(2).enable_tokio().build()?;
    for pair in paired::BORROWING {
        let contenders: [Contender<'_>; 3] = [
            ("fibrant", &|| repeat(&with_tokio, pair.ours, pair.times(TIMES))),
            ("rival in a fiber", &|| repeat(&with_tokio, pair.theirs, pair.times(TIMES))),
            ("rival on tokio", &|| repeat(&hosts.tokio, pair.theirs, pair.times(TIMES))),
        ];
        suite.compare("borrowing", pair.name, &contenders, &["rival in a fiber"]);
    }
    Ok(())
}

fn sizes(suite: &mut Suite, hosts: &Hosts) {
    let name = |fibers| table::rounded(fibers as f64);
    for fibers in [100, 1000, 10_000, 100_000, 500_000] {
        let each = on_each!(hosts, |host| host.run(scheduling::spawn(host.peer(), fibers)));
        suite.compare("size, spawn", &name(fibers), &each, &RIVALS);
    }
    for fibers in [100, 1000, 5000, 20_000] {
        let each = on_each!(hosts, |host| host.run(scheduling::ring(host.peer(), fibers)));
        suite.compare("size, ring", &name(fibers), &each, &RIVALS);
    }
}

fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

fn budgets(suite: &mut Suite) -> io::Result<()> {
    for steps in [8, 32, 128, 512, 2048, 8192, 32_768] {
        let host = Runtime::builder().workers(2).yield_after(steps).build()?;
        let row = steps.to_string();
        let workloads: [Contender<'_>; 3] = [
            ("always ready", &|| host.run(operations::always_ready(host.peer()))),
            ("big", &|| host.run(scheduling::big(host.peer()))),
            ("spawn 5,000", &|| host.run(scheduling::spawn(host.peer(), 5000))),
        ];
        let Some(timings) = suite.time("budget", &row, &workloads) else { continue };
        for (name, timing) in timings.0 {
            let heading = Heading("budget, throughput", "operations per µs");
            suite.figures.add(heading, &row, name, 1000.0 / timing.wall);
        }
        let delay = micros(latency::wake_up(&host, latency::greedy_load));
        suite.figures.add(
            Heading("budget, latency", "99th percentile, µs"),
            &row,
            "wake-up",
            delay,
        );
    }
    Ok(())
}

fn latencies(suite: &mut Suite, hosts: &Hosts) -> io::Result<()> {
    let mut row = |name, probes: [(&str, &dyn Fn() -> Duration); 3]| {
        if suite.begin("latency", name) {
            let heading = Heading("latency", "99th percentile, µs");
            let [ours, tokio, smol] = probes
                .map(|(host, probe)| suite.figures.add(heading, name, host, micros(probe())).value);
            suite.figures.add(heading, name, "ratio", tokio.min(smol) / ours);
        }
    };
    row("wake-up", on_each!(hosts, |host| latency::wake_up(host, latency::polite_load)));
    row("timer lateness", on_each!(hosts, |host| latency::timer_lateness(host)));
    if suite.begin("idle", "one second") {
        let _with_tokio = Runtime::builder().workers(2).enable_tokio().build()?;
        let spent = micros(latency::idle_cpu());
        suite.figures.add(Heading("idle", "CPU µs"), "one second", "all runtimes together", spent);
    }
    Ok(())
}

fn heap(suite: &mut Suite) -> io::Result<()> {
    if suite.begin("heap", "parked tasks") {
        let output = Command::new(env!("CARGO_BIN_EXE_heap")).output()?;
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        suite.figures.0.extend(Figures::parse(&String::from_utf8_lossy(&output.stdout))?.0);
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    if let Ok(contender) = std::env::var(server::CONTENDER) {
        return Ok(server::run(&contender)?);
    }
    // `cargo test --all-targets` runs this too, unoptimised and without the option.
    if !std::env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    // The usual soft limit is too low for thousands of connections.
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    setrlimit(Resource::Nofile, limit)?;

    let (start, ticks) = (SystemTime::now(), steal::Ticks::now());
    let suite = &mut Suite { filter: Filter::from_args(), figures: Figures::default() };
    let current_thread = TokioThreads::start(Builder::new_current_thread().enable_time())?;
    let all = AllHosts { two: Hosts::new(2)?, one: Hosts::new(1)?, current_thread };

    sockets::compare(suite)?;
    server::compare(suite)?;
    computing(suite, &all);
    paired_operations(suite, &all.two)?;
    scheduling(suite, &all);
    operations(suite, &all);
    latencies(suite, &all.two)?;
    budgets(suite)?;
    sizes(suite, &all.two);
    binds::compare(suite);
    oversubscribed(suite)?;
    thread_per_fiber(suite, &all.two.fibrant)?;
    heap(suite)?;
    if let Some(ticks) = ticks {
        ticks.record_since(&mut suite.figures);
    }

    print!("{}", table::all_as_markdown(&suite.figures.0));
    eprintln!("\ntook {:.0?}", start.elapsed()?);
    if suite.filter.is_empty() {
        let seconds = start.duration_since(SystemTime::UNIX_EPOCH)?.as_secs();
        suite.figures.save(&format!("compare-{seconds}"))?;
    }
    Ok(())
}
