//! Running part of a test in a process of its own.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{self, ChildStdout, Command, ExitCode, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::{env, thread};

use crate::fixtures::thread_name;
use crate::support::watchdog;

const IS_CHILD: &str = "FIBRANT_TEST_CHILD";

/// Starts this binary again for the calling test alone. There, `program` is all that runs. Here,
/// `check` watches it.
pub fn in_child(program: impl FnOnce() -> ExitCode, check: impl FnOnce(Child) + Send + 'static) {
    if env::var_os(IS_CHILD).is_some() {
        let code = program();
        process::exit((0..=u8::MAX).find(|number| ExitCode::from(*number) == code).unwrap().into());
    }
    let mut process = Command::new(env::current_exe().unwrap())
        .args([&thread_name(), "--exact", "--nocapture", "--quiet"])
        .env(IS_CHILD, "1")
        .env("RUST_BACKTRACE", "0")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let stdout = BufReader::new(process.stdout.take().unwrap());
    let reaper = Reaper(Arc::new(Mutex::new(process)));
    let mut child = Child { process: Arc::clone(&reaper.0), stdout };
    watchdog(move || {
        while child.line() != "running 1 test" {}
        check(child);
    });
}

/// Runs `test` where no other test starts threads or cleanup.
pub fn alone(test: impl FnOnce()) {
    let program = || {
        test();
        ExitCode::SUCCESS
    };
    in_child(program, |child| {
        let ended = child.wait();
        assert!(ended.status.success(), "{ended:?}");
    });
}

/// In the child, blocks until the test calls [`Child::close_stdin`].
pub fn wait_for_stdin_to_close() {
    std::io::stdin().read_to_end(&mut Vec::new()).unwrap();
}

/// Ends the child even if the test fails or hangs.
struct Reaper(Arc<Mutex<process::Child>>);

impl Drop for Reaper {
    fn drop(&mut self) {
        if let Ok(mut process) = self.0.lock() {
            drop((process.kill(), process.wait()));
        }
    }
}

/// A running child.
#[derive(Debug)]
pub struct Child {
    process: Arc<Mutex<process::Child>>,
    stdout: BufReader<ChildStdout>,
}

/// How a child ended.
#[derive(Debug)]
pub struct Ended {
    /// Its exit code or signal.
    pub status: ExitStatus,
    /// The lines that had not been read.
    pub stdout: Vec<String>,
    /// All of its stderr.
    pub stderr: String,
}

impl Child {
    /// The next line of its stdout.
    pub fn line(&mut self) -> String {
        let line = (&mut self.stdout).lines().next();
        line.expect("the child ended early").unwrap()
    }

    /// The next line of its stderr.
    pub fn error_line(&self) -> String {
        let mut pipe = self.process.lock().unwrap().stderr.take().unwrap();
        // A byte at a time, so that the rest stays in the pipe.
        let mut line = String::new();
        BufReader::with_capacity(1, &mut pipe).read_line(&mut line).unwrap();
        self.process.lock().unwrap().stderr = Some(pipe);
        line
    }

    /// Sends it the signal `name`, such as `INT`.
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.process.lock().unwrap().id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// Gives it `text` to read.
    pub fn write_stdin(&self, text: &str) {
        self.process.lock().unwrap().stdin.as_mut().unwrap().write_all(text.as_bytes()).unwrap();
    }

    /// Ends its [`wait_for_stdin_to_close`].
    pub fn close_stdin(&self) {
        self.process.lock().unwrap().stdin = None;
    }

    /// Makes its writes to stderr fail.
    pub fn close_stderr(&self) {
        self.process.lock().unwrap().stderr = None;
    }

    /// Waits until it has ended.
    pub fn wait(self) -> Ended {
        let stderr = self.process.lock().unwrap().stderr.take();
        let stderr = thread::spawn(|| stderr.map(|pipe| std::io::read_to_string(pipe).unwrap()));
        let stdout = self.stdout.lines().map(Result::unwrap).collect();
        let status = self.process.lock().unwrap().wait().unwrap();
        Ended { status, stdout, stderr: stderr.join().unwrap().unwrap_or_default() }
    }
}
