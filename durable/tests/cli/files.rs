//! Files that the command cannot use, or must not change.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;

use fibrant::{Effect, Runtime};
use fibrant_durable::{Error, Workflow, Workflows};

use crate::support::File;

const COMMANDS: [&[&str]; 11] = [
    &["runs"],
    &["show", "a"],
    &["start", "echo", "b", "\"\""],
    &["signal", "a", "go"],
    &["cancel", "a"],
    &["resume", "a"],
    &["skip-signal", "a"],
    &["kill", "a"],
    &["delete", "a"],
    &["delete", "--older-than", "0s"],
    &["backup", "copy.db"],
];

fn contents(file: &File) -> BTreeMap<OsString, Vec<u8>> {
    let entries = fs::read_dir(file.folder()).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap_or_default())).collect()
}

/// Nothing may appear beside the file either.
#[track_caller]
fn is_refused_and_left_alone(file: &File, phrase: &str) {
    let before = contents(file);
    for command in COMMANDS {
        file.fails(command, 5, phrase);
        let after = contents(file);
        assert!(after == before, "{command:?} has left {:?}", after.keys());
    }
}

/// A copy of a sound file, with nothing beside it.
fn sound() -> File {
    const ECHO: Workflow<String, String, ()> = Workflow::new("echo", 1);
    let (original, runtime) = (File::new(), Runtime::builder().workers(1).build().unwrap());
    let workflows = Workflows::new().add(ECHO, |_, text| Effect::succeed(text));
    let engine = workflows.open(&original.path, runtime.handle()).unwrap();
    let fill = async move {
        _ = engine.start(ECHO, "a", "text".repeat(5000)).await?.result().await?;
        engine.close().await;
        Ok::<_, Error>(())
    };
    runtime.block_on(fill).unwrap();
    let file = File::new();
    fs::copy(&original.path, &file.path).unwrap();
    file
}

fn sql(file: &File, sql: &str) {
    rusqlite::Connection::open(&file.path).unwrap().execute_batch(sql).unwrap();
}

#[test]
fn a_missing_file_is_not_created() {
    is_refused_and_left_alone(&File::new(), "there is no");
}

#[test]
fn a_foreign_file_is_left_alone() {
    let file = File::new();
    for (text, cause) in [("", "is empty"), ("A list of things to buy.", "not a SQLite database")] {
        fs::write(&file.path, text).unwrap();
        is_refused_and_left_alone(&file, cause);
    }
    for mode in ["DELETE", "WAL"] {
        let file = File::new();
        sql(&file, &format!("PRAGMA journal_mode = {mode}; CREATE TABLE runs (distance)"));
        is_refused_and_left_alone(&file, "another program");
    }
}

#[test]
fn a_damaged_file_is_left_alone() {
    let file = sound();
    let mut bytes = fs::read(&file.path).unwrap();
    fs::write(&file.path, &bytes[..bytes.len() / 2]).unwrap();
    is_refused_and_left_alone(&file, "damaged");
    bytes[4096..].fill(0x55);
    fs::write(&file.path, bytes).unwrap();
    is_refused_and_left_alone(&file, "damaged");
}

#[test]
fn a_file_of_a_newer_format_is_left_alone() {
    let file = sound();
    sql(&file, "PRAGMA user_version = 1000");
    is_refused_and_left_alone(&file, "format 1000");
}

#[test]
fn reading_changes_no_file_and_does_not_migrate_format_1() {
    let (old, new) = (File::new(), sound());
    fs::copy(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1.db"), &old.path)
        .unwrap();
    for file in [&old, &new] {
        let before = fs::read(&file.path).unwrap();
        for id in file.ids(&["--limit", "10"]) {
            assert!(file.ok(&["show", &id]).contains('◆'));
        }
        assert!(fs::read(&file.path).unwrap() == before);
    }
    old.fails(&["cancel", &old.ids(&["--state", "running"])[0]], 4, "format 1");
}
