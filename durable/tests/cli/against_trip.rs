//! Operating the example `trip`, while it runs in another process.

use std::process::{Child, Command, Stdio};

use serde_json::Value;

use crate::support::{File, line, rows};

const IS_CHILD: &str = "FIBRANT_IS_TRIP";

/// Cargo builds examples only for a whole test run, so this one is compiled into the tests.
#[test]
#[ignore = "the process that other tests start"]
fn trip() {
    if std::env::var_os(IS_CHILD).is_some() {
        crate::trip::main().unwrap();
    }
}

struct Trip(Child);

impl Trip {
    fn start(file: &File) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        // The example takes the first argument for its file. To the harness it is a name that no test has.
        command.arg(&file.path).args(["against_trip::trip", "--exact", "--ignored"]);
        command.env(IS_CHILD, "1").stdin(Stdio::null()).stdout(Stdio::null());
        let trip = Self(command.spawn().unwrap());
        file.until("my-trip", |run| run["has_owner"] == true);
        trip
    }
}

impl Drop for Trip {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

fn awaits_approval(run: &Value) -> bool {
    !rows(run, "timer").is_empty()
}

fn undone(run: &Value) -> usize {
    rows(run, "step")
        .iter()
        .filter(|step| step["name"].as_str().unwrap().starts_with("undo"))
        .count()
}

/// The first and the last column of the bar on the line that has `phrase`, and what it is drawn with.
fn bar(shown: &str, phrase: &str) -> (usize, usize, String) {
    let bar = line(shown, phrase).split('|').nth(1).unwrap();
    let (first, mut marks): (_, Vec<_>) =
        (bar.find(|it| it != ' ').unwrap(), bar.trim().chars().collect());
    let last = first + marks.len() - 1;
    marks.dedup();
    (first, last, marks.into_iter().collect())
}

#[test]
fn a_trip_is_watched_backed_up_and_approved() {
    let (file, copy) = (File::new(), File::new());
    let mut trip = Trip::start(&file);
    file.until("my-trip", awaits_approval);
    assert!(line(&file.ok(&["runs"]), "my-trip").contains("running"));

    let shown = file.ok(&["show", "my-trip", "--width", "200"]);
    let [flight, hotel, wait] =
        ["book a flight", "book a hotel", "timer"].map(|it| bar(&shown, it));
    assert!(flight.2 == "█" && hotel.2 == "█" && wait.2 == "░", "{shown}");
    assert!(hotel.0 < flight.1 && flight.1 < hotel.1 && hotel.1 <= wait.0, "{shown}");
    assert!(
        line(&shown, "timer").contains("due at") && line(&shown, "input").contains("\"Lisbon\"")
    );

    file.ok(&["backup", copy.path.to_str().unwrap()]);
    file.fails(&["backup", copy.path.to_str().unwrap()], 4, "exists");
    assert_eq!(
        file.ok(&["signal", "my-trip", "approval", "true"]),
        "sent the signal to `my-trip`\n"
    );
    assert!(trip.0.wait().unwrap().success());
    // The example deletes its trip at the end.
    file.fails(&["show", "my-trip"], 3, "no run `my-trip`");

    // Nobody owns the copy, so a signal waits there for the program, which then finishes the trip.
    let answer = copy.run(&["signal", "my-trip", "approval", "true"]);
    assert!(
        answer.code == 0 && answer.stderr.contains("no program has the file open"),
        "{answer:?}"
    );
    let run = copy.json(&["show", "my-trip"]);
    assert!(run["has_owner"] == false && rows(&run, "step").len() == 3, "{run}");
    assert!(Trip::start(&copy).0.wait().unwrap().success());
    assert!(copy.ids(&[]).is_empty());
}

#[test]
fn other_trips_are_started_mended_cancelled_killed_and_deleted() {
    let file = File::new();
    let _trip = Trip::start(&file);
    for id in ["mended", "cancelled", "killed"] {
        assert_eq!(file.run_with_input(&["start", "trip", id, "-"], "\"Oslo\"\n").code, 0);
    }
    assert_eq!(file.json(&["start", "trip", "killed", "\"Oslo\""])["state"], "running");
    file.fails(&["start", "trip", "killed", "\"Rome\""], 4, "killed");
    file.fails(&["start", "voyage", "new", "\"Rome\""], 4, "voyage");
    file.fails(&["start", "trip", "new", "\"Rome\"", "--version", "2"], 4, "version 2");
    file.fails(&["start", "trip", "new", "Rome"], 2, "is not JSON");
    file.fails(&["start", "trip", "new", "-7"], 2, "does not decode");
    file.fails(&["delete", "killed"], 4, "has not finished");
    file.fails(&["skip-signal", "killed"], 4, "signal");
    for id in ["mended", "cancelled", "killed"] {
        file.until(id, awaits_approval);
    }

    file.ok(&["cancel", "cancelled"]);
    assert_eq!(file.json(&["kill", "killed"])["state"], "died");
    file.ok(&["signal", "mended", "approval", "\"yes\""]);
    assert_eq!(file.until_state("mended", "stopped")["error"]["kind"], "payload");
    let shown = file.ok(&["show", "mended"]);
    assert!(line(&shown, "cause").contains("does not decode as `bool`"), "{shown}");
    assert!(line(&shown, "remedy").contains("skip-signal"), "{shown}");
    assert!(line(&file.ok(&["runs", "--state", "stopped"]), "mended").contains("approval"));
    // That mends nothing, so the run stops again.
    assert_eq!(file.ok(&["resume", "mended"]), "resumed `mended`\n");
    assert_eq!(file.ok(&["resume", "my-trip"]), "nothing had stopped `my-trip`\n");
    file.until_state("mended", "stopped");
    file.ok(&["skip-signal", "mended"]);
    file.ok(&["signal", "mended", "approval", "true"]);

    let mended = file.until_state("mended", "succeeded");
    assert!(rows(&mended, "end")[0]["value"].as_str().unwrap().contains("receipt"), "{mended}");
    assert_eq!(rows(&mended, "skipped_signal")[0]["value"], "yes");
    let shown = file.ok(&["show", "mended"]);
    assert!(bar(&shown, "skipped signal approval").2.ends_with('◆'), "{shown}");
    assert!(line(&shown, "timer").contains("not reached"), "{shown}");
    assert_eq!(undone(&file.until_state("cancelled", "cancelled")), 2);
    assert_eq!(undone(&file.until_state("killed", "died")), 0);

    for verb in ["cancel", "kill", "resume"] {
        file.fails(&[verb, "mended"], 4, "has finished already");
        file.fails(&[verb, "nobody"], 3, "no run `nobody`");
    }
    file.ok(&["cancel", "cancelled"]);
    file.fails(&["signal", "mended", "approval", "true"], 4, "has finished");
    file.ok(&["delete", "mended"]);
    assert_eq!(file.ok(&["delete", "--older-than", "1day"]), "deleted 0 runs\n");
    assert_eq!(file.json(&["delete", "--older-than", "0s"])["deleted"], 2);
    assert_eq!(file.ids(&[]), ["my-trip"]);
}
