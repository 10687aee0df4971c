//! Steps on SQLite, against durare and duroxide.
//!
//! Those two need another release of libsqlite3-sys, so they are in a program of their own, the package in
//! `benches/peers`. It takes turns with fibrant, on the same disk.

use std::path::{Path, PathBuf};
use std::process::Command;

use fibrant::Runtime;
use fibrant_durable::Workflows;

use crate::{COUNT, count, median, scratch, spread, step_rate};

const ROUNDS: usize = 5;

/// The runs, and the steps in each. duroxide replays a run after every step, so long runs would not be fair.
const LOADS: [(u64, u64); 2] = [(1, 200), (200, 5)];

/// Each with SQLite's `synchronous` setting. All use a write-ahead log.
///
/// `FULL` syncs each commit, as fibrant does. `NORMAL` syncs only at a checkpoint, so a power cut can undo
/// steps that the workflow has seen. It is what durare sets, and what SQLite makes of duroxide's `WAL`.
const PEERS: [(&str, &str); 4] =
    [("durare", "FULL"), ("durare", "NORMAL"), ("duroxide", "FULL"), ("duroxide", "NORMAL")];

fn build() -> PathBuf {
    let manifest = Path::new(env!("CARGO_MANIFEST_DIR")).join("benches/peers/Cargo.toml");
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("peers");
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--release", "--manifest-path"]).arg(manifest);
    assert!(cargo.arg("--target-dir").arg(&target).status().unwrap().success());
    target.join("release/fibrant-durable-peers")
}

/// `None` if the peer fails, as duroxide can with "database is locked". The table counts such rounds.
fn rate_of(
    program: &Path,
    (engine, synchronous): (&str, &str),
    (runs, steps): (u64, u64),
) -> Option<f64> {
    let (folder, mut peer) = (scratch(), Command::new(program));
    peer.args([engine, synchronous, &runs.to_string(), &steps.to_string()]);
    let output = peer.arg(folder.path().join("db")).output().unwrap();
    if !output.status.success() {
        eprint!("{engine}: {}", String::from_utf8_lossy(&output.stderr));
        return None;
    }
    Some(String::from_utf8(output.stdout).unwrap().lines().last().unwrap().parse().unwrap())
}

pub fn steps(runtime: &Runtime) {
    let program = build();
    println!(
        "| load | engine | `synchronous` | steps a second | fibrant's rate, times this | failed rounds |"
    );
    println!("|---|---|---|--:|--:|--:|");
    for (runs, steps) in LOADS {
        let round = |_| {
            let ours = step_rate(runtime, Workflows::new().add(COUNT, count), runs, steps);
            (ours, PEERS.map(|peer| rate_of(&program, peer, (runs, steps))))
        };
        let (load, rounds): (_, Vec<_>) =
            (format!("{runs} × {steps} steps"), (0..ROUNDS).map(round).collect());
        let ours = median(rounds.iter().map(|(ours, _)| *ours).collect());
        println!("| {load} | fibrant | FULL | {ours:.0} | | 0 |");
        for (index, (engine, synchronous)) in PEERS.iter().enumerate() {
            let sound =
                rounds.iter().filter_map(|(ours, peers)| peers[index].map(|it| (it, ours / it)));
            let (rates, ratios): (Vec<_>, Vec<_>) = sound.unzip();
            let figures = match ROUNDS - rates.len() {
                ROUNDS => format!("| | {ROUNDS}"),
                failed => format!("{:.0} | {} | {failed}", median(rates), spread(ratios)),
            };
            println!("| {load} | {engine} | {synchronous} | {figures} |");
        }
    }
}
