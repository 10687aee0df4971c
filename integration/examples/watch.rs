//! The `notify` crate's callbacks, wrapped as one effect and as a stream.
//!
//! However either of them ends, the watch is removed.
//!
//! ```sh
//! cargo run -p fibrant-integration --example watch --features signal -- DIRECTORY
//! ```

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use fibrant::stream::{self, FiberStream};
use fibrant::{Effect, Registration};
use futures::TryStreamExt;
use notify::{Error, Event, RecommendedWatcher, RecursiveMode, Watcher};

/// Calls `on_change` from notify's own thread until the watcher is dropped.
fn start_watching(
    directory: &Path,
    mut on_change: impl FnMut(Result<Event, Error>) + Send + 'static,
) -> Result<RecommendedWatcher, Error> {
    let mut watcher = notify::recommended_watcher(move |event: Result<Event, Error>| {
        if !event.as_ref().is_ok_and(|event| event.kind.is_access()) {
            on_change(event);
        }
    })?;
    watcher.watch(directory, RecursiveMode::Recursive)?;
    Ok(watcher)
}

/// Waits for one change under `directory`.
pub fn next_change(directory: PathBuf) -> Effect<Event, Error> {
    Effect::async_interrupt(move |callback| {
        // The first call wins. Later ones get their argument back.
        let on_change = move |event| drop(callback.resume(Effect::from_result(event)));
        match start_watching(&directory, on_change) {
            // This runs if interruption wins. If an event does, it is dropped, and the watcher with it.
            Ok(watcher) => Registration::Left(Effect::sync(|| drop(watcher))),
            Err(error) => Registration::Right(Effect::fail(error)),
        }
    })
}

/// Every change under `directory`. A slow reader holds up notify's thread, and the queue stays bounded.
pub fn changes(directory: PathBuf) -> FiberStream<Event, Error> {
    stream::from_callback(64, move |feed| {
        let watcher = start_watching(&directory, move |event| match event {
            Ok(event) => drop(feed.send_blocking(event)),
            Err(error) => drop(feed.fail(error)),
        })?;
        Ok(Effect::sync(|| drop(watcher)))
    })
}

/// Prints changes until Ctrl-C.
pub async fn report(directory: PathBuf) -> Result<(), Error> {
    let first = next_change(directory.clone()).await?;
    println!("first: {:?} {:?}", first.kind, first.paths);

    let mut changes = changes(directory);
    while let Some(event) = changes.try_next().await? {
        println!("then: {:?} {:?}", event.kind, event.paths);
    }
    Ok(())
}

fn main() -> ExitCode {
    let directory = std::env::args_os().nth(1).unwrap_or_else(|| ".".into());
    fibrant::run_main(report(directory.into()))
}
