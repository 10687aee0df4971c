//! Keep-alive HTTP through hyper, under `wrk` on loopback.

use std::convert::Infallible;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::pin::pin;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use fibrant::{Effect, fork};
use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{Either, select};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use crate::peers::{Host, Item, Peer};
use crate::suite::cpu_time;

const LIMIT: Duration = Duration::from_secs(5);
const ANSWER: u64 = 42;

static FINALIZED: AtomicU64 = AtomicU64::new(0);

/// What one second of load gave.
pub struct Load {
    pub requests_per_second: f64,
    pub p99_micros: f64,
    /// The server's alone: `wrk` is another process.
    pub cpu_micros_per_request: f64,
}

fn finalize() {
    FINALIZED.fetch_add(1, Ordering::Relaxed);
}

pub async fn plain() -> u64 {
    finalize();
    ANSWER
}

/// A timeout, a finalizer and two forks.
pub async fn with_effects() -> u64 {
    let half = || async { Ok::<_, Infallible>(ANSWER / 2) };
    let both = Effect::<_>::new(async move {
        let (left, right) = (fork(half()), fork(half()));
        Ok(left.join().await? + right.join().await?)
    });
    both.ensuring(Effect::sync(finalize)).timeout(LIMIT).await.unwrap().unwrap()
}

/// The nearest that tokio has to [`with_effects`].
pub async fn with_tasks() -> u64 {
    struct Guard;
    impl Drop for Guard {
        fn drop(&mut self) {
            finalize();
        }
    }
    let half = || async { ANSWER / 2 };
    let both = async {
        let _guard = Guard;
        let (left, right) = (tokio::spawn(half()), tokio::spawn(half()));
        left.await.unwrap() + right.await.unwrap()
    };
    tokio::time::timeout(LIMIT, both).await.unwrap()
}

async fn serve<F: Future<Output = u64> + Item>(
    peer: impl Peer,
    listener: TcpListener,
    handler: fn() -> F,
    mut stop: oneshot::Receiver<()>,
) {
    let respond =
        move |_| handler().map(|n| Ok::<_, Infallible>(hyper::Response::new(n.to_string())));
    while let Either::Left((accepted, _)) = select(pin!(listener.accept()), &mut stop).await {
        let (socket, _) = accepted.unwrap();
        socket.set_nodelay(true).unwrap();
        let connection =
            http1::Builder::new().serve_connection(TokioIo::new(socket), service_fn(respond));
        // `wrk` ends by resetting its connections, and reports any earlier error itself.
        peer.detach(connection.map(drop));
    }
}

pub fn has_wrk() -> bool {
    Command::new("wrk").arg("--version").output().is_ok()
}

/// Serves `handler` on `host` under one second of load.
pub fn measure<F: Future<Output = u64> + Item>(
    host: &impl Host,
    handler: fn() -> F,
) -> io::Result<Load> {
    let listener = host.run(TcpListener::bind("127.0.0.1:0"))?;
    let (address, (stop, stopped)) = (listener.local_addr()?, oneshot::channel());
    let server = host.submit(serve(host.peer(), listener, handler, stopped));
    check_answer(address)?;

    let (finalized_before, cpu_before) = (FINALIZED.load(Ordering::Relaxed), cpu_time());
    let url = format!("http://{address}/");
    let output = Command::new("wrk").args(["-t1", "-c64", "-d1s", "--latency", &url]).output()?;
    let cpu = cpu_time() - cpu_before;
    drop(stop);
    futures_lite::future::block_on(server);

    let report = String::from_utf8_lossy(&output.stdout);
    let finalized = FINALIZED.load(Ordering::Relaxed) - finalized_before;
    parse(&report, finalized, cpu).ok_or_else(|| io::Error::other(format!("wrk said: {report}")))
}

fn check_answer(address: SocketAddr) -> io::Result<()> {
    let (mut socket, mut reply) = (TcpStream::connect(address)?, String::new());
    socket.write_all(b"GET / HTTP/1.1\r\nhost: bench\r\nconnection: close\r\n\r\n")?;
    socket.read_to_string(&mut reply)?;
    assert!(reply.starts_with("HTTP/1.1 200") && reply.ends_with(&ANSWER.to_string()), "{reply}");
    Ok(())
}

/// `None` also if a request failed, or was answered without being finalized.
fn parse(report: &str, finalized: u64, cpu: Duration) -> Option<Load> {
    let after =
        |label| report.lines().find_map(|line| Some(line.trim().strip_prefix(label)?.trim()));
    let requests = report.lines().find_map(|line| line.split_once(" requests in "))?.0;
    let requests: u64 = requests.trim().parse().ok()?;
    if after("Socket errors").or(after("Non-2xx")).is_some() || finalized < requests {
        return None;
    }
    let p99 = after("99%")?;
    let in_unit =
        |(unit, micros): (&str, f64)| Some(p99.strip_suffix(unit)?.parse::<f64>().ok()? * micros);
    Some(Load {
        requests_per_second: after("Requests/sec:")?.parse().ok()?,
        p99_micros: [("us", 1.0), ("ms", 1e3), ("s", 1e6)].into_iter().find_map(in_unit)?,
        cpu_micros_per_request: cpu.as_secs_f64() * 1e6 / requests as f64,
    })
}
