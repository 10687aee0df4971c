//! A server that finishes the request in flight, and then stops.
//!
//! A client sends a number on a line, and gets that many bytes back. Ctrl-C closes idle connections at
//! once, and the others when their reply has been sent.
//!
//! ```sh
//! cargo run -p fibrant-integration --example graceful_stop --features signal,tokio
//! echo 16000000 | nc 127.0.0.1 PORT | (sleep 5; wc -c)   # press Ctrl-C in the server meanwhile
//! ```

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use fibrant::{Runtime, future, host, sleep};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

/// How long a client that is slow to read its reply can hold up the exit.
const DRAIN_LIMIT: Duration = Duration::from_secs(20);
/// How long to wait for the client to close its side.
const LINGER: Duration = Duration::from_secs(5);
const LONGEST_REQUEST: u64 = 32;

struct Connection {
    socket: BufReader<TcpStream>,
}

impl Connection {
    async fn run(&mut self) -> io::Result<()> {
        // Under the mask, an interruption stops only what is told to listen for it.
        future::uninterruptible(async {
            while let Some(size) = self.next_request().await? {
                let out_of_patience = async {
                    future::interrupted().await;
                    sleep(DRAIN_LIMIT).await;
                };
                let sent = future::until(out_of_patience, self.reply(size)).await;
                sent.ok_or(io::ErrorKind::TimedOut)??;
            }
            self.socket.shutdown().await?;
            // Closing a socket with unread input resets it, which would cut off the end of the reply.
            let mut ignored = tokio::io::sink();
            future::timeout(LINGER, tokio::io::copy(&mut self.socket, &mut ignored)).await;
            Ok(())
        })
        .await
    }

    /// `None` once the server is stopping or the client has finished.
    async fn next_request(&mut self) -> io::Result<Option<u64>> {
        // The stop comes first, or a client that always has a request ready would never be stopped.
        let stop = async {
            future::interrupted().await;
            Ok(None)
        };
        future::race_first(stop, self.read()).await
    }

    async fn read(&mut self) -> io::Result<Option<u64>> {
        let mut line = String::new();
        if (&mut self.socket).take(LONGEST_REQUEST).read_line(&mut line).await? == 0 {
            return Ok(None);
        }
        line.trim().parse().map(Some).map_err(io::Error::other)
    }

    async fn reply(&mut self, size: u64) -> io::Result<()> {
        tokio::io::copy(&mut tokio::io::repeat(b'.').take(size), &mut self.socket).await.map(drop)
    }
}

/// Serves until it is interrupted, and ends when the last connection has.
pub async fn serve(listener: TcpListener) -> io::Result<()> {
    let connect = |(socket, client)| async move {
        if let Err(error) = (Connection { socket: BufReader::new(socket) }).run().await {
            eprintln!("{client}: {error}");
        }
    };
    host::serve(|| listener.accept(), connect).await
}

fn main() -> ExitCode {
    let runtime = Runtime::builder().enable_tokio().build().expect("threads can be started");
    runtime.run_main(async {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        println!("listening on {}", listener.local_addr()?);
        serve(listener).await
    })
}
