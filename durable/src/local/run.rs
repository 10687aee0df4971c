//! The handle to one run.

use std::fmt::{self, Debug};
use std::marker::PhantomData;

use fibrant::{Exit, channel};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::engine::Engine;
use super::transaction::Key;
use crate::error::Error;
use crate::{limits, payload};

/// One run of a workflow. Dropping the handle does nothing to the run, but it keeps the engine open.
pub struct Run<O, E> {
    engine: Engine,
    key: Key,
    id: String,
    types: PhantomData<fn() -> Exit<O, E>>,
}

impl<O, E> Run<O, E> {
    pub(super) fn new(engine: Engine, key: Key, id: &str) -> Self {
        Self { engine, key, id: id.to_owned(), types: PhantomData }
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
        let (key, (watcher, ended)) = (self.key, channel::bounded(1));
        let known =
            self.engine.ask(&self.id, move |database| database.watch(key, &watcher)).await?;
        let outcome = match known {
            Some(outcome) => outcome,
            None => ended.recv().await.ok_or_else(Error::closed)??,
        };
        outcome.to_exit(format_args!("run `{}`", self.id))
    }

    /// Sends `value` to the run's [`signal`](crate::Durable::signal) of that name, and returns once it
    /// is on disk. It is kept until the workflow asks for it.
    ///
    /// # Errors
    /// If the run has finished, something is past its [limit](crate::limits), or the write fails.
    ///
    /// # Cancel safety
    /// Once the future has been polled, the signal is sent whether or not it is dropped.
    pub async fn signal(&self, name: &str, value: impl Serialize) -> Result<(), Error> {
        limits::check_name("the signal name", name)?;
        let value = payload::encode(&value, format_args!("signal `{name}`"))?;
        let (key, name) = (self.key, name.to_owned());
        self.engine.ask(&self.id, move |database| database.signal(key, &name, &value)).await
    }

    /// Interrupts the workflow, and returns once that request is on disk. Masks hold, and finalizers
    /// run: wait for them with [`result`](Self::result).
    ///
    /// It does nothing to a run that has finished or been cancelled already.
    ///
    /// # Errors
    /// If the write fails, the run has been deleted, or the engine is closed.
    ///
    /// # Cancel safety
    /// Once the future has been polled, the run is cancelled whether or not it is dropped.
    pub async fn cancel(&self) -> Result<(), Error> {
        let key = self.key;
        self.engine.ask(&self.id, move |database| database.cancel(key)).await
    }
}

impl<O, E> Clone for Run<O, E> {
    fn clone(&self) -> Self {
        Self::new(self.engine.clone(), self.key, &self.id)
    }
}

impl<O, E> Debug for Run<O, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Run").field("id", &self.id).finish_non_exhaustive()
    }
}
