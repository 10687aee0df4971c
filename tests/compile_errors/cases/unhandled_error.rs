use std::io;

use fibrant::Effect;

#[derive(Debug)]
struct AppError;

fn flush() -> Effect<(), io::Error> {
    Effect::unit()
}

fn work() -> Effect<(), AppError> {
    Effect::unit()
}

async fn both() -> Result<(), AppError> {
    flush().await?;
    work().await
}

fn main() {
    let _ = work().zip(flush());
    let _ = work().ensuring(flush());
    let _ = both();
}
