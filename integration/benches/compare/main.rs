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
use self::suite::{Contender, Suite};

const HEADLINE: &str = "scheduling, 2 workers";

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

/// The name of each host, and a closure that runs `$body` with it.
macro_rules! on_each {
    ($hosts:ident, |$host:ident| $body:expr) => {
        on_each!($hosts, $host, $body, fibrant tokio smol)
    };
    ($hosts:ident, $host:ident, $body:expr, $($field:ident)*) => {
        [$((stringify!($field), &|| {
            let $host = &$hosts.$field;
            $body
        })),*]
    };
}

macro_rules! compare {
    ($suite:ident, $hosts:ident, $table:expr, $scale:expr, $($name:literal $workload:expr,)*) => {$(
        $suite.measure($table, $name, &on_each!($hosts, |host| host.run($workload(host.peer(), $scale))));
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
    suite.measure(
        table,
        "spawn from outside",
        &on_each!(hosts, |host| operations::spawn_from_outside(host)),
    );
}

/// It is too slow for as many samples as criterion takes.
fn thread_per_fiber(suite: &mut Suite) -> std::io::Result<()> {
    let host = Runtime::builder().executor(ThreadPerFiber).build()?;
    let peer = host.peer();
    let workloads: [Contender<'_>; 5] = [
        ("pingpong", &|| host.run(scheduling::pingpong(peer, 1))),
        ("ring", &|| host.run(scheduling::ring(peer, 1))),
        ("big", &|| host.run(scheduling::big(peer, 1))),
        ("bang", &|| host.run(scheduling::bang(peer, 1))),
        ("spawn 5,000", &|| host.run(scheduling::spawn::<_, 5000>(peer, 1))),
    ];
    for (workload, work) in workloads {
        println!("measuring {workload} on threads");
        let mut times = [(); 3].map(|()| Suite::time(1, work).1);
        times.sort_by(f64::total_cmp);
        suite.record(HEADLINE, workload, "threads", times[1]);
    }
    Ok(())
}

fn latency(suite: &mut Suite, hosts: &Hosts) {
    println!("measuring latency");
    let probes: [(_, &dyn Fn() -> _); 3] =
        on_each!(hosts, |host| [latency::wake_up(host), latency::timer_lateness(host)]);
    for (contender, probe) in probes {
        for (name, delay) in ["wake-up", "timer lateness"].into_iter().zip(probe()) {
            let table = "99th percentile under load, 2 workers";
            suite.record(table, name, contender, delay.as_nanos() as f64);
        }
    }
}

fn main() -> Result<(), Box<dyn Error>> {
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
    let alone = Hosts::new(1)?;
    scheduling(&mut suite, &alone, "scheduling, 1 worker", 1);
    operations(&mut suite, &alone, "operations, 1 worker");
    let cpu_bound: [Contender<'_>; 3] = [
        ("fibrant", &|| operations::cpu_bound(&hosts.fibrant)),
        ("1 worker", &|| operations::cpu_bound(&alone.fibrant)),
        ("2 plain threads", &operations::cpu_bound_on_two_threads),
    ];
    suite.measure("CPU-bound, 2 workers", "for_each_par", &cpu_bound);
    scheduling(&mut suite, &Hosts::new(16)?, "scheduling, 16 workers", 1);
    if is_timed && filter.as_ref().is_none_or(|filter| filter == "threads") {
        thread_per_fiber(&mut suite)?;
    }

    report::print(&suite.figures);
    if is_timed && filter.is_none() {
        let title = "Nanoseconds per operation on two workers (shorter is faster)";
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("performance.svg");
        std::fs::write(&path, chart::draw(title, &Table::new(HEADLINE, &suite.figures))?)?;
        println!("\nThe chart is in {}", path.display());
    }
    Ok(())
}
