//! The handle to an engine.

use std::fmt::{self, Debug};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::access::{Access, WriterHandle};
use super::run::Run;
use super::timeline;
use super::transaction::Request;
use crate::Workflow;
use crate::error::Error;
use crate::info::{RunFilter, RunInfo, StepInfo};
use crate::workflows::Workflows;

/// Runs workflows inside this program. [`Workflows::open`] and [`Workflows::in_memory`] make one.
///
/// When the last clone and the last [`Run`] are dropped, it closes. That blocks for up to one commit and
/// frees the file, but does not wait for steps. Await [`drain`](Self::drain) or [`close`](Self::close)
/// before you open the file again, or a masked or blocking step may run beside its next try.
///
/// # Errors
/// Any method fails if the engine is closed, or the database cannot be read or written. One that fails
/// has changed nothing, unless its error says that this is unknown. A deletion may have deleted some of
/// its runs, each of them whole.
///
/// # Cancel safety
/// A method's first poll queues its request, which is then carried out whether or not the future is
/// dropped. Each can safely be asked again.
#[derive(Clone)]
pub struct Engine {
    pub(super) writer: Arc<WriterHandle>,
    workflows: Arc<Workflows>,
}

impl Engine {
    pub(super) fn new(writer: WriterHandle, workflows: Arc<Workflows>) -> Self {
        Self { writer: Arc::new(writer), workflows }
    }

    /// The entries of all journals together.
    pub(crate) async fn count_entries(&self) -> Result<u64, Error> {
        self.writer.ask(|transaction| transaction.count_entries()).await
    }

    fn access(&self) -> Access {
        Access::Writer(Arc::clone(&self.writer))
    }

    /// Starts a run, and returns once it is on disk.
    ///
    /// The same id gives the same run, finished or not, in the version that it began under. So a caller
    /// that is not sure whether it has started a run can simply start it again. Both inputs are read as
    /// an `I` and compared as JSON, in which the order of a `HashMap` does not count but that of a
    /// `HashSet` does.
    ///
    /// # Errors
    /// If the id was used for another workflow or with other input, the workflow has not been added, or
    /// the id or the input is unfit.
    ///
    /// # Cancel safety
    /// Once the future has been polled, the run is started whether or not it is dropped.
    pub async fn start<I, O, E>(
        &self,
        workflow: Workflow<I, O, E>,
        id: &str,
        input: I,
    ) -> Result<Run<O, E>, Error>
    where
        I: Serialize + DeserializeOwned,
    {
        self.workflows.find(workflow.name(), workflow.version())?;
        Run::start(&self.access(), workflow, id, input).await
    }

    /// The run with that id, if there is one. It may be of any version of `workflow`.
    ///
    /// # Errors
    /// If it is a run of another workflow.
    pub async fn get<I, O, E>(
        &self,
        workflow: Workflow<I, O, E>,
        id: &str,
    ) -> Result<Option<Run<O, E>>, Error> {
        Run::get(&self.access(), workflow.name(), id).await
    }

    /// Lists every run, oldest first.
    ///
    /// ```
    /// # use fibrant_durable::{Engine, Error, RunState};
    /// async fn show_stopped(engine: &Engine) -> Result<(), Error> {
    ///     for run in engine.runs().await? {
    ///         if let Some(error) = run.error {
    ///             println!("{error}, after {} steps", engine.steps(&run.id).await?.len());
    ///         }
    ///     }
    ///     Ok(())
    /// }
    /// ```
    pub async fn runs(&self) -> Result<Vec<RunInfo>, Error> {
        self.access().read(|transaction| transaction.list(&RunFilter::new())).await
    }

    /// Describes the run with that id, if there is one.
    pub async fn info(&self, id: &str) -> Result<Option<RunInfo>, Error> {
        self.access().info(id).await
    }

