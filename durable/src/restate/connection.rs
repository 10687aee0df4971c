//! One invocation's two-way stream, with Restate's state machine on it.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use restate_sdk_shared_core::error::codes;
use restate_sdk_shared_core::{
    AwaitResponse, CoreVM, Input, NonEmptyValue, NotificationHandle, PayloadOptions, RetryPolicy,
    RunExitResult, TerminalFailure, UnresolvedFuture, VM, Value,
};
use tokio::sync::mpsc::UnboundedSender;

use crate::error::{Error, ErrorKind};

/// How long the server gets to close its side. Dropping the request sooner would reset the stream.
const CLOSING_TIME: Duration = Duration::from_secs(5);

pub(super) const BAD_INPUT: u16 = 400;
pub(super) const CANCELLED: u16 = 409;
pub(super) const FAILED: u16 = 422;
pub(super) const DIED: u16 = 500;

pub(super) struct Connection {
    pub(super) vm: CoreVM,
    pub(super) input: Incoming,
    pub(super) output: UnboundedSender<Bytes>,
}

pub(super) enum Progress {
    Execute(NotificationHandle),
    Completed(NotificationHandle, Value),
}

pub(super) fn explain(error: restate_sdk_shared_core::Error) -> Error {
    let is_mismatch = error.code() == u16::from(codes::JOURNAL_MISMATCH);
    Error::new(if is_mismatch { ErrorKind::Mismatch } else { ErrorKind::Io }, error)
}

pub(super) fn failure(code: u16, message: impl ToString) -> TerminalFailure {
    TerminalFailure { code, message: message.to_string(), metadata: Vec::new() }
}

pub(super) fn to_bytes(value: &impl serde::Serialize) -> Bytes {
    serde_json::to_vec(value).expect("an entry holds nothing that JSON cannot").into()
}

/// Reads what this crate has journaled.
pub(super) fn read<T: serde::de::DeserializeOwned>(value: &Value) -> Result<T, Error> {
    let read = match value {
        Value::Success(bytes) => serde_json::from_slice(bytes).map_err(|error| error.to_string()),
        other => Err(format!("it is {other:?}")),
    };
    read.map_err(|why| Error::new(ErrorKind::Damaged, format!("a journal entry is damaged: {why}")))
}

impl Connection {
    /// Reads the journal so far, and gives its first entry.
    pub(super) async fn begin(&mut self) -> Result<Input, Error> {
        while !self.vm.is_ready_to_execute().map_err(explain)? {
            poll_fn(|cx| self.poll_read(cx)).await?;
        }
        self.vm.sys_input().map_err(explain)
    }

    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        match ready!(Pin::new(&mut self.input).poll_frame(cx)).transpose() {
            Ok(Some(frame)) => _ = frame.into_data().map(|data| self.vm.notify_input(data)),
            Ok(None) => self.vm.notify_input_closed(),
            Err(error) => return Poll::Ready(Err(Error::new(ErrorKind::Io, error))),
        }
        Poll::Ready(Ok(()))
    }

    fn flush(&mut self) {
        let bytes = self.vm.take_output();
        if !bytes.is_empty() {
            // If the response has gone, this fiber has been interrupted.
            _ = self.output.send(bytes);
        }
    }

    /// The first of `handles` to complete, in the order of the journal. A suspension is an error too,
    /// which the server has then been told of.
    pub(super) fn poll_any(
        &mut self,
        handles: impl Iterator<Item = NotificationHandle> + Clone,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Progress, Error>> {
        loop {
            let any = UnresolvedFuture::FirstCompleted(handles.clone().map(Into::into).collect());
            match self.vm.do_await(any).map_err(explain)? {
                AwaitResponse::AnyCompleted => {
                    let handle = handles.clone().find(|handle| self.vm.is_completed(*handle));
                    let handle = handle.expect("one has completed");
                    let value = self.vm.take_notification(handle).map_err(explain)?;
                    let value = value.expect("it has completed");
                    return Poll::Ready(Ok(Progress::Completed(handle, value)));
                }
                AwaitResponse::ExecuteRun(handle) => {
                    return Poll::Ready(Ok(Progress::Execute(handle)));
                }
                AwaitResponse::WaitingExternalProgress { waiting_input, .. } => {
                    self.flush();
                    if !waiting_input {
                        return Poll::Pending;
                    }
                    ready!(self.poll_read(cx))?;
                }
                AwaitResponse::CancelSignalReceived
                | AwaitResponse::EphemeralNotificationReady(_) => {
                    unreachable!("implicit cancellation is off, and nothing ephemeral is asked for")
                }
            }
        }
    }

    async fn progress(&mut self, handle: NotificationHandle) -> Result<Progress, Error> {
        poll_fn(|cx| self.poll_any([handle].into_iter(), cx)).await
    }

    /// Waits for one command alone, which is not a run.
    pub(super) async fn wait(&mut self, handle: NotificationHandle) -> Result<Value, Error> {
        match self.progress(handle).await? {
            Progress::Completed(_, value) => Ok(value),
            Progress::Execute(_) => unreachable!("only a run is executed"),
        }
    }

    /// Journals what `make` gives, or replays it, while nothing else is awaited.
    pub(super) async fn record(
        &mut self,
        name: &str,
        make: impl FnOnce() -> Result<RunExitResult, Error>,
    ) -> Result<Value, Error> {
        let handle = self.vm.sys_run(name.to_owned()).map_err(explain)?.handle;
        if let Progress::Completed(_, value) = self.progress(handle).await? {
            return Ok(value);
        }
        self.propose(handle, make()?)?;
        self.wait(handle).await
    }

    pub(super) fn propose(
        &mut self,
        run: NotificationHandle,
        result: RunExitResult,
    ) -> Result<(), Error> {
        self.vm.propose_run_completion(run, result, RetryPolicy::default()).map_err(explain)
    }

    pub(super) fn finish(&mut self, result: NonEmptyValue) -> Result<(), Error> {
        self.vm.sys_write_output(result, PayloadOptions::default()).map_err(explain)?;
        self.vm.sys_end().map_err(explain)
    }

    /// An error is one that the server retries, so the journal is kept. After a suspension or an error
    /// of its own, the state machine ignores it.
    pub(super) async fn close(mut self, result: Result<(), Error>) {
        if let Err(error) = result {
            self.vm.notify_error(restate_sdk_shared_core::Error::internal(error.to_string()), None);
        }
        self.flush();
        let Self { mut input, output, .. } = self;
        drop(output);
        let drain = async { while let Some(Ok(_)) = input.frame().await {} };
        _ = fibrant::future::timeout(CLOSING_TIME, drain).await;
    }
}
