//! An axum service whose handler calls a supplier from inside a SQLite transaction.
//!
//! If the client goes away or the process is told to stop, async cleanup rolls the transaction back.
//!
//! ```sh
//! cargo run -p fibrant-integration --example http_service --features signal,tokio,tower -- shop.db
//! curl ADDRESS/orders -d 'tea biscuits'            # the order's total
//! curl ADDRESS/orders -d 'tea slow' --max-time 1   # curl gives up, and the order is rolled back
//! curl ADDRESS/status
//! ```

mod database;
mod server;
mod shop;
mod supplier;

use std::process::ExitCode;

fn main() -> ExitCode {
    let Some(database) = std::env::args_os().nth(1) else {
        eprintln!("usage: http_service DATABASE");
        return ExitCode::FAILURE;
    };
    server::run(database.into())
}
