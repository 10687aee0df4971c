//! 100,000 fibers each send one number to a single receiver.
//!
//! The senders are folded into one effect with `zip_par`, which nests them 100,000 deep. That depth
//! costs heap and no stack. `Effect::for_each_par` does the same job with a flat set of fibers.

use std::error::Error;
use std::time::Instant;

use fibrant::{Effect, Runtime, channel};

const SENDERS: u64 = 100_000;

fn main() -> Result<(), Box<dyn Error>> {
    let start = Instant::now();
    let (tx, rx) = channel::rendezvous();
    let senders =
        (1..=SENDERS).fold(Effect::unit(), |all, n| all.zip_par(tx.send_effect(n)).map(drop));
    drop(tx);

    let receiver = async move {
        let (mut count, mut sum) = (0, 0);
        while let Some(n) = rx.recv().await {
            count += 1;
            sum += n;
        }
        Ok((count, sum))
    };

    let ((), (count, sum)) = Runtime::new()?.block_on(senders.zip_par(receiver))?;
    assert_eq!((count, sum), (SENDERS, SENDERS * (SENDERS + 1) / 2));
    println!("{count} fibers sent a total of {sum} in {:.0?}", start.elapsed());
    Ok(())
}
