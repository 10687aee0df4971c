//! Starting the service, and stopping it in order.

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use fibrant::{Effect, Runtime, fork, sleep, wait_for_cleanup};
use tokio::net::TcpListener;

use super::database::Pool;
use super::shop::{SCHEMA, Shop};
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
        fork(axum::serve(upstream, supplier::unreliable()).into_future());

        let pool = Effect::blocking(move |_| Pool::open(&database, SCHEMA)).await?;
        let shop = Shop::new(pool, supplier);
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        println!("listening on {}", listener.local_addr()?);

        let serving = serve(listener, Arc::clone(&shop));
        serving.ensuring(Effect::sync(move || println!("stopped with {}", shop.status()))).await?;
        anyhow::Ok(())
    })
}

/// Serves until it is interrupted, and ends once every transaction has.
pub fn serve(listener: TcpListener, shop: Arc<Shop>) -> Effect<(), io::Error> {
    // Axum stops by a token rather than by interruption, so the one is turned into the other.
    Effect::with_cancellation_token(|stopping| {
        let server = axum::serve(listener, shop.routes(stopping.clone()))
            .with_graceful_shutdown(stopping.clone().cancelled_owned());
        let out_of_patience = async move {
            stopping.cancelled().await;
            sleep(DRAIN_LIMIT).await;
        };
        Effect::new(server.into_future()).until(out_of_patience).map(drop).uninterruptible()
    })
    // Orders whose clients have gone are no longer axum's to wait for.
    .ensuring(async {
        wait_for_cleanup().await;
        Ok(())
    })
}
