//! The command line. Its doc comments are the help.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};
use fibrant_durable::RunState;

use crate::words::{self, STATES};

const EXIT_CODES: &str = "\
Exit codes:
  0  done
  1  the disk or the output failed
  2  the command line, or JSON on it, is wrong
  3  there is no such run
  4  the request was refused
  5  the file is missing, foreign, damaged or of a newer format
  6  the program that owns the file did not answer";

/// Shows and controls the runs in a file of durable workflows, whether or not its program is running.
#[derive(Debug, Parser)]
#[command(name = "fibrant-durable", version, after_help = EXIT_CODES)]
pub struct Arguments {
    /// The SQLite file that the program gave to `Workflows::open`. It is never created
    pub file: PathBuf,
    /// Print JSON, for errors too
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// List runs, oldest first
    Runs(Runs),
    /// Show a run and its timeline, and why it is stopped if it is
    Show(Show),
    /// Start a run. The same id and input give the same run
    Start {
        /// The name of the workflow
        workflow: String,
        /// The id of the new run
        id: String,
        /// The input as JSON, or `-` to read it from standard input
        #[arg(default_value = "null", allow_negative_numbers = true)]
        input: String,
        /// The workflow's version, if not the highest that the program has added
        #[arg(long, value_name = "NUMBER")]
        version: Option<u32>,
    },
    /// Send a signal to a run
    Signal {
        /// The id of the run
        id: String,
        /// The name of the signal
        name: String,
        /// The value as JSON, or `-` to read it from standard input
        #[arg(default_value = "null", allow_negative_numbers = true)]
        value: String,
    },
    /// Interrupt a run, which then compensates
    Cancel(Run),
    /// Try a stopped run again
    Resume(Run),
    /// Set aside the signal that stopped a run, and resume it
    SkipSignal(Run),
    /// End a run and all that it has called, with no compensation
    Kill(Run),
    /// Delete a finished run, or all that finished long enough ago
    Delete {
        /// The id of the run
        #[arg(required_unless_present = "older_than", conflicts_with = "older_than")]
        id: Option<String>,
        /// Delete every run that finished at least this long ago, such as `30days` or `12h`
        #[arg(long, value_name = "AGE", value_parser = humantime::parse_duration)]
        older_than: Option<Duration>,
    },
    /// Copy the file as it is at one moment
    Backup {
        /// The path of the copy, which must not exist
        to: PathBuf,
    },
}

#[derive(Debug, Args)]
pub struct Run {
    /// The id of the run
    pub id: String,
}

#[derive(Debug, Args)]
pub struct Runs {
    /// Only runs in one of these states
    #[arg(long, value_delimiter = ',', value_parser = state())]
    pub state: Vec<RunState>,
    /// Only runs of this workflow
    #[arg(long, value_name = "NAME")]
    pub workflow: Option<String>,
    /// The most runs on a page
    #[arg(long, value_name = "COUNT", default_value = "50")]
    pub limit: NonZeroUsize,
    /// The page after the one that ended with this run
    #[arg(long, value_name = "ID")]
    pub after: Option<String>,
    /// Begin with the run that was started last
    #[arg(long)]
    pub newest_first: bool,
}

#[derive(Debug, Args)]
pub struct Show {
    /// The id of the run
    pub id: String,
    /// Draw only this many of the timeline's last rows. JSON has them all
    #[arg(long, value_name = "COUNT", default_value = "100")]
    pub last: NonZeroUsize,
    /// The columns that the bars take
    #[arg(long, value_name = "COLUMNS", default_value_t = 30)]
    #[arg(value_parser = clap::value_parser!(u16).range(2..=1000))]
    pub width: u16,
}

fn state() -> impl TypedValueParser<Value = RunState> {
    PossibleValuesParser::new(STATES.map(words::name)).map(|name| {
        STATES.into_iter().find(|state| words::name(state) == name).expect("it is a possible value")
    })
}
