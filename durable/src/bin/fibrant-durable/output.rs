//! What a command has to say. All printing is here, and nothing is printed that has not been escaped.

use std::io::{self, Write};
use std::process::ExitCode;

use fibrant_durable::ErrorKind;
use serde::Serialize;
use serde_json::json;

use crate::failure::Failure;
use crate::text::{self, escape};
use crate::words::name;

pub const NO_OWNER: &str =
    "no program has the file open, so the run goes on only when one opens it";

#[derive(Default)]
pub struct Output {
    pub lines: Vec<String>,
    /// For a person, so they go to standard error.
    pub notes: Vec<String>,
    pub failure: Option<Failure>,
}

impl Output {
    pub fn lines(lines: Vec<String>) -> Self {
        Self { lines, ..Self::default() }
    }

    pub fn line(line: impl Into<String>) -> Self {
        Self::lines(vec![line.into()])
    }

    pub fn json(value: &impl Serialize) -> Self {
        Self::line(text::json(value))
    }

    pub fn note(mut self, note: impl Into<String>) -> Self {
        self.notes.push(note.into());
        self
    }

    pub fn print(mut self, as_json: bool) -> ExitCode {
        let mut stdout = io::stdout().lock();
        let printed = self.lines.iter().try_for_each(|line| writeln!(stdout, "{}", escape(line)));
        // A reader such as `head` may leave when it has seen enough.
        if let Err(error) = printed.and_then(|()| stdout.flush())
            && error.kind() != io::ErrorKind::BrokenPipe
        {
            let message = format!("cannot write the output: {error}");
            self.failure.get_or_insert(Failure::new(ErrorKind::Io, message));
        }
        let notes = self.notes.iter().map(|note| format!("note: {note}"));
        let error = self.failure.iter().map(|Failure { kind, message }| match as_json {
            true => text::json(&json!({ "error": { "kind": name(kind), "message": message } })),
            false => format!("error: {message}"),
        });
        // There is nowhere left to report a failure of this.
        notes.chain(error).for_each(|line| _ = writeln!(io::stderr(), "{}", escape(&line)));
        self.failure.map_or(ExitCode::SUCCESS, |failure| failure.exit_code().into())
    }
}

impl From<Failure> for Output {
    fn from(failure: Failure) -> Self {
        Self { failure: Some(failure), ..Self::default() }
    }
}
