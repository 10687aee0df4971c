//! Making an engine.

use std::path::Path;
use std::sync::Arc;

use fibrant::{Effect, Handle};

use super::access::WriterHandle;
use super::clock::Clock;
use super::database::Database;
use super::engine::Engine;
use super::queue::Queue;
use super::transaction::{Key, real_chance};
use super::writer::{Closed, Setting, Writer};
use crate::error::{Error, ErrorKind};
use crate::journal;
use crate::workflows::Workflows;

impl Workflows {
    /// Opens or creates one SQLite file, and resumes its unfinished runs on `runtime`.
    ///
    /// It blocks while it checks the whole file, and migrates one that an earlier release wrote. After
    /// that, a thread of the engine's own does all the writing. A run that cannot be resumed is [stopped](crate::RunState::Stopped), and the others go on.
    ///
    /// # Errors
    /// If the file has another owner, is damaged, is not a database of workflows, is of a newer format,
    /// or cannot be opened. It is then left as it was.
    pub fn open(self, path: impl AsRef<Path>, runtime: Handle) -> Result<Engine, Error> {
        let path = path.as_ref();
        let engine = Database::own(path).and_then(|database| self.on_thread(database, runtime));
        engine.map_err(|error| error.within(format_args!("cannot open `{}`", path.display())))
    }

    pub(super) fn on_thread(self, database: Database, runtime: Handle) -> Result<Engine, Error> {
        let (clock, runtime) = (Clock::System, Some(runtime));
        let setting = Setting { database, clock, chance: real_chance(), runtime };
        let (workflows, queue, closed) = (Arc::new(self), Queue::default(), Closed::new());
        let parts = (Arc::clone(&workflows), queue.clone(), closed.clone());
        let (opened, has_opened) = std::sync::mpsc::channel();
        // All on that thread, as the caller's may have a virtual clock.
        let write = move || {
            let mut writer = Writer::new(setting, parts.0, parts.1, parts.2);
            let result = writer.resume_all();
            if opened.send(result.clone()).is_ok() && result.is_ok() {
                writer.run_blocking();
            }
        };
        let thread = std::thread::Builder::new().name("fibrant-durable".to_owned()).spawn(write);
        let thread = thread.map_err(|error| Error::new(ErrorKind::Io, error))?;
        let engine = Engine::new(WriterHandle::new(queue, closed, Some(thread)), workflows);
        has_opened.recv().unwrap_or_else(|_| Err(Error::closed())).map(|()| engine)
    }

    /// An engine that keeps its journals in memory, for tests.
    ///
    /// It uses the runtime and the clock of the fiber that calls this. On a
    /// [`TestRuntime`](fibrant::testing::TestRuntime) time is virtual, and each test goes the same way
    /// every time. Its fibers are daemons, which that runtime reports unless you
    /// [`close`](Engine::close) the engine.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::testing::TestRuntime;
    /// use fibrant_durable::{Workflow, Workflows};
    ///
    /// const REMIND: Workflow<u64, bool, String> = Workflow::new("remind", 1);
    ///
    /// let workflows = Workflows::new().add(REMIND, |durable, days| {
    ///     let limit = Duration::from_secs(days * 24 * 3600);
    ///     durable.signal::<(), _>("paid").timeout(limit).map(|paid| paid.is_some())
    /// });
    /// let exit = TestRuntime::new(0).block_on(async {
    ///     let engine = workflows.in_memory();
    ///     let exit = engine.start(REMIND, "invoice-1", 30).await?.result().await;
    ///     engine.close().await;
    ///     exit
    /// });
    /// assert_eq!(exit, Ok(Ok(false)));
    /// ```
    ///
    /// # Panics
    /// If SQLite cannot get the memory for an empty database.
    pub fn in_memory(self) -> Engine {
        let (engine, mut writer) = memory_parts(self, 0);
        let write = Effect::infallible(async move {
            while let Some(jobs) = writer.next_jobs().await {
                writer.commit(jobs);
            }
        });
        drop(fibrant::spawn(write.named("durable writer")));
        engine
    }
}

/// An engine in memory, whose writer the caller must run in a fiber.
pub(crate) fn memory_parts(workflows: Workflows, seed: u64) -> (Engine, Writer) {
    let database = Database::in_memory().expect("SQLite could not make a database in memory");
    let chance = Box::new(move |key: Key, index| {
        journal::hash(&[&[index], &key.to_le_bytes(), &seed.to_le_bytes()])
    });
    let setting = Setting { database, clock: Clock::of_runtime(), chance, runtime: None };
    let (workflows, queue, closed) = (Arc::new(workflows), Queue::default(), Closed::new());
    let writer = Writer::new(setting, Arc::clone(&workflows), queue.clone(), closed.clone());
    (Engine::new(WriterHandle::new(queue, closed, None), workflows), writer)
}
