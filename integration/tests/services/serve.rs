//! Hyper's connections as fibers.

use std::future::pending;
use std::io::{self, ErrorKind, Read, Write, read_to_string};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use axum::Router;
use axum::routing::get;
use fibrant::host::{self, FiberLayer};
use fibrant::sync::Latch;
use fibrant::testing::TestRuntime;
use fibrant::{Effect, Runtime, fork, future, now, sleep};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;

use crate::support::{HOUR, Log, MILLI, SECOND, on_virtual_time, watchdog};

/// Serves `routes` on a new runtime with two workers.
fn start(routes: Router, drain_limit: Duration) -> (Runtime, SocketAddr) {
    let runtime = Runtime::builder().workers(2).enable_tokio().build().unwrap();
    let (address, server) = listen(&runtime, routes, drain_limit);
    runtime.spawn(server);
    (runtime, address)
}

/// A new address, and the effect that serves `routes` there.
pub fn listen(
    runtime: &Runtime,
    routes: Router,
    drain_limit: Duration,
) -> (SocketAddr, Effect<(), io::Error>) {
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    let connect = move |(socket, _)| {
        let service = TowerToHyperService::new(routes.clone());
        let connection = http1::Builder::new().serve_connection(TokioIo::new(socket), service);
        async move { drop(host::graceful(connection, drain_limit, |it| it.graceful_shutdown()).await) }
    };
    (address, Effect::new(async move { host::serve(|| listener.accept(), connect).await }))
}

pub fn request(address: SocketAddr, connection: &str) -> TcpStream {
    let mut client = TcpStream::connect(address).unwrap();
    let head = format!("GET / HTTP/1.1\r\nhost: test\r\nconnection: {connection}\r\n\r\n");
    client.write_all(head.as_bytes()).unwrap();
    client
}

#[test]
fn connections_run_on_every_worker() {
    watchdog(|| {
        // Neither handler yields, so they meet only if each has a thread.
        let both = Arc::new(Barrier::new(2));
        let handler = move || async move { format!("{:?}", both.wait().is_leader()) };
        let (_runtime, address) = start(Router::new().route("/", get(handler)), HOUR);
        for client in [(); 2].map(|()| request(address, "close")) {
            assert!(read_to_string(client).unwrap().starts_with("HTTP/1.1 200"));
        }
    });
}

#[test]
fn a_shutdown_closes_idle_connections_and_lets_a_request_finish() {
    for has_layer in [false, true] {
        watchdog(move || {
            let (entered, may_answer) = (Latch::new(1), Latch::new(1));
            let (signal, gate) = (entered.clone(), may_answer.clone());
            let handler = move || async move {
                signal.count_down();
                Effect::<_>::from_future(gate.wait()).await.unwrap();
                "done"
            };
            let routes = Router::new().route("/", get(handler));
            let routes = if has_layer { routes.layer(FiberLayer::new()) } else { routes };
            let (runtime, address) = start(routes, HOUR);
            let mut idle = TcpStream::connect(address).unwrap();
            let busy = request(address, "keep-alive");
            entered.wait_blocking();

            let shutdown = thread::spawn(move || runtime.shutdown(HOUR));
            assert_eq!(idle.read(&mut [0]).unwrap(), 0);
            may_answer.count_down();
            assert!(read_to_string(busy).unwrap().ends_with("done"));
            shutdown.join().unwrap().unwrap();
        });
    }
}

#[test]
fn a_request_that_outlasts_the_limit_is_interrupted_and_cleans_up() {
    watchdog(|| {
        let (entered, log) = (Latch::new(1), Log::default());
        let (signal, noted) = (entered.clone(), log.clone());
        let handler = move || async move {
            let work = async {
                signal.count_down();
                pending::<()>().await;
            };
            future::ensuring(work, async { noted.note_later("cleaned up").await.unwrap() }).await;
        };
        let routes = Router::new().route("/", get(handler)).layer(FiberLayer::new());
        let (runtime, address) = start(routes, MILLI);
        let client = request(address, "close");
        entered.wait_blocking();
        runtime.shutdown(HOUR).unwrap();
        assert_eq!(log.take(), ["cleaned up"]);
        assert_eq!(read_to_string(client).unwrap(), "");
    });
}

#[test]
fn a_server_that_is_stopped_waits_for_its_connections() {
    on_virtual_time(|| async {
        let (mut clients, log) = (0..3, Log::default());
        let accept = || {
            let client = clients.next();
            async move { if client.is_some() { Ok(()) } else { pending().await } }
        };
        let connect = |()| {
            let work = Effect::<()>::never().ensuring(log.note_later("closed"));
            async { work.await.unwrap() }
        };
        assert!(future::timeout(SECOND, host::serve(accept, connect)).await.is_none());
        assert_eq!(log.take(), ["closed"; 3]);
    });
}

#[test]
fn a_listener_that_is_always_ready_does_not_hold_off_an_interruption() {
    on_virtual_time(|| async {
        let busy = Latch::new(10);
        let counted = busy.clone();
        let connect = move |()| {
            counted.count_down();
            async {}
        };
        let server = fork(host::serve(|| async { Ok(()) }, connect));
        busy.wait().await;
        assert!(server.interrupt().await.unwrap_err().is_interrupted());
    });
}

#[test]
fn a_server_outlives_failed_accepts_and_connections_that_panic() {
    use ErrorKind::{ConnectionAborted, InvalidInput, OutOfMemory};

    let runtime = TestRuntime::new(0);
    let exit = runtime.block_on(async {
        let start = now();
        let mut accepts =
            [Err(ConnectionAborted), Ok(()), Err(OutOfMemory), Err(OutOfMemory), Err(InvalidInput)]
                .into_iter();
        let accept = || std::future::ready(accepts.next().unwrap().map_err(io::Error::from));
        let connect = |()| async {
            sleep(MILLI).await;
            std::panic::resume_unwind(Box::new("a bad client"));
        };
        let error = host::serve(accept, connect).await.unwrap_err();
        Ok::<_, ()>((error.kind(), start.elapsed()))
    });
    assert_eq!(exit, Ok((InvalidInput, 200 * MILLI)));
    let reports = runtime.take_unobserved();
    assert_eq!(reports.len(), 2, "{reports:?}");
    assert!(reports[0].to_string().contains("cannot accept"));
    assert!(reports[1].to_string().contains("a bad client"));
}

#[test]
fn a_panic_before_a_connections_future_is_made_costs_only_that_connection() {
    let (runtime, log) = (TestRuntime::new(0), Log::default());
    let (dial, listener) = fibrant::channel::unbounded();
    let served = log.clone();
    let handle = move |peer: Option<&'static str>| {
        let note = served.note(peer.expect("not connected"));
        async { note.await.unwrap() }
    };
    let server = runtime.spawn(async move {
        host::serve(|| async { Ok(listener.recv().await.unwrap()) }, handle).await
    });
    [None, Some("next client")].into_iter().for_each(|peer| dial.try_send(peer).unwrap());
    runtime.run_until_idle();
    assert_eq!((server.is_done(), log.take()), (false, vec!["next client".to_owned()]));
    assert_eq!(runtime.take_unobserved().len(), 1);
}
