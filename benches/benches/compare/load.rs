//! Putting an HTTP server on loopback under load from `wrk` or `h2load`.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::time::Duration;

use fibrant_bench::figure::{Heading, median, p99};

use crate::suite::Suite;

/// The body of every response.
pub const ANSWER: u64 = 42;
const ROUNDS: usize = 5;

/// Each keeps 64 requests in flight for one second, from one thread.
#[derive(Clone, Copy)]
pub enum Client {
    /// HTTP/1.1, on 64 connections.
    Wrk,
    /// HTTP/2, on 8 connections with 8 streams each.
    H2load,
}

/// What one second of load gave.
pub struct Load {
    requests_per_second: f64,
    p99_micros: f64,
    /// The server's alone: the client is another process.
    cpu_micros_per_request: f64,
}

/// What a server has done so far.
pub struct Progress {
    pub cpu: Duration,
    pub finalized: u64,
}

struct Report {
    requests: u64,
    requests_per_second: f64,
    p99_micros: f64,
}

impl Client {
    fn program(self) -> &'static str {
        match self {
            Self::Wrk => "wrk",
            Self::H2load => "h2load",
        }
    }

    /// If not, it says that the row is skipped.
    pub fn is_installed(self) -> bool {
        let is_installed = Command::new(self.program()).arg("--version").output().is_ok();
        if !is_installed {
            eprintln!("skipped, since `{}` is not installed", self.program());
        }
        is_installed
    }

    fn run(self, url: &str) -> io::Result<Report> {
        let (arguments, parse): (_, fn(&str) -> _) = match self {
            Self::Wrk => ("-t1 -c64 -d1s --latency", parse_wrk),
            // Only its log of each request gives percentiles.
            Self::H2load => ("-t1 -c8 -m8 -D1 --log-file=/dev/stderr", parse_h2load),
        };
        let output = Command::new(self.program()).args(arguments.split(' ')).arg(url).output()?;
        let report = String::from_utf8_lossy(&output.stdout);
        parse(&(report.clone() + String::from_utf8_lossy(&output.stderr)))
            .ok_or_else(|| io::Error::other(format!("{} said: {report}", self.program())))
    }
}

/// `None` also if a request failed.
fn parse_wrk(report: &str) -> Option<Report> {
    let after =
        |label| report.lines().find_map(|line| Some(line.trim().strip_prefix(label)?.trim()));
    if after("Socket errors").or(after("Non-2xx")).is_some() {
        return None;
    }
    let requests = report.lines().find_map(|line| line.split_once(" requests in "))?.0;
    let p99 = after("99%")?;
    let in_unit =
        |(unit, micros): (&str, f64)| Some(p99.strip_suffix(unit)?.parse::<f64>().ok()? * micros);
    Some(Report {
        requests: requests.trim().parse().ok()?,
        requests_per_second: after("Requests/sec:")?.parse().ok()?,
        p99_micros: [("us", 1.0), ("ms", 1e3), ("s", 1e6)].into_iter().find_map(in_unit)?,
    })
}

/// `None` also if a request failed.
fn parse_h2load(report: &str) -> Option<Report> {
    let time =
        |line: &str| Some(Duration::from_micros(line.split_once("\t200\t")?.1.parse().ok()?));
    let times: Vec<_> = report.lines().filter_map(time).collect();
    if times.is_empty() || !report.contains(" 0 failed, 0 errored, 0 timeout") {
        return None;
    }
    let rate = report.lines().find_map(|line| line.strip_prefix("finished in "))?;
    Some(Report {
        requests: times.len() as u64,
        requests_per_second: rate.split(", ").nth(1)?.strip_suffix(" req/s")?.parse().ok()?,
        p99_micros: p99(times).as_secs_f64() * 1e6,
    })
}

/// Checks one answer, and gives its connection, which is still open.
pub fn ask(address: SocketAddr, path: &str) -> io::Result<TcpStream> {
    let (mut socket, mut reply) = (TcpStream::connect(address)?, String::new());
    socket.write_all(format!("GET {path} HTTP/1.1\r\nhost: bench\r\n\r\n").as_bytes())?;
    while reply.split_once("\r\n\r\n").is_none_or(|(_, body)| body.is_empty()) {
        let mut buffer = [0; 512];
        let length = socket.read(&mut buffer)?;
        assert!(length > 0, "the server closed the connection after {reply:?}");
        reply += &String::from_utf8_lossy(&buffer[..length]);
    }
    assert!(reply.starts_with("HTTP/1.1 200") && reply.ends_with(&ANSWER.to_string()), "{reply}");
    Ok(socket)
}

pub fn measure(
    client: Client,
    url: &str,
    mut progress: impl FnMut() -> io::Result<Progress>,
) -> io::Result<Load> {
    let before = progress()?;
    let Report { requests, requests_per_second, p99_micros } = client.run(url)?;
    let after = progress()?;
    assert!(after.finalized - before.finalized >= requests, "a request was not finalized");
    let cpu_micros_per_request = (after.cpu - before.cpu).as_secs_f64() * 1e6 / requests as f64;
    Ok(Load { requests_per_second, p99_micros, cpu_micros_per_request })
}

/// Adds a row to each of the three tables of `group`. `round` measures each of `columns` once.
///
/// The third column is the rival. `ratios` names its ratio to the first, and then to the second.
pub fn record<const N: usize>(
    suite: &mut Suite,
    group: &str,
    row: &str,
    columns: [&str; N],
    ratios: &[&str],
    round: impl FnMut() -> io::Result<[Load; N]>,
) -> io::Result<()> {
    let rounds = std::iter::repeat_with(round).take(ROUNDS).collect::<io::Result<Vec<_>>>()?;
    let mut record = |table, unit, figure: fn(&Load) -> f64, ratio: fn(f64, f64) -> f64| {
        let heading = Heading(&format!("{group}, {table}"), unit);
        let medians: [f64; N] = std::array::from_fn(|index| {
            median(rounds.iter().map(|round| figure(&round[index]))).expect("there are rounds")
        });
        for (column, value) in columns.into_iter().zip(medians) {
            suite.figures.add(heading, row, column, value);
        }
        for (column, ours) in ratios.iter().zip(medians) {
            suite.figures.add(heading, row, column, ratio(ours, medians[2]));
        }
    };
    let (more, less) = (|ours, rival| ours / rival, |ours, rival| rival / ours);
    record("throughput", "requests a second", |load| load.requests_per_second, more);
    record("latency", "99th percentile, µs", |load| load.p99_micros, less);
    record("CPU", "CPU µs per request", |load| load.cpu_micros_per_request, less);
    Ok(())
}
