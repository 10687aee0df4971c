//! The handle to one run.

use std::fmt::{self, Debug};
use std::marker::PhantomData;

use fibrant::Exit;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::access::Access;
use super::transaction::{Key, Request};
use crate::error::Error;
use crate::{Workflow, limits, payload};

/// One run of a workflow. Dropping the handle does nothing to the run, but it keeps its engine or its
/// client open.
pub struct Run<O, E> {
    access: Access,
    key: Key,
    id: String,
    types: PhantomData<fn() -> Exit<O, E>>,
}

impl<O, E> Run<O, E> {
    fn new(access: &Access, key: Key, id: &str) -> Self {
        Self { access: access.clone(), key, id: id.to_owned(), types: PhantomData }
    }

    pub(super) async fn start<I: Serialize + DeserializeOwned>(
        access: &Access,
        workflow: Workflow<I, O, E>,
        id: &str,
        input: I,
    ) -> Result<Self, Error> {
        let input = payload::encode_checked(&input, format_args!("the input of run `{id}`"))?;
        let workflow = (workflow.name(), Some(workflow.version()));
        let key = access
            .start(id, workflow, (input, true), |a, b| payload::is_same_as::<I>(a, b))
            .await?;
        Ok(Self::new(access, key, id))
    }

    pub(super) async fn get(
        access: &Access,
        workflow: &'static str,
        id: &str,
    ) -> Result<Option<Self>, Error> {
        Ok(access.find(workflow, id).await?.map(|key| Self::new(access, key, id)))
    }

    /// The id that the run was started with.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Waits until the run has finished, and gives its exit. That of a cancelled run is an
    /// interruption. It can be asked for any number of times, until the run is deleted.
    ///
    /// # Errors
    /// Why the run, or one that it has called, is [stopped](crate::RunState::Stopped). Also if the
    /// result no longer decodes, the run has been deleted, or the engine closes first.
    ///
    /// # Cancel safety
    /// Dropping the future does nothing to the run.
    pub async fn result(&self) -> Result<Exit<O, E>, Error>
    where
        O: DeserializeOwned,
        E: DeserializeOwned,
    {
        let outcome = self.access.outcome(&self.id, self.key).await?;
        outcome.to_exit(format_args!("run `{}`", self.id))
    }

    /// Sends `value` to the run's [`signal`](crate::Durable::signal) of that name, and returns once it
    /// is on disk and the run has it. It is kept until the workflow asks for it.
    ///
    /// A signal that crosses the end of its run is never lost in silence. Either it is there for the
    /// run's last wait, or this fails with [`Finished`](crate::ErrorKind::Finished).
    ///
    /// # Errors
    /// If the run has finished, something is past its [limit](crate::limits), or the write fails.
    ///
    /// # Cancel safety
    /// Once the future has been polled, the signal is sent whether or not it is dropped.
    pub async fn signal(&self, name: &str, value: impl Serialize) -> Result<(), Error> {
        limits::check_name("the signal name", name)?;
        let value = payload::encode(&value, format_args!("signal `{name}`"))?;
        let signal = Request::Signal { run: self.key, name: name.to_owned(), value };
        self.access.request(&self.id, signal).await.map(drop)
    }

    /// Interrupts the workflow, and returns once that request is on disk. Masks hold, and finalizers
    /// run: wait for them with [`result`](Self::result).
    ///
    /// A queued run finishes at once, and one that its step has stopped is resumed. It does nothing to a
    /// run that has finished or been cancelled already.
    ///
    /// # Errors
    /// If the write fails, the run has been deleted, or the engine is closed.
    ///
    /// # Cancel safety
    /// Once the future has been polled, the run is cancelled whether or not it is dropped.
    pub async fn cancel(&self) -> Result<(), Error> {
        self.access.request(&self.id, Request::Cancel { run: self.key }).await.map(drop)
    }
}

impl<O, E> Clone for Run<O, E> {
    fn clone(&self) -> Self {
        Self::new(&self.access, self.key, &self.id)
    }
}

impl<O, E> Debug for Run<O, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Run").field("id", &self.id).finish_non_exhaustive()
    }
}
