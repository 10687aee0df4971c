//! This test binary again, as a process that can be killed.

use std::io::{BufRead, BufReader, Lines};
use std::process::{ChildStdout, Command, Stdio};

const ARGUMENTS: &str = "FIBRANT_CHILD_ARGUMENTS";

pub struct Child {
    process: std::process::Child,
    lines: Option<Lines<BufReader<ChildStdout>>>,
}

impl Child {
    /// Runs the ignored test `name`.
    pub fn start(name: &str, arguments: &[String]) -> Self {
        Self::spawn(Command::new(std::env::current_exe().unwrap()), name, arguments)
    }

    /// Like [`start`](Self::start), but a write fails where it would take a file past `blocks` of 512 bytes.
    #[cfg(unix)]
    pub fn start_with_file_limit(blocks: u32, name: &str, arguments: &[String]) -> Self {
        // The signal would kill the process before it saw the error.
        let script = format!(r#"trap '' XFSZ && ulimit -f {blocks} && exec "$0" "$@""#);
        Self::start_under(&["sh", "-c", &script], name, arguments)
    }

    /// Like [`start`](Self::start), but with the lines of stderr among those of stdout.
    #[cfg(unix)]
    pub fn start_with_stderr(name: &str, arguments: &[String]) -> Self {
        Self::start_under(&["sh", "-c", r#"exec "$0" "$@" 2>&1"#], name, arguments)
    }

    /// Like [`start`](Self::start), but has the command `wrapper` start it.
    #[cfg(unix)]
    pub fn start_under(wrapper: &[&str], name: &str, arguments: &[String]) -> Self {
        let mut command = Command::new(wrapper[0]);
        command.args(&wrapper[1..]).arg(std::env::current_exe().unwrap());
        Self::spawn(command, name, arguments)
    }

    /// Gives all its lines, once it has ended.
    pub fn lines(mut self) -> Vec<String> {
        let mut log = Vec::new();
        self.read_until(&mut log, |_| false);
        // Its files are free only once it has gone.
        _ = self.process.wait();
        log
    }

    fn spawn(mut command: Command, name: &str, arguments: &[String]) -> Self {
        let mut process = command
            .args(["--exact", name, "--ignored", "--nocapture", "--quiet"])
            .env(ARGUMENTS, arguments.join("\n"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(process.stdout.take().unwrap()).lines();
        Self { process, lines: Some(lines) }
    }

    /// Adds lines to `log` until `is_last` says so. Says whether it did, or the output ended first.
    pub fn read_until(
        &mut self,
        log: &mut Vec<String>,
        mut is_last: impl FnMut(&str) -> bool,
    ) -> bool {
        self.lines.as_mut().unwrap().map(Result::unwrap).any(|line| {
            let is_last = is_last(&line);
            log.push(line);
            is_last
        })
    }

    /// Gives the rest of the lines, once the process has ended.
    #[cfg(feature = "restate")]
    pub fn read_in_background(&mut self) -> std::thread::JoinHandle<Vec<String>> {
        let lines = self.lines.take().unwrap();
        std::thread::spawn(|| lines.map(Result::unwrap).collect())
    }

    /// Sends SIGKILL, and adds to `log` what was written before it struck.
    pub fn kill(mut self, log: &mut Vec<String>) {
        self.process.kill().unwrap();
        self.read_until(log, |_| false);
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// In a child, its arguments. It then also ends when its parent does.
pub fn arguments() -> Option<Vec<String>> {
    let arguments = std::env::var(ARGUMENTS).ok()?;
    std::thread::spawn(|| {
        _ = std::io::stdin().read_line(&mut String::new());
        std::process::exit(1);
    });
    Some(arguments.lines().map(str::to_owned).collect())
}
