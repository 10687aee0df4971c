//! A trip that survives `kill -9`: it books a flight and a hotel side by side, waits for approval under
//! a timeout, and pays.
//!
//! ```sh
//! cargo run -p fibrant-durable --example trip
//! ```
//!
//! Kill it at any point and run it again, and it goes on from there. Type `approve` to pay, or `cancel`
//! to see the bookings undone. With the feature `restate`, `--restate` serves the same workflow to a
//! Restate server instead, and prints how to control it. Either way, a last argument replaces the path
//! of the file or the address to listen on.
//!
//! While it runs on a file, the command `fibrant-durable` can show the trip, approve it or start others.

use std::error::Error;
use std::path::PathBuf;
use std::time::Duration;

use fibrant::{Effect, Outcome, Runtime, Scope, channel, sleep};
use fibrant_durable::{Durable, Run, Workflow, Workflows, idempotency_key};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
enum TripError {
    NotApproved,
}

const TRIP: Workflow<String, String, TripError> = Workflow::new("trip", 1);
const PATIENCE: Duration = Duration::from_secs(120);

fn trip(durable: Durable, city: String) -> Effect<String, TripError> {
    Effect::scoped(|scope| async move {
        let flight = book(&durable, &scope, format!("a flight to {city}"), 1);
        let hotel = book(&durable, &scope, format!("a hotel in {city}"), 3);
        let (flight, hotel) = flight.zip_par(hotel).await?;

        durable.step("ask", supplier("asking for approval".to_owned(), 0)).await?;
        let approval = durable.signal::<bool, TripError>("approval").timeout(PATIENCE).await?;
        if approval != Some(true) {
            return Err(TripError::NotApproved);
        }
        // Masked, so that a cancel cannot undo the bookings of a trip that has been paid for.
        let receipt =
            durable.step("pay", supplier("paying".to_owned(), 1)).uninterruptible().await?;
        Ok(format!("flight {flight}, hotel {hotel}, receipt {receipt}"))
    })
}

/// Books something, and has `scope` undo that unless the trip succeeds.
fn book(durable: &Durable, scope: &Scope, what: String, seconds: u64) -> Effect<String, TripError> {
    let booking =
        durable.step(format!("book {what}"), supplier(format!("booking {what}"), seconds));
    let durable = durable.clone();
    let undo = move |code, outcome| match outcome {
        Outcome::Succeeded => Effect::succeed(()),
        _ => {
            let request = supplier(format!("undoing booking {code}, {what}"), 1);
            durable.step(format!("undo {what}"), request).map(drop)
        }
    };
    scope.acquire(booking, undo).map(|code| code.clone())
}

/// Stands for a request to another system. It answers a repeated request with the same code.
async fn supplier(request: String, seconds: u64) -> Result<String, TripError> {
    let key = idempotency_key();
    let code =
        key.bytes().fold(0_u16, |code, byte| code.wrapping_mul(31).wrapping_add(byte.into()));
    println!("{request} ...");
    sleep(Duration::from_secs(seconds)).await;
    println!("{request}: done, with code {code:04X}");
    Ok(format!("{code:04X}"))
}

/// Public, since the tests of the command line run it too.
pub fn main() -> Result<(), Box<dyn Error>> {
    let workflows = Workflows::new().add(TRIP, trip);
    let mut arguments = std::env::args().skip(1);
    match arguments.next() {
        Some(flag) if flag == "--restate" => {
            on_restate(workflows, arguments.next().as_deref().unwrap_or("127.0.0.1:9080"))
        }
        Some(path) => on_a_file(workflows, path.into()),
        None => on_a_file(workflows, std::env::temp_dir().join("fibrant-trip.db")),
    }
}

fn on_a_file(workflows: Workflows, path: PathBuf) -> Result<(), Box<dyn Error>> {
    println!(
        "Type `approve` or `cancel`, or kill process {} and run this again.",
        std::process::id()
    );
    println!("To watch it: fibrant-durable {} show my-trip", path.display());
    let runtime = Runtime::new()?;
    let engine = workflows.open(path, runtime.handle())?;
    Ok(runtime.block_on(async move {
        if let Some(earlier) = engine.get(TRIP, "my-trip").await? {
            for step in engine.steps(earlier.id()).await? {
                println!("in the journal: {} ({:?})", step.name, step.state);
            }
        }
        let run = engine.start(TRIP, "my-trip", "Lisbon".to_owned()).await?;
        let _typist = fibrant::fork(obey(run.clone()));
        match run.result().await? {
            Ok(trip) => println!("Booked: {trip}."),
            Err(cause) if cause.is_interrupted_only() => println!("Cancelled."),
            Err(cause) => println!("No trip: {cause:?}"),
        }
        // So that the next run of the example starts a new trip.
        engine.delete(run.id()).await
    })?)
}

async fn obey(run: Run<String, TripError>) -> Result<(), fibrant_durable::Error> {
    let (typed, lines) = channel::unbounded();
    // A thread, since a read of the terminal cannot be interrupted.
    std::thread::spawn(move || {
        std::io::stdin()
            .lines()
            .map_while(Result::ok)
            .try_for_each(|line| typed.send_blocking(line))
    });
    while let Some(line) = lines.recv().await {
        match line.trim() {
            "approve" => run.signal("approval", true).await?,
            "cancel" => run.cancel().await?,
            _ => println!("Type `approve` or `cancel`."),
        }
    }
    Ok(())
}

#[cfg(feature = "restate")]
fn on_restate(workflows: Workflows, address: &str) -> Result<(), Box<dyn Error>> {
    let listener = std::net::TcpListener::bind(address)?;
    let address = listener.local_addr()?;
    println!(
        r#"Listening on {address}. With a Restate server on its default ports:
  register  curl localhost:9070/deployments --json '{{"uri": "http://{address}"}}'
  start     curl localhost:8080/trip/my-trip/run/send --json '"Lisbon"'
  approve   curl localhost:8080/trip/my-trip/signal --json '{{"name": "approval", "value": true}}'
  cancel    curl -X PATCH localhost:9070/invocations/INVOCATION_ID/cancel
  result    curl localhost:8080/restate/workflow/trip/my-trip/attach"#
    );
    let runtime = Runtime::builder().enable_tokio().build()?;
    match runtime.block_on(workflows.on_restate(runtime.handle()).serve(listener))? {}
}

#[cfg(not(feature = "restate"))]
fn on_restate(_: Workflows, _: &str) -> Result<(), Box<dyn Error>> {
    Err("`--restate` needs `cargo run --features restate`".into())
}
