//! fibrant beside tokio and smol. `docs/performance.md` has the method and the current figures.

mod binds;
mod chart;
mod latency;
mod operations;
mod peers;
mod report;
mod scheduling;
mod suite;

use std::error::Error;
use std::path::Path;

use fibrant::Runtime;

use self::peers::{Host, SmolThreads, ThreadPerFiber};
use self::report::Table;
use self::suite::Suite;

struct Hosts {
    fibrant: Runtime,
    tokio: tokio::runtime::Runtime,
    smol: SmolThreads,
}

impl Hosts {
    fn new(workers: usize) -> std::io::Result<Self> {
        let mut tokio = tokio::runtime::Builder::new_multi_thread();
        Ok(Self {
            fibrant: Runtime::builder().workers(workers).build()?,
            tokio: tokio.worker_threads(workers).enable_time().build()?,
            smol: SmolThreads::new(workers),
        })
    }
}

/// Runs `$body` with each host in turn.
macro_rules! on_each {
    ($hosts:ident, |$name:ident, $host:ident| $body:expr) => {
        on_each!($hosts, $name, $host, $body, fibrant tokio smol)
    };
    ($hosts:ident, $name:ident, $host:ident, $body:expr, $($field:ident)*) => {{$(
        let ($name, $host) = (stringify!($field), &$hosts.$field);
        $body;
    )*}};
}

macro_rules! compare {
    ($suite:ident, $hosts:ident, $table:expr, $scale:expr, $($name:literal $workload:expr,)*) => {$(
        on_each!($hosts, |contender, host| {
            $suite.measure($table, $name, contender, || host.run($workload(host.peer(), $scale)))
        });
    )*};
}

fn scheduling(suite: &mut Suite, hosts: &Hosts, table: &str, scale: u64) {
    compare! { suite, hosts, table, scale,
        "pingpong" scheduling::pingpong,
        "ring" scheduling::ring,
        "big" scheduling::big,
        "bang" scheduling::bang,
        "spawn 5,000" scheduling::spawn::<_, 5000>,
        "spawn 50,000" scheduling::spawn::<_, 50_000>,
        "fork+join" scheduling::fork_join,
        "yield" scheduling::yields,
        "skynet" scheduling::skynet,
    }
}

fn operations(suite: &mut Suite, hosts: &Hosts, table: &str) {
    compare! { suite, hosts, table, 1,
        "bounded(64)" operations::channel::<_, 64>,
        "rendezvous" operations::channel::<_, 0>,
        "semaphore" operations::semaphore,
        "callback" operations::callback,
        "fork+interrupt" operations::fork_interrupt,
        "race" operations::race,
        "timeout, yield" operations::timeout,
        "timeout, request" operations::timed_request,
        "timers" operations::timers,
    }
    on_each!(hosts, |contender, host| {
        suite.measure(table, "spawn from outside", contender, || {
            operations::spawn_from_outside(host)
        })
    });
    suite.measure(table, "CPU-bound", "fibrant", || operations::cpu_bound(&hosts.fibrant));
}

fn thread_per_fiber(suite: &mut Suite, table: &str) -> std::io::Result<()> {
    let host = Runtime::builder().executor(ThreadPerFiber).build()?;
    let peer = host.peer();
    suite.measure(table, "pingpong", "threads", || host.run(scheduling::pingpong(peer, 1)));
    suite.measure(table, "ring", "threads", || host.run(scheduling::ring(peer, 1)));
    suite.measure(table, "big", "threads", || host.run(scheduling::big(peer, 1)));
    suite.measure(table, "bang", "threads", || host.run(scheduling::bang(peer, 1)));
    suite.measure(table, "spawn 5,000", "threads", || {
        host.run(scheduling::spawn::<_, 5000>(peer, 1))
    });
    Ok(())
}

fn latency(suite: &mut Suite, hosts: &Hosts) {
    println!("measuring latency");
    on_each!(hosts, |contender, host| {
        let figures = [
            ("wake-up", latency::wake_up(host)),
            ("timer lateness", latency::timer_lateness(host)),
        ];
        for (name, delay) in figures {
            suite.record(
                "99th percentile under load, 2 workers",
                name,
                contender,
                delay.as_nanos() as f64,
            );
        }
    });
}

fn main() -> Result<(), Box<dyn Error>> {
    const HEADLINE: &str = "scheduling, 2 workers";
    let filter = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let is_timed = std::env::args().any(|argument| argument == "--bench");
    let mut suite = Suite::from_args();

    let hosts = Hosts::new(2)?;
    scheduling(&mut suite, &hosts, HEADLINE, 1);
    operations(&mut suite, &hosts, "operations, 2 workers");
    if is_timed && filter.as_ref().is_none_or(|filter| filter == "latency") {
        latency(&mut suite, &hosts);
        println!("CPU time in one idle second, all three runtimes: {:?}", latency::idle_cpu());
    }
    scheduling(&mut suite, &hosts, "scheduling, 2 workers, ten times the size", 10);
    binds::compare(&mut suite);
    let hosts = Hosts::new(1)?;
    scheduling(&mut suite, &hosts, "scheduling, 1 worker", 1);
    operations(&mut suite, &hosts, "operations, 1 worker");
    scheduling(&mut suite, &Hosts::new(16)?, "scheduling, 16 workers", 1);
    thread_per_fiber(&mut suite, HEADLINE)?;

    report::print(&suite.figures);
    if is_timed && filter.is_none() {
        let title = "Nanoseconds per operation on two workers (shorter is faster)";
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("performance.svg");
        std::fs::write(&path, chart::draw(title, &Table::new(HEADLINE, &suite.figures))?)?;
        println!("\nThe chart is in {}", path.display());
    }
    Ok(())
}
