//! A tokio server that sends its heavy work to a bundled runtime, so that light requests stay quick.
//!
//! The heavy work is still part of its request: when the request times out, the work stops and cleans up.

use std::error::Error;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fibrant::{Effect, Handle, Runtime, yield_now};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

const TIME_LIMIT: Duration = Duration::from_millis(300);

/// Hashes `blocks` blocks. It can be interrupted between two of them.
fn digest(blocks: u64) -> Effect<u64> {
    let work = Effect::from_future(async move {
        let mut hasher = DefaultHasher::new();
        for block in 0..blocks {
            (0..10_000).for_each(|word| (block, word).hash(&mut hasher));
            yield_now().await;
        }
        hasher.finish()
    });
    work.on_interrupt(Effect::sync(move || println!("gave up a digest of {blocks} blocks")))
}

/// Answers one line, which is either `ping` or a number of blocks.
async fn answer(mut socket: TcpStream, heavy: Handle) -> io::Result<()> {
    let mut request = String::new();
    BufReader::new(&mut socket).read_line(&mut request).await?;
    let reply = match request.trim().parse() {
        Err(_) => "pong".to_owned(),
        Ok(blocks) => match digest(blocks).on(heavy).timeout(TIME_LIMIT).await {
            Ok(Some(hash)) => format!("{hash:016x}"),
            Ok(None) => "too slow".to_owned(),
        },
    };
    socket.write_all(reply.as_bytes()).await
}

async fn ask(server: SocketAddr, request: &str) -> io::Result<()> {
    let (start, mut reply) = (Instant::now(), String::new());
    let mut socket = TcpStream::connect(server).await?;
    socket.write_all(format!("{request}\n").as_bytes()).await?;
    socket.read_to_string(&mut reply).await?;
    println!("{request}: {reply}, after {:.1?}", start.elapsed());
    Ok(())
}

async fn serve_some_requests(heavy: Handle) -> io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let server = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(answer(socket, heavy.clone()));
        }
    });
    let pings = async {
        for _ in 0..3 {
            tokio::time::sleep(Duration::from_millis(50)).await;
            ask(server, "ping").await?;
        }
        Ok(())
    };
    tokio::try_join!(ask(server, "2"), ask(server, "1000000"), pings).map(drop)
}

fn main() -> Result<(), Box<dyn Error>> {
    let heavy = Runtime::builder().thread_name("heavy").build()?;
    let tokio = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    tokio.block_on(serve_some_requests(heavy.handle()))?;
    Ok(heavy.shutdown(Duration::from_secs(5))?)
}
