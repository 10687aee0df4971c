//! The workflows that a program offers, with their types erased.

use std::collections::BTreeMap;
use std::fmt::{self, Debug};
use std::sync::Arc;

use fibrant::{Effect, IntoEffect};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::driver::{Code, Durable};
use crate::error::{Error, ErrorKind};
use crate::info::RunInfo;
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
    pub(crate) max_steps: Option<usize>,
    pub(crate) max_runs: BTreeMap<&'static str, usize>,
    pub(crate) on_stopped: Option<Arc<OnStopped>>,
}

type OnStopped = dyn Fn(&RunInfo) + Send + Sync;

#[derive(Clone)]
pub(crate) struct Definition {
    pub(crate) code: Code,
    pub(crate) check_input: fn(&Json) -> Result<(), Error>,
}

impl Workflows {
    /// No workflows.
    pub fn new() -> Self {
        Self {
            versions: BTreeMap::new(),
            max_entries: limits::MAX_JOURNAL_ENTRIES,
            max_steps: None,
            max_runs: BTreeMap::new(),
            on_stopped: None,
        }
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
            let (body, ending) = (Arc::clone(&body), durable.clone());
            let run = Effect::suspend(move || match payload::decode(&input, "the input") {
                Ok(input) => body(durable, input).into_effect(),
                Err(error) => durable.stop(error),
            });
            // Masked, so that a cancelled run has an outcome too.
            Effect::uninterruptible_mask(|restore| {
                restore.apply(run).exit().map(move |exit| ending.outcome(&exit))
            })
        });
        let definition = Definition {
            code,
            check_input: |input| payload::decode::<I>(input, "the input").map(drop),
        };
        let earlier = self.versions.entry(name).or_default().insert(version, definition);
        assert!(earlier.is_none(), "version {version} of the workflow `{name}` was added twice");
        self
    }

    /// Calls `f` each time that a run is [stopped](crate::RunState::Stopped), in place of the line that
    /// is logged by default. [`RunInfo::error`] has the cause. Restate does not use this setting.
    ///
    /// The engine writes nothing while `f` runs, so hand slow work to a task. For the same reason, a
    /// call of the engine that `f` waits for fails at once, and `close` and `drain` do not wait.
    ///
    /// ```
    /// let (alerts, pager) = std::sync::mpsc::channel();
    /// let workflows = fibrant_durable::Workflows::new()
    ///     .on_stopped(move |run| _ = alerts.send(run.clone()));
    /// ```
    #[must_use]
    pub fn on_stopped(self, f: impl Fn(&RunInfo) + Send + Sync + 'static) -> Self {
        Self { on_stopped: Some(Arc::new(f)), ..self }
    }

    /// Lets at most `limit` steps run at once, of all runs together. The others wait, and runs take
    /// turns in the order in which they began to wait. Restate does not use this setting.
    ///
    /// A timeout around a step covers that wait, and one inside the step does not. A step that is
    /// interrupted while it waits is never run.
    ///
    /// # Panics
    /// If `limit` is zero.
    #[must_use]
    #[track_caller]
    pub fn max_steps(self, limit: usize) -> Self {
        assert!(limit > 0, "`max_steps` must be at least 1, or no step could ever run");
        Self { max_steps: Some(limit), ..self }
    }

    /// Lets at most `limit` runs of `workflow` be begun and unfinished, of all its versions together. The
    /// others are [queued](crate::RunState::Queued), and begin in the order of their starts, also after
    /// a restart. Restate does not use this setting.
    ///
    /// A called run goes past the limit where waiting could deadlock: if limited workflows call
    /// themselves, or each other in a circle.
    ///
    /// ```
    /// use fibrant::Effect;
    /// use fibrant_durable::{Workflow, Workflows};
    ///
    /// const EXPORT: Workflow<u32, (), String> = Workflow::new("export", 1);
    ///
    /// let workflows = Workflows::new().add(EXPORT, |_, _| Effect::succeed(())).max_runs(EXPORT, 4);
    /// ```
    ///
    /// # Panics
    /// If `limit` is zero.
    #[must_use]
    #[track_caller]
    pub fn max_runs<I, O, E>(mut self, workflow: Workflow<I, O, E>, limit: usize) -> Self {
        assert!(limit > 0, "`max_runs` must be at least 1, or no run could ever begin");
        self.max_runs.insert(workflow.name(), limit);
        self
    }

    pub(crate) fn highest_version(&self, name: &str) -> Option<u32> {
        self.versions.get(name)?.keys().next_back().copied()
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
