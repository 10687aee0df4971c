use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

/// The path of a file, which may not exist, in a folder of its own.
pub struct File {
    pub path: PathBuf,
    folder: TempDir,
}

#[derive(Debug)]
pub struct Answer {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl File {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { path: folder.path().join("runs.db"), folder }
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_fibrant-durable"));
        command.arg(&self.path).args(arguments).current_dir(self.folder());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run_with_input(&self, arguments: &[&str], input: &str) -> Answer {
        let mut child = self.command(arguments).spawn().unwrap();
        // It may stop reading early.
        _ = child.stdin.take().unwrap().write_all(input.as_bytes());
        let output = child.wait_with_output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        Answer { code: output.status.code().unwrap(), stdout, stderr }
    }

    pub fn run(&self, arguments: &[&str]) -> Answer {
        self.run_with_input(arguments, "")
    }

    /// Gives the output of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        let answer = self.run(arguments);
        assert_eq!(answer.code, 0, "{arguments:?}: {answer:?}");
        answer.stdout
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.ok(&[arguments, &["--json"]].concat())).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, arguments: &[&str], code: i32, phrase: &str) {
        let answer = self.run(arguments);
        let is_right = answer.code == code && answer.stderr.contains(phrase);
        assert!(is_right && answer.stdout.is_empty(), "{arguments:?}: {answer:?}");
    }

    /// Shows a run again and again until `condition` holds, as another process has no event to wait for.
    #[track_caller]
    pub fn until(&self, id: &str, condition: impl Fn(&Value) -> bool) -> Value {
        let start = Instant::now();
        loop {
            let answer = self.run(&["show", id, "--json"]);
            match serde_json::from_str(&answer.stdout) {
                Ok(run) if condition(&run) => return run,
                _ => assert!(start.elapsed() < Duration::from_secs(100), "it has hung: {answer:?}"),
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    #[track_caller]
    pub fn until_state(&self, id: &str, state: &str) -> Value {
        self.until(id, |run| run["state"] == state)
    }

    #[track_caller]
    pub fn ids(&self, filters: &[&str]) -> Vec<String> {
        let page = self.json(&[&["runs"], filters].concat());
        let runs = page["runs"].as_array().unwrap();
        runs.iter().map(|run| run["id"].as_str().unwrap().to_owned()).collect()
    }
}

/// The rows of a run's timeline that are of this kind.
pub fn rows<'a>(run: &'a Value, kind: &str) -> Vec<&'a Value> {
    run["timeline"].as_array().unwrap().iter().filter(|row| row["kind"] == kind).collect()
}

/// The one line of `text` that has `phrase`.
#[track_caller]
pub fn line<'a>(text: &'a str, phrase: &str) -> &'a str {
    let lines: Vec<_> = text.lines().filter(|line| line.contains(phrase)).collect();
    assert_eq!(lines.len(), 1, "`{phrase}` in:\n{text}");
    lines[0]
}
