//! An echo server on smol's parts: async-executor runs the fibers, and async-io wakes them.
//!
//! On Ctrl-C, each client is told goodbye before its socket closes.
//!
//! ```sh
//! cargo run --example on_smol --features async-executor,signal
//! ```

use std::io;
use std::net::{TcpListener, TcpStream};
use std::process::ExitCode;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use async_executor::Executor;
use async_io::Async;
use fibrant::host::AsyncExecutor;
use fibrant::{Effect, Runtime, fork};
use futures::AsyncWriteExt;
use futures::channel::oneshot;

async fn serve() -> io::Result<()> {
    let listener = Async::<TcpListener>::bind(([127, 0, 0, 1], 0))?;
    println!("listening on {}", listener.get_ref().local_addr()?);
    loop {
        let (socket, peer) = listener.accept().await?;
        // A child of this fiber: interrupting the server interrupts it, and waits for its goodbye.
        fork(echo(socket).recover(move |error| eprintln!("{peer}: {error}")));
    }
}

fn echo(socket: Async<TcpStream>) -> Effect<(), io::Error> {
    let socket = Arc::new(socket);
    let parting = Arc::clone(&socket);
    let goodbye = Effect::new(async move { (&*parting).write_all(b"goodbye\n").await });
    Effect::new(async move { futures::io::copy(&*socket, &mut &*socket).await.map(drop) })
        // A client that has stopped reading must not hold up the exit.
        .on_interrupt(goodbye.timeout(Duration::from_secs(1)).ignore())
}

/// Runs until Ctrl-C or SIGTERM.
pub fn main() -> ExitCode {
    let executor = Arc::new(Executor::new());
    let runtime = Runtime::builder().executor(AsyncExecutor::new(&executor)).build();
    thread::scope(|threads| {
        // The executor runs until `_running` is dropped, which is after the last finalizer.
        let (_running, stopped) = oneshot::channel::<()>();
        threads.spawn(|| async_io::block_on(executor.run(stopped)));
        runtime.expect("the settings are valid").run_main(serve())
    })
}
