//! One face for the two ways to a database: through its writer, or as a visitor from another process.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fibrant::{Effect, channel};

use super::database::{Database, Room};
use super::queue::{Queue, Work};
use super::transaction::{Deletion, Key, Reply, Request, Transaction};
use super::visitor::Visitor;
use super::writer::{Closed, IS_IN_HOOK};
use super::{jobs, timeline};
use crate::error::{Error, ErrorKind};
use crate::info::{Activity, RunInfo, time_of};
use crate::journal::Outcome;
use crate::limits;
use crate::payload::Json;

/// How often a visitor looks whether a run has finished.
const LOOK: Duration = Duration::from_millis(25);

#[derive(Clone)]
pub(super) enum Access {
    Writer(Arc<WriterHandle>),
    Visitor(Arc<Visitor>),
}

/// Dropping it ends the writer.
pub(super) struct WriterHandle {
    queue: Queue,
    /// The queue itself stays open a little longer, for the values of the last steps.
    is_closed: AtomicBool,
    closed: Closed,
    thread: Option<JoinHandle<()>>,
}

pub(super) type Then<T> = Box<dyn FnOnce(Result<T, Error>) + Send>;

impl WriterHandle {
    pub(super) fn new(queue: Queue, closed: Closed, thread: Option<JoinHandle<()>>) -> Self {
        Self { queue, is_closed: AtomicBool::new(false), closed, thread }
    }

    /// Queues the job that `make` gives, and waits until that calls its argument.
    pub(super) async fn call<T: Send + 'static>(
        &self,
        make: impl FnOnce(Then<T>) -> Work,
    ) -> Result<T, Error> {
        if IS_IN_HOOK.get() {
            let message = "`on_stopped` cannot wait for the engine, which is waiting for it";
            return Err(Error::new(ErrorKind::InvalidArgument, message));
        } else if self.is_closed.load(Ordering::Relaxed) {
            return Err(Error::closed());
        }
        let (reply, answer) = channel::bounded(1);
        // Whoever asked may have stopped waiting.
        self.queue.push(make(Box::new(move |result| _ = reply.try_send(result))));
        answer.recv().await.unwrap_or_else(|| Err(Error::closed()))
    }

    /// Has the writer do `work`, and gives its result once that is on disk.
    pub(super) async fn ask<T: Send + 'static>(
        &self,
        work: impl Fn(&mut Transaction<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.call(|then| Work::ask(Room::Free, work, then)).await
    }

    pub(super) async fn drain(&self, grace: Duration) {
        self.is_closed.fetch_or(grace.is_zero(), Ordering::Relaxed);
        self.queue.push(Work::Drain(grace));
        if IS_IN_HOOK.get() {
            return;
        }
        for fiber in self.closed.wait().await.iter().flat_map(|fibers| fibers.iter()) {
            fiber.ended().await;
        }
    }
}

impl Drop for WriterHandle {
    fn drop(&mut self) {
        self.queue.close();
        // The writer drops this itself if a waker that it wakes owns the last handle.
        let other = self.thread.take().filter(|it| it.thread().id() != thread::current().id());
        // A panic there has been printed, and has closed the engine.
        _ = other.map(JoinHandle::join);
    }
}

async fn visit<T: Send + 'static>(
    visitor: &Arc<Visitor>,
    work: impl FnOnce(&Visitor) -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let visitor = Arc::clone(visitor);
    Effect::blocking(move |_| work(&visitor)).await
}

pub(super) fn about(id: &str) -> impl FnOnce(Error) -> Error {
    move |error| error.within(format_args!("run `{id}`"))
}

impl Access {
    pub(super) async fn read<T: Send + 'static>(
        &self,
        work: impl Fn(&Transaction<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        match self {
            Self::Writer(writer) => writer.ask(move |transaction| work(transaction)).await,
            Self::Visitor(visitor) => visit(visitor, |visitor| visitor.read(work)).await,
        }
    }

    pub(super) async fn read_about<T: Send + 'static>(
        &self,
        id: &str,
        work: impl Fn(&Transaction<'_>, &str) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let owned = id.to_owned();
        self.read(move |transaction| work(transaction, &owned)).await.map_err(about(id))
    }

    pub(super) async fn request(&self, id: &str, request: Request) -> Result<Reply, Error> {
        let result = match self {
            Self::Writer(writer) => writer.call(|then| jobs::request(request, then)).await,
            Self::Visitor(visitor) => {
                visit(visitor, move |visitor| visitor.request(&request)).await
            }
        };
        result.map_err(about(id))
    }

