//! The fiber of one attempt, as the writer sees it.

use std::sync::Arc;

use fibrant::sync::Semaphore;
use fibrant::{Effect, Exit, FiberHandle, Handle};

use super::spinning::Polls;
use crate::driver;
use crate::error::{Error, ErrorKind};
use crate::local::clock::Clock;
use crate::local::mailbox::{Mailbox, Phase};
use crate::local::queue::{AttemptId, Queue, Work};
use crate::local::replay::{Link, Replay};
use crate::local::starts::{Caution, Permits, Starts};
use crate::local::transaction::{Header, Launch, Write};
use crate::trace;
use crate::workflows::Workflows;

/// What all the attempts of an engine are made from.
pub(super) struct Launcher {
    pub(super) workflows: Arc<Workflows>,
    pub(super) queue: Queue,
    pub(super) clock: Clock,
    /// `None` for the runtime that the writer is a fiber of.
    pub(super) runtime: Option<Handle>,
    /// For `max_steps`.
    pub(super) steps: Option<Semaphore>,
    pub(super) polls: Polls,
}

pub(super) struct Attempt {
    pub(super) mailbox: Mailbox,
    pub(super) fiber: FiberHandle,
}

impl Launcher {
    pub(super) fn launch(
        &self,
        id: AttemptId,
        run: &Header,
        launch: Launch,
        caution: Caution,
        phase: Phase,
    ) -> Attempt {
        let (mailbox, workflows) = (Mailbox::default(), Arc::clone(&self.workflows));
        mailbox.set_acted(launch.acted);
        mailbox.set_phase(phase);
        let code = workflows.find(&run.workflow, run.version).map(|found| Arc::clone(&found.code));
        let (max_entries, polls) = (workflows.max_entries, self.polls.clone());
        let limit = self.steps.clone().map(|steps| (steps, Permits::default()));
        let report = Report {
            id,
            queue: self.queue.clone(),
            mailbox: mailbox.clone(),
            error: Some(Error::closed()),
            _permits: limit.as_ref().map(|(_, permits)| Arc::clone(permits)),
        };
        let (queue, clock) = (self.queue.clone(), self.clock);
        let link = Link { id, queue, mailbox: mailbox.clone(), clock, workflows };
        let attempt = trace::in_run(&run.workflow, run.version, &run.id, async move {
            let (code, starts) = (code?, Starts::new(caution, limit));
            let (mut journal, start) = Replay::new(link, launch, starts)?;
            let attempt = driver::attempt(&mut journal, &code, start, max_entries);
            polls.watch(id.run, attempt).await.map_err(|error| journal.qualify(error))
        });
        // Scoped, so that an attempt ends only once its steps have. The error is a value, or one that
        // meets an interruption would be logged as unobserved.
        let attempt = Effect::scoped(|_| futures_util::FutureExt::map(attempt, Ok));
        let attempt = attempt.exit().map(|exit| report.send(exit)).named("durable run");
        let fiber = match &self.runtime {
            Some(runtime) => runtime.spawn(attempt),
            None => fibrant::spawn(attempt),
        };
        Attempt { mailbox, fiber: fiber.handle() }
    }
}

/// Tells the writer why an attempt ended early. It does so in `drop`, as a runtime that is shutting down
/// may never run the attempt, and those who wait for the run must not hang.
struct Report {
    id: AttemptId,
    queue: Queue,
    mailbox: Mailbox,
    error: Option<Error>,
    _permits: Option<Permits>,
}

impl Report {
    fn send(mut self, exit: Exit<Result<(), Error>>) {
        self.error = match exit {
            Ok(result) => result.err(),
            Err(cause) if cause.is_interrupted_only() => Some(Error::closed()),
            Err(cause) => Some(Error::new(ErrorKind::Defect, cause)),
        };
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        if let Some(error) = self.error.take() {
            self.queue.push(Work::Write(self.id, vec![Write::Stop(error, self.mailbox.acted())]));
            self.mailbox.settle_signals(true);
        }
    }
}
