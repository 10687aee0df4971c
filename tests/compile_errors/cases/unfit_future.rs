use std::error::Error;
use std::io;

use fibrant::{Effect, run_main};

async fn log() {}

async fn close() -> io::Result<()> {
    Ok(())
}

async fn app() -> Result<(), Box<dyn Error>> {
    Ok(close().await?)
}

fn main() {
    let _ = Effect::new(close()).ensuring(log());
    let _ = Effect::new(close()).ensuring(close());
    let _ = run_main(app());
}
