//! The handle to an engine.

use std::fmt::{self, Debug};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::entry;
use super::info::{RunInfo, StepInfo};
use super::queue::Queue;
use super::run::Run;
use super::transaction::Transaction;
use super::writer::Closed;
use crate::error::{Error, ErrorKind};
use crate::workflows::Workflows;
use crate::{Workflow, limits, payload};

/// Runs workflows inside this program. [`Workflows::open`] and [`Workflows::in_memory`] make one.
///
/// When the last clone and the last [`Run`] are dropped, it [closes](Self::close). That blocks for up to
/// one commit and frees the file, but does not wait for steps. Await `close` before you open the file
/// again, or a masked or blocking step may run beside its next try.
///
/// # Errors
/// Any method fails if the engine is closed, or the database cannot be read or written. One that fails
/// has changed nothing.
///
/// # Cancel safety
/// A method's first poll queues its request, which is then carried out whether or not the future is
/// dropped. Each can safely be asked again.
#[derive(Clone)]
pub struct Engine(Arc<Parts>);

struct Parts {
    queue: Queue,
    workflows: Arc<Workflows>,
    closed: Closed,
    thread: Option<JoinHandle<()>>,
}

impl Engine {
    pub(super) fn new(
        queue: Queue,
        workflows: Arc<Workflows>,
        closed: Closed,
        thread: Option<JoinHandle<()>>,
    ) -> Self {
        Self(Arc::new(Parts { queue, workflows, closed, thread }))
    }

    /// Starts a run, and returns once it is on disk.
    ///
    /// The same id gives the same run, finished or not, in the version that it began under. So a caller
    /// that is not sure whether it has started a run can simply start it again. Inputs are compared as
    /// JSON, in which the order of a `HashMap` does not count but that of a `HashSet` does.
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
        let workflow = (workflow.name(), workflow.version());
        self.0.workflows.find(workflow.0, workflow.1)?;
        limits::check_name("the id", id)?;
        if id.is_empty() {
            return Err(Error::new(ErrorKind::InvalidArgument, "the id of a run cannot be empty"));
        }
        let json = payload::encode_checked(&input, format_args!("the input of run `{id}`"))?;
        let key =
            self.ask_about(id, move |database, id| database.start(id, workflow, &json)).await?;
        Ok(Run::new(self.clone(), key, id))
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
        let name = workflow.name();
        let key = self.ask_about(id, move |database, id| {
            database.find(id)?.map(|run| run.check_workflow(name).map(|()| run.key)).transpose()
        });
        Ok(key.await?.map(|key| Run::new(self.clone(), key, id)))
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
        self.0.queue.ask(|database| database.describe("true", [])).await
    }

    /// Describes the run with that id, if there is one.
    pub async fn info(&self, id: &str) -> Result<Option<RunInfo>, Error> {
        self.ask_about(id, |database, id| Ok(database.describe("run.id = ?1", [id])?.pop())).await
    }

    /// Lists the steps and calls of a run, in the order that it asked for them.
    ///
    /// # Errors
    /// If there is no such run, or its journal is damaged.
    pub async fn steps(&self, id: &str) -> Result<Vec<StepInfo>, Error> {
        let rows =
            self.ask_about(id, |database, id| database.rows(database.by_id(id)?.key)).await?;
        entry::list_steps(rows).map_err(|error| error.within(format_args!("run `{id}`")))
    }

    /// Tries a [stopped](crate::RunState::Stopped) run again, and any stopped run that it has called. Use
    /// it once the cause has gone, such as a full disk. It does nothing to other runs. A run goes on only once
    /// the steps that it had in flight have ended.
    ///
    /// # Errors
    /// If there is no such run.
    pub async fn resume(&self, id: &str) -> Result<(), Error> {
        self.ask_about(id, |database, id| database.resume(id)).await
    }

    /// Ends a run and all that it has called, *without* compensation. It is the way out for a stopped
    /// run that no code will fit. Their results are defects, and a finished run is left as it is.
    ///
    /// # Errors
    /// If there is no such run.
    pub async fn kill(&self, id: &str) -> Result<(), Error> {
        self.ask_about(id, |database, id| database.kill(id)).await
    }

    /// Deletes a finished run and all that it has called. Its id can then start a new run.
    ///
    /// # Errors
    /// If there is no such run, or it has not finished.
    pub async fn delete(&self, id: &str) -> Result<(), Error> {
        self.ask_about(id, |database, id| database.delete(id)).await
    }

    /// Deletes the runs that finished at least `age` ago, and says how many there were.
    pub async fn delete_finished(&self, age: Duration) -> Result<usize, Error> {
        let age = age.as_millis().try_into().unwrap_or(u64::MAX);
        self.0.queue.ask(move |database| database.delete_finished(age)).await
    }

    /// Closes the engine for all its clones, and waits until the file is free and every step has ended.
    ///
    /// This is not a cancel. Running steps are interrupted, nothing is compensated, and the runs go on
    /// when the file is next opened.
    ///
    /// # Cancel safety
    /// Once the future has been polled, the engine closes whether or not it is dropped.
    pub async fn close(&self) {
        self.0.queue.close();
        for fiber in self.0.closed.wait().await.iter().flat_map(|fibers| fibers.iter()) {
            fiber.ended().await;
        }
    }

    pub(super) async fn ask<T: Send + 'static>(
        &self,
        id: &str,
        work: impl Fn(&mut Transaction<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.0.queue.ask(work).await.map_err(|error| error.within(format_args!("run `{id}`")))
    }

    async fn ask_about<T: Send + 'static>(
        &self,
        id: &str,
        work: impl Fn(&mut Transaction<'_>, &str) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let owned = id.to_owned();
        self.ask(id, move |database| work(database, &owned)).await
    }
}

impl Drop for Parts {
    fn drop(&mut self) {
        self.queue.close();
        // The writer drops this itself if a waker that it wakes owns the last handle.
        let other = self.thread.take().filter(|it| it.thread().id() != thread::current().id());
        // A panic there has been printed, and has closed the engine.
        _ = other.map(JoinHandle::join);
    }
}

impl Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").field("workflows", &self.0.workflows).finish_non_exhaustive()
    }
}
