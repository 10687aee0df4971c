//! The workflows that a program offers, with their types erased.

use std::collections::BTreeMap;
use std::fmt::{self, Debug};
use std::sync::Arc;

use fibrant::{Effect, IntoEffect};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::driver::{Code, Durable};
use crate::error::{Error, ErrorKind};
use crate::journal::Outcome;
use crate::payload::{self, Json};
use crate::{Workflow, limits};

/// The code of every workflow that an engine may have to run.
///
/// Add them, and then choose where their journals go: [`open`](Self::open) a file, keep them
/// [`in_memory`](Self::in_memory), or with the feature `restate` serve them to a Restate server.
#[derive(Clone)]
pub struct Workflows {
    pub(crate) versions: BTreeMap<&'static str, BTreeMap<u32, Definition>>,
    pub(crate) max_entries: u64,
}

#[derive(Clone)]
pub(crate) struct Definition {
    pub(crate) code: Code,
    #[cfg(feature = "restate")]
    pub(crate) check_input: fn(&Json) -> Result<(), Error>,
}

impl Workflows {
    /// No workflows.
    pub fn new() -> Self {
        Self { versions: BTreeMap::new(), max_entries: limits::MAX_JOURNAL_ENTRIES }
    }

    /// Adds the code of one version of a workflow. `body` is called anew for each replay.
    ///
    /// ```
    /// use fibrant_durable::{Durable, Workflow, Workflows};
    ///
    /// const DOUBLE: Workflow<u32, u32, String> = Workflow::new("double", 1);
    ///
    /// async fn double(durable: Durable, number: u32) -> Result<u32, String> {
    ///     durable.step("multiply", async move { Ok(2 * number) }).await
    /// }
    ///
    /// let workflows = Workflows::new().add(DOUBLE, double);
    /// ```
    ///
    /// # Panics
    /// If that version has been added already, or the name is empty or past its
    /// [limit](crate::limits).
    #[must_use]
    #[track_caller]
    pub fn add<I, O, E, W: IntoEffect<O, E>>(
        mut self,
        workflow: Workflow<I, O, E>,
        body: impl Fn(Durable, I) -> W + Send + Sync + 'static,
    ) -> Self
    where
        I: DeserializeOwned + 'static,
        O: Serialize + DeserializeOwned + Send + 'static,
        E: Serialize + DeserializeOwned + Debug + Send + 'static,
    {
        let (name, version) = (workflow.name(), workflow.version());
        assert!(!name.is_empty(), "a workflow needs a name");
        if let Err(error) = limits::check_name("the workflow name", name) {
            panic!("{error}");
        }
        let body = Arc::new(body);
        let code: Code = Arc::new(move |durable, input: Json| {
            let body = Arc::clone(&body);
            let run = Effect::suspend(move || match payload::decode(&input, "the input") {
                Ok(input) => body(durable, input).into_effect(),
                Err(error) => durable.stop(error),
            });
            // Masked, so that a cancelled run has an outcome too.
            Effect::uninterruptible_mask(|restore| {
                restore.apply(run).exit().map(|exit| Outcome::of(&exit, "the workflow"))
            })
        });
        let definition = Definition {
            code,
            #[cfg(feature = "restate")]
            check_input: |input| payload::decode::<I>(input, "the input").map(drop),
        };
        let earlier = self.versions.entry(name).or_default().insert(version, definition);
        assert!(earlier.is_none(), "version {version} of the workflow `{name}` was added twice");
        self
    }

    pub(crate) fn find(&self, name: &str, version: u32) -> Result<&Definition, Error> {
        self.versions.get(name).and_then(|versions| versions.get(&version)).ok_or_else(|| {
            let message = format!("version {version} of the workflow `{name}` has not been added");
            Error::new(ErrorKind::UnknownWorkflow, message)
        })
    }
}

impl Default for Workflows {
    fn default() -> Self {
        Self::new()
    }
}

impl Debug for Workflows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let versions = self.versions.iter().map(|(name, versions)| (name, versions.keys()));
        f.debug_map().entries(versions).finish()
    }
}
