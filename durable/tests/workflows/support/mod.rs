pub mod child;
pub mod programs;
mod world;

use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use fibrant::testing::TestRuntime;
use fibrant::{Handle, Runtime};
use fibrant_durable::{Engine, Error, ErrorKind, Workflows};
use tempfile::TempDir;
pub use world::World;

pub const DAY: Duration = Duration::from_secs(24 * 3600);

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Runs `test` on a thread of its own, and fails instead of hanging.
pub fn watchdog(test: impl FnOnce() + Send + 'static) {
    let (alive, ended) = mpsc::channel::<()>();
    let name = thread::current().name().unwrap_or("test").to_owned();
    let runner = thread::Builder::new().name(name).spawn(move || {
        let _alive = alive;
        test();
    });
    let has_hung = ended.recv_timeout(Duration::from_secs(180)) == Err(RecvTimeoutError::Timeout);
    assert!(!has_hung, "the test has hung");
    runner.unwrap().join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}

pub trait Test: Future<Output = Result<(), Error>> + Send + 'static {}
impl<F: Future<Output = Result<(), Error>> + Send + 'static> Test for F {}

pub fn on_virtual_time(test: impl Test) {
    watchdog(|| TestRuntime::new(1).block_on(test).unwrap());
}

/// A database file that does not exist yet, and a runtime for it.
pub struct File {
    pub path: PathBuf,
    pub runtime: Handle,
    _folder: TempDir,
}

impl File {
    pub fn new(runtime: Handle) -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { path: folder.path().join("runs.db"), runtime, _folder: folder }
    }

    pub fn open(&self, workflows: Workflows) -> Result<Engine, Error> {
        workflows.open(&self.path, self.runtime.clone())
    }

    pub fn sql(&self, sql: &str) {
        rusqlite::Connection::open(&self.path).unwrap().execute_batch(sql).unwrap();
    }

    /// The path, for a child process.
    pub fn argument(&self) -> String {
        self.path.display().to_string()
    }

    pub fn number(&self, sql: &str) -> i64 {
        rusqlite::Connection::open(&self.path)
            .unwrap()
            .query_row(sql, [], |row| row.get(0))
            .unwrap()
    }

    /// The size of the file whose name is the database's and then `suffix`.
    pub fn size(&self, suffix: &str) -> u64 {
        std::fs::metadata(format!("{}{suffix}", self.path.display())).map_or(0, |file| file.len())
    }

    /// Moves all that is in the file ten years into the past.
    pub fn backdate(&self) {
        crate::fixture::backdate(&rusqlite::Connection::open(&self.path).unwrap());
    }

    /// Every entry, of a file that no engine has open.
    pub fn entries(&self) -> Vec<String> {
        let database = rusqlite::Connection::open(&self.path).unwrap();
        let mut all = database.prepare("SELECT body FROM entries ORDER BY run, position").unwrap();
        all.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    }
}

pub fn on_a_file<T: Test>(test: impl FnOnce(File) -> T + Send + 'static) {
    watchdog(|| {
        let runtime = Runtime::builder().workers(2).build().unwrap();
        runtime.block_on(test(File::new(runtime.handle()))).unwrap();
    });
}

#[track_caller]
pub fn assert_error<T>(result: Result<T, Error>, kind: ErrorKind, phrases: &[&str]) {
    let Err(error) = result else { panic!("there was no error, where {kind:?} was expected") };
    assert_eq!(error.kind(), kind, "{error}");
    for phrase in phrases {
        assert!(error.to_string().contains(phrase), "`{phrase}` is not in: {error}");
    }
}
