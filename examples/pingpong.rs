//! Two fibers bat a counter back and forth over rendezvous channels.

use std::error::Error;
use std::time::Instant;

use fibrant::channel::{self, Receiver, SendError, Sender};
use fibrant::{Effect, Runtime};

const ROUND_TRIPS: u32 = 100_000;

/// Serves, and stops the game by dropping its sender.
async fn ping(to_pong: Sender<u32>, from_pong: Receiver<u32>) -> Result<u32, SendError<u32>> {
    let mut ball = 0;
    for _ in 0..ROUND_TRIPS {
        to_pong.send(ball + 1).await?;
        let Some(returned) = from_pong.recv().await else { break };
        ball = returned;
    }
    Ok(ball)
}

async fn pong(to_ping: Sender<u32>, from_ping: Receiver<u32>) -> Result<(), SendError<u32>> {
    while let Some(ball) = from_ping.recv().await {
        to_ping.send(ball + 1).await?;
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let (to_pong, from_ping) = channel::rendezvous();
    let (to_ping, from_pong) = channel::rendezvous();
    let game = Effect::new(ping(to_pong, from_pong)).zip_par(pong(to_ping, from_ping));

    let start = Instant::now();
    let (hits, ()) = Runtime::new()?.block_on(game)?;
    assert_eq!(hits, 2 * ROUND_TRIPS);
    println!("{ROUND_TRIPS} round trips in {:.0?}", start.elapsed());
    Ok(())
}
