//! A supervised pool of workers between a reader and a writer.
//!
//! The reader's input never ends. Bounded channels hold it to the pace of the workers, and a worker
//! that meets a corrupt record is restarted. To stop, the writer closes the first channel: each stage
//! then finishes what it has and ends, so no record that was accepted is lost.

use std::error::Error;
use std::time::Duration;

use fibrant::channel::{self, Receiver, Sender};
use fibrant::supervisor::Supervisor;
use fibrant::{Effect, Runtime, Schedule, Task, sleep};

const WORKERS: u64 = 4;
const QUEUE: u64 = 8;
const ENOUGH: u64 = 200;

enum Report {
    Squared { record: u64, square: u64 },
    Rejected { record: u64 },
}

fn is_corrupt(record: u64) -> bool {
    record % 50 == 49
}

/// Gives the number of records that the pipeline accepted.
async fn read(records: Sender<u64>) -> Result<u64, String> {
    let mut accepted = 0;
    while records.send(accepted).await.is_ok() {
        accepted += 1;
    }
    Ok(accepted)
}

async fn work(records: Receiver<u64>, reports: Sender<Report>) -> Result<(), String> {
    let report = async |report| reports.send(report).await.map_err(|error| error.to_string());
    while let Some(record) = records.recv().await {
        if is_corrupt(record) {
            report(Report::Rejected { record }).await?;
            return Err(format!("record {record} is corrupt"));
        }
        sleep(Duration::from_millis(1)).await;
        report(Report::Squared { record, square: record * record }).await?;
    }
    Ok(())
}

/// The channels outlive each run of a worker, so a restart loses nothing that is queued.
fn pool(records: Receiver<u64>, reports: Sender<Report>) -> Effect<(), String> {
    let worker = Task::new(move || work(records.clone(), reports.clone()));
    let backoff = Schedule::exponential(Duration::from_millis(1)).max_attempts(10);
    let supervisor = Supervisor::one_for_one(backoff).on_restart(|cause, delay| {
        println!("restarting a worker in {delay:?}: {:?}", cause.reasons());
    });
    (0..WORKERS).fold(supervisor, |pool, _| pool.child("worker", worker.clone())).run()
}

/// Gives the records that it has heard of.
async fn write(reports: Receiver<Report>, intake: Sender<u64>) -> Result<Vec<u64>, String> {
    let mut handled = Vec::new();
    while let Some(report) = reports.recv().await {
        handled.push(match report {
            Report::Squared { record, square } if square.isqrt() == record => record,
            Report::Rejected { record } if is_corrupt(record) => record,
            _ => return Err("a worker's report is wrong".to_owned()),
        });
        if handled.len() as u64 == ENOUGH {
            intake.close();
        }
    }
    Ok(handled)
}

fn main() -> Result<(), Box<dyn Error>> {
    let (intake, records) = channel::bounded(QUEUE as usize);
    let (reporter, reports) = channel::bounded(QUEUE as usize);
    let pipeline =
        pool(records, reporter).zip_par(read(intake.clone())).zip_par(write(reports, intake));

    let (((), accepted), mut handled) = Runtime::new()?.block_on(pipeline)?;
    handled.sort_unstable();
    assert_eq!(handled, Vec::from_iter(0..accepted), "each record is handled once");
    assert!(accepted <= ENOUGH + 2 * QUEUE + WORKERS, "the reader is held back");
    println!("stopped cleanly after {accepted} records");
    Ok(())
}