    /// Lists the steps and calls of a run, in the order that it asked for them.
    ///
    /// # Errors
    /// If there is no such run, or its journal is damaged.
    pub async fn steps(&self, id: &str) -> Result<Vec<StepInfo>, Error> {
        self.access().timeline(id).await.map(timeline::steps)
    }

    /// Tries a [stopped](crate::RunState::Stopped) run again, and any stopped run that it has called. Use
    /// it once the cause has gone, such as a service that made a step panic. It does nothing to other runs.
    ///
    /// # Errors
    /// If there is no such run.
    pub async fn resume(&self, id: &str) -> Result<(), Error> {
        self.access().order(id, Request::Resume).await
    }

    /// Sets aside the signal that has stopped the run because it does not decode, and resumes the run.
    /// The wait goes on, and takes the next signal of that name.
    ///
    /// # Errors
    /// If there is no such run, or [no signal](RunInfo::can_skip_signal) has stopped it.
    pub async fn skip_signal(&self, id: &str) -> Result<(), Error> {
        self.access().order(id, Request::SkipSignal).await
    }

    /// Ends a run and all that it has called, *without* compensation. It is the way out for a stopped
    /// run that no code will fit. Their results are defects, and a finished run is left as it is.
    ///
    /// # Errors
    /// If there is no such run.
    pub async fn kill(&self, id: &str) -> Result<(), Error> {
        self.access().order(id, Request::Kill).await
    }

    /// Deletes a finished run and all that it has called. Its id can then start a new run.
    ///
    /// # Errors
    /// If there is no such run, or it has not finished.
    pub async fn delete(&self, id: &str) -> Result<(), Error> {
        self.access().delete_run(id).await
    }

    /// Deletes the runs that finished at least `age` ago, and says how many there were.
    ///
    /// It works a little at a time, so other runs go on meanwhile. It gives the space back to the system,
    /// and works on a disk that is full.
    pub async fn delete_finished(&self, age: Duration) -> Result<usize, Error> {
        self.access().delete_finished(age).await
    }

    /// Copies the database to the new file `to`, as it is at one moment. Runs go on meanwhile.
    ///
    /// The copy is one file, which has its name only once it is whole and on disk. To restore it, open it.
    ///
    /// # Errors
    /// If `to` exists, or cannot be written.
    ///
    /// # Cancel safety
    /// If the future is dropped, the copy is made whole or not at all.
    pub async fn backup(&self, to: impl AsRef<Path>) -> Result<(), Error> {
        let to = to.as_ref().to_owned();
        self.access().backup(&to).await
    }

    /// Lets the running steps end, for up to `grace`, and then [closes](Self::close) the engine.
    ///
    /// No step begins meanwhile, and it returns as soon as none is running. Requests are still taken, but a
    /// run that is started now stays [queued](crate::RunState::Queued) until the file is next opened.
    ///
    /// ```
    /// # use std::time::Duration;
    /// async fn shut_down(engine: fibrant_durable::Engine, runtime: fibrant::Runtime) {
    ///     // First, as a step that ends during the shutdown of its runtime is not journaled.
    ///     engine.drain(Duration::from_secs(20)).await;
    ///     drop(runtime);
    /// }
    /// ```
    ///
    /// # Cancel safety
    /// Once the future has been polled, the engine drains and closes whether or not it is dropped.
    pub async fn drain(&self, grace: Duration) {
        self.writer.drain(grace).await;
    }

    /// Closes the engine for all its clones, and waits until the file is free and every step has ended.
    ///
    /// This is not a cancel. Running steps are interrupted, nothing is compensated, and the runs go on
    /// when the file is next opened. A value that a step still gives, as a masked one does, is journaled.
    ///
    /// # Cancel safety
    /// Once the future has been polled, the engine closes whether or not it is dropped.
    pub async fn close(&self) {
        self.drain(Duration::ZERO).await;
    }
}

impl Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").field("workflows", &self.workflows).finish_non_exhaustive()
    }
}
