//! The tables of the workloads that use sockets.

use std::io;

use fibrant::Runtime;
use fibrant_bench::figure::{Heading, median};
use tokio::runtime::Builder;

use crate::load::{self, Client};
use crate::peers::{Host, SmolThreads, TokioThreads};
use crate::suite::{Contender, Sampler, Suite, Timing, sample};
use crate::{CURRENT_THREAD, HOSTED, echo, http};

const CONNECTIONS: [(&str, usize); 4] = [
    ("1 connection", 1),
    ("2 connections", 2),
    ("64 connections", 64),
    ("1,000 connections", 1000),
];
const LATENCY_ROUNDS: usize = 7;

/// Those that can serve tokio's sockets.
struct Hosts {
    bundled: Runtime,
    hosted: Runtime,
    tokio: TokioThreads,
    current_thread: TokioThreads,
}

pub fn compare(suite: &mut Suite) -> io::Result<()> {
    let tokio = TokioThreads::start(Builder::new_multi_thread().worker_threads(2).enable_all())?;
    let hosts = Hosts {
        bundled: Runtime::builder().workers(2).enable_tokio().build()?,
        hosted: Runtime::builder().executor(tokio.handle.clone()).build()?,
        tokio,
        current_thread: TokioThreads::start(Builder::new_current_thread().enable_all())?,
    };
    echo_on_tokio(suite, &hosts)?;
    echo_latency(suite, &hosts)?;
    echo_on_async_io(suite);
    serve_http(suite, &hosts, "plain", http::plain, http::plain)?;
    serve_http(suite, &hosts, "timeout, finalizer, two forks", http::with_effects, http::with_tasks)
}

fn echo_on_tokio(suite: &mut Suite, hosts: &Hosts) -> io::Result<()> {
    type Socket = tokio::net::TcpStream;
    const TABLE: &str = "echo, tokio";
    for (row, count) in CONNECTIONS {
        if suite.filter.wants(TABLE, row) {
            let contenders: [Contender<'_>; 4] = [
                ("fibrant", &echo::prepare::<Socket>(&hosts.bundled, count)?),
                (HOSTED, &echo::prepare::<Socket>(&hosts.hosted, count)?),
                ("tokio", &echo::prepare::<Socket>(&hosts.tokio, count)?),
                (CURRENT_THREAD, &echo::prepare::<Socket>(&hosts.current_thread, count)?),
            ];
            suite.compare(TABLE, row, &contenders, &["tokio"]);
        }
    }
    Ok(())
}

fn echo_latency(suite: &mut Suite, hosts: &Hosts) -> io::Result<()> {
    type Socket = tokio::net::TcpStream;
    const HEADING: Heading<'_> = Heading("echo, latency", "99th percentile, µs");
    for (row, count) in CONNECTIONS {
        if suite.begin(HEADING.0, row) {
            let ours = echo::prepare_p99::<Socket>(&hosts.bundled, count)?;
            let theirs = echo::prepare_p99::<Socket>(&hosts.tokio, count)?;
            let rounds: Vec<_> = (0..LATENCY_ROUNDS).map(|_| [ours(), theirs()]).collect();
            let [ours, theirs] = [0, 1].map(|index| {
                median(rounds.iter().map(|round| round[index].as_secs_f64() * 1e6)).unwrap()
            });
            for (column, value) in [("fibrant", ours), ("tokio", theirs), ("ratio", theirs / ours)]
            {
                suite.figures.add(HEADING, row, column, value);
            }
        }
    }
    Ok(())
}

fn echo_on_async_io(suite: &mut Suite) {
    type Socket = async_io::Async<std::net::TcpStream>;
    const TABLE: &str = "echo, async-io";
    // The process has one such reactor, so an idle runtime that waited in it would take the events
    // of the one that is being timed. Hence each sample has a runtime of its own.
    fn alone(host: impl Host, count: usize) -> Timing {
        let work = echo::prepare::<Socket>(&host, count).expect("could not connect");
        sample(work)
    }
    let bundled = || Runtime::builder().workers(2);
    for (row, count) in CONNECTIONS {
        let samplers: [Sampler<'_>; 3] = [
            ("fibrant", &|| alone(bundled().enable_async_io().build().unwrap(), count)),
            ("fibrant, not enabled", &|| alone(bundled().build().unwrap(), count)),
            ("smol", &|| alone(SmolThreads::in_reactor(2), count)),
        ];
        if let Some(timings) = suite.take_turns(TABLE, row, &samplers) {
            suite.record(TABLE, row, &timings, &["smol"]);
        }
    }
}

fn serve_http<A, B>(
    suite: &mut Suite,
    hosts: &Hosts,
    row: &str,
    ours: fn() -> A,
    theirs: fn() -> B,
) -> io::Result<()>
where
    A: Future<Output = u64> + Send + 'static,
    B: Future<Output = u64> + Send + 'static,
{
    if !suite.begin("http", row) || !Client::Wrk.is_installed() {
        return Ok(());
    }
    let round = || {
        Ok([
            http::measure(&hosts.bundled, ours)?,
            http::measure(&hosts.hosted, ours)?,
            http::measure(&hosts.tokio, theirs)?,
            http::measure(&hosts.current_thread, theirs)?,
        ])
    };
    let columns = ["fibrant", HOSTED, "tokio", CURRENT_THREAD];
    load::record(suite, "http", row, columns, &["ratio"], round)
}
