//! The handle to a file that another process may own.

use std::fmt::{self, Debug};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::access::Access;
use super::run::Run;
use super::timeline;
use super::transaction::{Key, Request};
use super::visitor::Visitor;
use crate::error::Error;
use crate::info::{Activity, RunFilter, RunInfo, StepInfo};
use crate::{Workflow, limits, payload};

/// Reads and steers the runs in a file, while an [`Engine`](crate::Engine) in any process of this machine
/// owns that file, or none does. It runs no workflow, and needs no network.
///
/// The owner carries out a request within 100 ms. With no owner, the request is written to the file, and
/// the runs act on it when an engine next opens that. The futures work on any executor.
///
/// ```
/// use fibrant_durable::{Client, Workflow, Workflows};
///
/// const GREET: Workflow<(), String, String> = Workflow::new("greet", 1);
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("runs.db");
/// let runtime = fibrant::Runtime::new()?;
/// let workflows = Workflows::new().add(GREET, |durable, ()| durable.signal("name"));
/// let _engine = workflows.open(&path, runtime.handle())?;
///
/// // As a rule, in another program.
/// let client = Client::open(&path)?;
/// let exit = runtime.block_on(async move {
///     let run = client.start(GREET, "greeting-1", ()).await?;
///     run.signal("name", "Ada").await?;
///     run.result().await
/// })?;
/// assert_eq!(exit, Ok("Ada".to_owned()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// Any method fails if the database cannot be read or written. A request is withdrawn, with the error
/// [`Locked`](crate::ErrorKind::Locked), if the owner has not answered in ten seconds. A file of format 1
/// can only be read, until an engine has migrated it.
///
/// # Cancel safety
/// A request whose future is dropped is carried out whole or not at all.
#[derive(Clone)]
pub struct Client {
    access: Access,
    path: PathBuf,
}

impl Client {
    /// Opens a file that an engine has made. It blocks while it checks the whole file.
    ///
    /// # Errors
    /// If the file does not exist, is damaged, is not a database of workflows, is of a newer format, or
    /// cannot be opened. It is then neither created nor changed.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref().to_owned();
        let visitor = Visitor::open(&path)
            .map_err(|error| error.within(format_args!("cannot open `{}`", path.display())))?;
        Ok(Self { access: Access::Visitor(Arc::new(visitor)), path })
    }

    /// Whether an engine has the file open now.
    pub async fn has_owner(&self) -> Result<bool, Error> {
        self.access.read(|transaction| transaction.database.has_owner()).await
    }

    /// As [`Engine::start`](crate::Engine::start). Only an owner can tell that the workflow has not been
    /// added. With none, the run is [queued](crate::RunState::Queued).
    pub async fn start<I, O, E>(
        &self,
        workflow: Workflow<I, O, E>,
        id: &str,
        input: I,
    ) -> Result<Run<O, E>, Error>
    where
        I: Serialize + DeserializeOwned,
    {
        Run::start(&self.access, workflow, id, input).await
    }

    /// Starts a run by the name of its workflow, for a program that does not know its types. With no
    /// `version`, it takes the highest that the owner has added, or that the last owner had.
    ///
    /// # Errors
    /// As [`start`](Self::start), but an earlier input is compared as plain JSON. Also if `input` is not
    /// JSON, or the owner cannot decode it.
    pub async fn start_json(
        &self,
        workflow: &str,
        version: Option<u32>,
        id: &str,
        input: &str,
    ) -> Result<(), Error> {
        limits::check_name("the workflow name", workflow)?;
        let input = payload::parse(input, format_args!("the input of run `{id}`"))?;
        let start = self
            .access
            .start(id, (workflow, version), (input, false), |a, b| payload::is_same(a, b));
        start.await.map(drop)
    }

    /// As [`Engine::get`](crate::Engine::get).
    pub async fn get<I, O, E>(
        &self,
        workflow: Workflow<I, O, E>,
        id: &str,
    ) -> Result<Option<Run<O, E>>, Error> {
        Run::get(&self.access, workflow.name(), id).await
    }

    /// Lists every run, oldest first.
    pub async fn runs(&self) -> Result<Vec<RunInfo>, Error> {
        self.list(&RunFilter::new()).await
    }

    /// Lists the runs that `filter` lets through.
    ///
    /// # Errors
    /// If the run that they should come [after](RunFilter::after) does not exist.
    pub async fn list(&self, filter: &RunFilter) -> Result<Vec<RunInfo>, Error> {
        let filter = filter.clone();
        self.access.read(move |transaction| transaction.list(&filter)).await
    }

    /// Describes the run with that id, if there is one.
    pub async fn info(&self, id: &str) -> Result<Option<RunInfo>, Error> {
        self.access.info(id).await
    }

    /// As [`Engine::steps`](crate::Engine::steps).
    pub async fn steps(&self, id: &str) -> Result<Vec<StepInfo>, Error> {
        self.timeline(id).await.map(timeline::steps)
    }

    /// Lists all that a run did and that happened to it, in the order of its journal. A wait for a signal
    /// is not journaled, so it shows only as the timer of its timeout.
    ///
    /// # Errors
    /// If there is no such run, or its journal is damaged.
    pub async fn timeline(&self, id: &str) -> Result<Vec<Activity>, Error> {
        self.access.timeline(id).await
    }

    /// As [`Run::signal`], by the id of the run and with the value as JSON.
    ///
    /// # Errors
    /// Also if there is no such run, or `value` is not JSON.
    pub async fn signal_json(&self, id: &str, name: &str, value: &str) -> Result<(), Error> {
        limits::check_name("the signal name", name)?;
        let value = payload::parse(value, format_args!("signal `{name}`"))?;
        let signal = Request::Signal { run: self.key_of(id).await?, name: name.to_owned(), value };
        self.access.request(id, signal).await.map(drop)
    }

    /// As [`Run::cancel`], by the id of the run.
    ///
    /// # Errors
    /// Also if there is no such run.
    pub async fn cancel(&self, id: &str) -> Result<(), Error> {
        self.access.request(id, Request::Cancel { run: self.key_of(id).await? }).await.map(drop)
    }

    /// As [`Engine::resume`](crate::Engine::resume).
    pub async fn resume(&self, id: &str) -> Result<(), Error> {
        self.access.order(id, Request::Resume).await
    }

    /// As [`Engine::skip_signal`](crate::Engine::skip_signal).
    pub async fn skip_signal(&self, id: &str) -> Result<(), Error> {
        self.access.order(id, Request::SkipSignal).await
    }

    /// As [`Engine::kill`](crate::Engine::kill).
    pub async fn kill(&self, id: &str) -> Result<(), Error> {
        self.access.order(id, Request::Kill).await
    }

    /// As [`Engine::delete`](crate::Engine::delete).
    pub async fn delete(&self, id: &str) -> Result<(), Error> {
        self.access.delete_run(id).await
    }

    /// As [`Engine::delete_finished`](crate::Engine::delete_finished).
    pub async fn delete_finished(&self, age: Duration) -> Result<usize, Error> {
        self.access.delete_finished(age).await
    }

    /// As [`Engine::backup`](crate::Engine::backup).
    pub async fn backup(&self, to: impl AsRef<Path>) -> Result<(), Error> {
        let to = to.as_ref().to_owned();
        self.access.backup(&to).await
    }

    async fn key_of(&self, id: &str) -> Result<Key, Error> {
        self.access.read_about(id, |transaction, id| Ok(transaction.by_id(id)?.key)).await
    }
}

impl Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("path", &self.path).finish_non_exhaustive()
    }
}
