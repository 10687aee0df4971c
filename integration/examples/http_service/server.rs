//! Starting the service, and stopping it in order.

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use fibrant::{Runtime, fork, future, host};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;

use super::shop::Shop;
use super::supplier::{self, Supplier};

const SUPPLIER_PATIENCE: Duration = Duration::from_secs(5);
/// How long a client that is slow to finish its request can hold up the exit.
const DRAIN_LIMIT: Duration = Duration::from_secs(5);

/// Runs until Ctrl-C or SIGTERM.
pub fn run(database: PathBuf) -> ExitCode {
    let runtime = Runtime::builder().enable_tokio().build().expect("threads can be started");
    runtime.run_main(async move {
        let upstream = TcpListener::bind("127.0.0.1:0").await?;
        let supplier = Supplier::new(upstream.local_addr()?, SUPPLIER_PATIENCE)?;
        // A child ends with its parent, so this outlasts the shop's own shutdown.
        fork(serve_http(upstream, supplier::unreliable()));

        let listener = TcpListener::bind("127.0.0.1:0").await?;
        println!("listening on {}", listener.local_addr()?);
        let shop = Shop::new(database, supplier);
        serve(listener, Arc::clone(&shop)).await?;
        println!("stopped with {}", shop.status());
        anyhow::Ok(())
    })
}

/// Serves until it is interrupted, and returns once every connection to the database is closed.
pub async fn serve(listener: TcpListener, shop: Arc<Shop>) -> io::Result<()> {
    future::uninterruptible(async {
        let stop = async {
            future::interrupted().await;
            shop.stopping.count_down();
        };
        let served = future::until(stop, serve_http(listener, Arc::clone(&shop).routes())).await;
        shop.pool.close().await;
        served.unwrap_or(Ok(()))
    })
    .await
}

async fn serve_http(listener: TcpListener, routes: Router) -> io::Result<()> {
    let connect = |(socket, _)| {
        let service = TowerToHyperService::new(routes.clone());
        let connection = http1::Builder::new().serve_connection(TokioIo::new(socket), service);
        async { drop(host::graceful(connection, DRAIN_LIMIT, |it| it.graceful_shutdown()).await) }
    };
    host::serve(|| listener.accept(), connect).await
}
