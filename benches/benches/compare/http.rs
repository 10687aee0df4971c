//! Keep-alive HTTP through hyper, under `wrk` on loopback.

use std::convert::Infallible;
use std::io;
use std::pin::pin;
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

use crate::load::{self, ANSWER, Client, Load, Progress};
use crate::peers::{Host, Item, Peer};
use crate::suite::cpu_time;

const LIMIT: Duration = Duration::from_secs(5);

static FINALIZED: AtomicU64 = AtomicU64::new(0);

pub fn finalize() {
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

/// Serves `handler` on `host` under one second of load.
pub fn measure<F: Future<Output = u64> + Item>(
    host: &impl Host,
    handler: fn() -> F,
) -> io::Result<Load> {
    let listener = host.run(TcpListener::bind("127.0.0.1:0"))?;
    let (address, (stop, stopped)) = (listener.local_addr()?, oneshot::channel());
    let server = host.submit(serve(host.peer(), listener, handler, stopped));
    load::ask(address, "/")?;

    let load = load::measure(Client::Wrk, &format!("http://{address}/"), || Ok(progress()));
    drop(stop);
    futures_lite::future::block_on(server);
    load
}

pub fn progress() -> Progress {
    Progress { cpu: cpu_time(), finalized: FINALIZED.load(Ordering::Relaxed) }
}
