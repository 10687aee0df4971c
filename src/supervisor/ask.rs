use std::error::Error;
use std::fmt;

use crate::channel::{SendError, Sender, TrySendError};

/// The way to answer an [`ask`](super::Actor::ask). Dropping it fails the ask.
pub struct Reply<R>(pub(super) Sender<R>);

impl<R> Reply<R> {
    /// Answers, without waiting. If the asker has gone, the answer is handed back.
    pub fn send(self, answer: R) -> Result<(), R> {
        self.0.try_send(answer).map_err(TrySendError::into_inner)
    }

    /// Whether the asker has gone.
    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }
}

impl<R> fmt::Debug for Reply<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply").field("closed", &self.is_closed()).finish()
    }
}

/// Why an [`ask`](super::Actor::ask) got no answer.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum AskError<M> {
    /// The inbox is closed. This holds the message, which the actor never saw.
    Closed(M),
    /// The inbox took the message, but the actor dropped the [`Reply`] or ended. It may have acted on it.
    Unanswered,
}

impl<M> From<SendError<M>> for AskError<M> {
    fn from(error: SendError<M>) -> Self {
        Self::Closed(error.0)
    }
}

impl<M> fmt::Debug for AskError<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Closed(_) => "Closed(..)",
            Self::Unanswered => "Unanswered",
        })
    }
}

impl<M> fmt::Display for AskError<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Closed(_) => "the actor's inbox is closed",
            Self::Unanswered => "the actor did not answer",
        })
    }
}

impl<M> Error for AskError<M> {}