    /// Makes a request that names its run by the id, and gives nothing.
    pub(super) async fn order(
        &self,
        id: &str,
        request: fn(String) -> Request,
    ) -> Result<(), Error> {
        self.request(id, request(id.to_owned())).await.map(drop)
    }

    /// Starts a run, or finds the one that was started so before. `is_same` compares two inputs.
    pub(super) async fn start(
        &self,
        id: &str,
        (workflow, version): (&str, Option<u32>),
        (input, is_typed): (Json, bool),
        is_same: fn(&Json, &Json) -> bool,
    ) -> Result<Key, Error> {
        limits::check_name("the id", id)?;
        if id.is_empty() {
            return Err(Error::new(ErrorKind::InvalidArgument, "the id of a run cannot be empty"));
        }
        let (owned, workflow) = (id.to_owned(), workflow.to_owned());
        let start = Request::Start { id: owned, workflow, version, input: input.clone(), is_typed };
        match self.request(id, start).await? {
            Reply { input: Some(earlier), .. } if !is_same(&earlier, &input) => {
                let message = "the id was used before, with other input";
                Err(about(id)(Error::new(ErrorKind::IdReused, message)))
            }
            Reply { run, .. } => Ok(run),
        }
    }

    pub(super) async fn find(
        &self,
        workflow: &'static str,
        id: &str,
    ) -> Result<Option<Key>, Error> {
        let find = move |transaction: &Transaction<'_>, id: &str| {
            transaction
                .find(id)?
                .map(|run| run.check_workflow(workflow).map(|()| run.key))
                .transpose()
        };
        self.read_about(id, find).await
    }

    pub(super) async fn info(&self, id: &str) -> Result<Option<RunInfo>, Error> {
        self.read_about(id, |transaction, id| transaction.info(id)).await
    }

    pub(super) async fn timeline(&self, id: &str) -> Result<Vec<Activity>, Error> {
        let read = |transaction: &Transaction<'_>, id: &str| {
            let run = transaction.by_id(id)?;
            Ok((transaction.rows(run.key)?, run.finished_at))
        };
        let (rows, finished_at) = self.read_about(id, read).await?;
        timeline::timeline(rows, finished_at.map(time_of)).map_err(about(id))
    }

    /// Waits until the run has finished, or it or a run that it has called is stopped.
    pub(super) async fn outcome(&self, id: &str, key: Key) -> Result<Outcome, Error> {
        if let Self::Writer(writer) = self {
            let (watcher, ended) = channel::bounded(1);
            let known = writer.ask(move |transaction| transaction.watch(key, &watcher)).await;
            return match known.map_err(about(id))? {
                Some(outcome) => Ok(outcome),
                None => ended.recv().await.ok_or_else(Error::closed)?,
            };
        }
        loop {
            let look = self.read(move |it| Ok((it.outcome(key)?, it.stop_below(key)?)));
            match look.await.map_err(about(id))? {
                (Some(outcome), _) => return Ok(outcome),
                (None, Some(error)) => return Err(error),
                (None, None) => fibrant::sleep(LOOK).await,
            }
        }
    }

    async fn delete(&self, deletion: Deletion) -> Result<usize, Error> {
        match self {
            Self::Writer(writer) => {
                writer.call(|then| jobs::delete(&writer.queue, deletion, then)).await
            }
            Self::Visitor(visitor) => visit(visitor, |visitor| visitor.delete(deletion)).await,
        }
    }

    pub(super) async fn delete_run(&self, id: &str) -> Result<(), Error> {
        self.delete(Deletion::of_run(id)).await.map(drop).map_err(about(id))
    }

    pub(super) async fn delete_finished(&self, age: Duration) -> Result<usize, Error> {
        self.delete(Deletion::of_finished(age.as_millis().try_into().unwrap_or(u64::MAX))).await
    }

    pub(super) async fn backup(&self, to: &Path) -> Result<(), Error> {
        let (file, owned) =
            (self.read(|it| Ok(it.database.path().map(Path::to_owned))), to.to_owned());
        let result = match (file.await?, self) {
            (Some(file), _) => {
                Effect::blocking(move |_| Database::back_up_file(&file, &owned)).await
            }
            (None, Self::Writer(writer)) => {
                let copy =
                    |then: Then<()>| Work::Between(Box::new(move |it| then(it.back_up(&owned))));
                writer.call(copy).await
            }
            (None, Self::Visitor(_)) => unreachable!("a visitor has a file"),
        };
        result.map_err(|error| error.within(format_args!("cannot back up to `{}`", to.display())))
    }
}
