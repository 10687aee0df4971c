//! `fibrant_http::serve` beside `axum::serve`. Each is a process of its own, so that its memory can be read.

use std::io::{self, BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use axum::extract::State;
use axum::serve::ListenerExt;
use axum::{Router, routing::get};
use fibrant::{Runtime, future};
use fibrant_bench::figure::Heading;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::load::{self, ANSWER, Client, Progress};
use crate::suite::Suite;
use crate::{HOSTED, http};

/// The environment variable that makes this program one of the servers.
pub const CONTENDER: &str = "FIBRANT_BENCH_SERVER";
const BUNDLED: &str = "fibrant";
const AXUM: &str = "axum";
const COLUMNS: [&str; 3] = [BUNDLED, HOSTED, AXUM];
const RATIOS: [&str; 2] = ["ratio", "ratio on tokio"];
const IDLE_CONNECTIONS: usize = 10_000;

async fn work() -> String {
    ANSWER.to_string()
}

async fn clean_up() {
    http::finalize();
}

async fn plain() -> String {
    clean_up().await;
    work().await
}

/// Its cleanup runs even if the client leaves or the server stops, and the server waits for it.
async fn with_finalizer() -> String {
    future::ensuring(work(), clean_up()).await
}

/// The same guarantee on tokio.
async fn with_tracker(State((tracker, stop)): State<(TaskTracker, CancellationToken)>) -> String {
    let token = stop.child_token();
    let _cancel_on_drop = token.clone().drop_guard();
    let task = tracker.spawn(async move {
        let answer = token.run_until_cancelled(work()).await;
        clean_up().await;
        answer
    });
    task.await.unwrap().unwrap()
}

/// Prints its address, and then its progress for each line of its input, until that ends.
pub fn run(contender: &str) -> io::Result<()> {
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    listener.set_nonblocking(true)?;
    println!("{}", listener.local_addr()?);
    let ours = Router::new().route("/plain", get(plain)).route("/cleanup", get(with_finalizer));
    let theirs = Router::new().route("/plain", get(plain)).route("/cleanup", get(with_tracker));
    let theirs = theirs.with_state((TaskTracker::new(), CancellationToken::new()));

    let is_axum = contender == AXUM;
    let server = async move {
        let listener = TcpListener::from_std(listener)?;
        if is_axum {
            axum::serve(listener.tap_io(|socket| socket.set_nodelay(true).unwrap()), theirs).await
        } else {
            fibrant_http::serve(listener, ours).await
        }
    };
    if contender == BUNDLED {
        let runtime = Runtime::builder().workers(2).enable_tokio().build()?;
        runtime.spawn(server);
        report_progress()
    } else {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
        runtime.spawn(server);
        report_progress()
    }
}

fn report_progress() -> io::Result<()> {
    for line in io::stdin().lines() {
        line?;
        let Progress { cpu, finalized } = http::progress();
        println!("{} {finalized}", cpu.as_nanos());
    }
    std::process::exit(0)
}

struct Server {
    process: Child,
    output: BufReader<ChildStdout>,
    address: SocketAddr,
}

impl Server {
    fn start(contender: &str) -> io::Result<Self> {
        let mut process = Command::new(std::env::current_exe()?)
            .env(CONTENDER, contender)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let mut output = BufReader::new(process.stdout.take().expect("it is piped"));
        let address = read_line(&mut output)?.parse().map_err(io::Error::other)?;
        Ok(Self { process, output, address })
    }

    fn progress(&mut self) -> io::Result<Progress> {
        writeln!(self.process.stdin.as_ref().expect("it is piped"))?;
        let line = read_line(&mut self.output)?;
        let numbers: Vec<u64> = line.split(' ').map_while(|number| number.parse().ok()).collect();
        let [cpu, finalized] = numbers[..] else { return Err(io::Error::other(line)) };
        Ok(Progress { cpu: Duration::from_nanos(cpu), finalized })
    }

    fn resident_kib(&self) -> io::Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let size = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
        size.and_then(|size| size.trim().parse().ok()).ok_or(io::Error::other("no `VmRSS`"))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // It closes the server's input first.
        let _ = self.process.wait();
    }
}

fn read_line(output: &mut impl BufRead) -> io::Result<String> {
    output.lines().next().unwrap_or(Err(io::ErrorKind::UnexpectedEof.into()))
}

pub fn compare(suite: &mut Suite) -> io::Result<()> {
    for (protocol, client) in [("HTTP/1.1", Client::Wrk), ("HTTP/2", Client::H2load)] {
        for handler in ["plain", "cleanup"] {
            let row = format!("{protocol}, {handler}");
            if suite.begin("server", &row) && client.is_installed() {
                let measure = |contender| {
                    let (mut server, path) = (Server::start(contender)?, format!("/{handler}"));
                    load::ask(server.address, &path)?;
                    let url = format!("http://{}{path}", server.address);
                    load::measure(client, &url, || server.progress())
                };
                let round = || Ok([measure(BUNDLED)?, measure(HOSTED)?, measure(AXUM)?]);
                load::record(suite, "server", &row, COLUMNS, &RATIOS, round)?;
            }
        }
    }
    idle_memory(suite)
}

fn idle_memory(suite: &mut Suite) -> io::Result<()> {
    const HEADING: Heading<'_> = Heading("server, memory", "resident MiB");
    const ROW: &str = "10,000 idle connections";
    if !suite.begin("server", ROW) {
        return Ok(());
    }
    let growth = |contender| {
        let server = Server::start(contender)?;
        let ask = |_| load::ask(server.address, "/plain");
        let (_first, before) = (ask(0)?, server.resident_kib()?);
        let _open = (0..IDLE_CONNECTIONS).map(ask).collect::<io::Result<Vec<_>>>()?;
        io::Result::Ok((server.resident_kib()? - before) / 1024.0)
    };
    let sizes = [growth(BUNDLED)?, growth(HOSTED)?, growth(AXUM)?];
    for (column, size) in COLUMNS.into_iter().zip(sizes) {
        suite.figures.add(HEADING, ROW, column, size);
    }
    for (column, ours) in RATIOS.into_iter().zip(sizes) {
        suite.figures.add(HEADING, ROW, column, sizes[2] / ours);
    }
    Ok(())
}
