//! What a journal holds, and what the driver needs of a back end.
//!
//! The serde form of these types is the stored format, which docs/durable-format.md describes. Variants
//! and fields with a default can be added to it. Any other change needs a new [`FORMAT`], and code that
//! still reads the old one.

use std::fmt::{self, Debug, Display};
use std::task::{Context, Poll};
use std::time::SystemTime;

use fibrant::{Cause, Exit};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::payload::{self, Json};

pub(crate) const FORMAT: u32 = 2;

/// Numbers the steps, timers and calls of one run, from zero.
pub(crate) type Op = u32;

/// Milliseconds since the Unix epoch.
pub(crate) type Stamp = u64;

/// Tells a signal from the others of its run.
pub(crate) type SignalId = i64;

pub(crate) fn system_time() -> Stamp {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
}

/// All that a run knows before its first event.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Start {
    /// The format that the run began under, whose rules it replays by to its end.
    #[serde(default = "first_format")]
    pub(crate) format: u32,
    pub(crate) at: Stamp,
    pub(crate) seed: u64,
    /// Unlike that of any other run. Idempotency keys and the ids of called runs are made from it.
    pub(crate) token: String,
    pub(crate) input: Json,
}

fn first_format() -> u32 {
    1
}

/// What the workflow asks for. Replay asks again, and must ask the same.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Command {
    Step {
        op: Op,
        name: String,
    },
    /// `after` is in milliseconds from the start of the run.
    Timer {
        op: Op,
        after: u64,
    },
    Call {
        op: Op,
        workflow: String,
        version: u32,
        input: Json,
    },
    CancelCall {
        op: Op,
    },
}

/// What happens to the workflow. Replay delivers these again, in the same order.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Event {
    Done {
        op: Op,
        at: Stamp,
        outcome: Outcome,
    },
    Fired {
        op: Op,
        at: Stamp,
    },
    Signal {
        name: String,
        at: Stamp,
        value: Json,
    },
    Cancel {
        at: Stamp,
    },
    /// Time has passed, and nothing else. It stands in for another entry, and is never stored.
    #[serde(skip)]
    Tick {
        at: Stamp,
    },
}

/// What came for a run while nothing was running it, as while it was stopped or queued.
pub(crate) struct Backlog {
    /// When the run went on. The waits that the backlog sets off count from then.
    pub(crate) at: Stamp,
    /// All are kept at once, or the first could end the run before it could see the others.
    pub(crate) signals: Vec<(SignalId, String, Json)>,
}

/// How a step, a call or a run ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Outcome {
    Ok(Json),
    Failed(Json),
    Interrupted,
    Died(String),
}

pub(crate) enum Next {
    /// Replay is over, and this step has no result.
    Execute(Op),
    Event(Event),
    /// Replay is over, and one of the steps that have no result has kept killing the process.
    Crashed,
}

/// One attempt's view of one run's journal. Any error ends the attempt.
pub(crate) trait Journal: Send {
    /// Appends `command`, or during replay checks it.
    fn command(&mut self, command: Command) -> Result<(), Error>;

    /// Offers the result of a step, which comes back as an event.
    fn propose(&mut self, op: Op, outcome: Outcome) -> Result<(), Error>;

    /// Gives an event only once it is durable, and gives them in the same order on every attempt.
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Next, Error>>;

    fn finish(&mut self, outcome: Outcome) -> Result<(), Error>;

    /// The backlog that begins with the last event, or with the start if there has been none.
    fn take_backlog(&mut self) -> Option<Backlog> {
        None
    }

    /// The last event was a signal, and the workflow has not ended before it could take it.
    fn keep_signal(&mut self) -> SignalId {
        0
    }

    /// Whether an operator has set the signal aside.
    fn is_skipped(&self, _signal: SignalId) -> bool {
        false
    }

    /// The workflow has interrupted a step that has not been executed.
    fn abort(&mut self, _op: Op) {}

    /// The attempt has failed. It takes no more events, but has yet to wait for its steps.
    fn fail(&mut self) {}

    /// Offers the value of a step that ended after the attempt had failed.
    #[expect(clippy::boxed_local, reason = "those who keep it need the box")]
    fn keep(&mut self, _op: Op, _value: Json) {}
}

/// The id of the run that call `op` starts.
pub(crate) fn callee_id(token: &str, op: Op) -> String {
    format!("call-{token}-{op}")
}

/// 64-bit FNV-1a.
pub(crate) fn hash(parts: &[&[u8]]) -> u64 {
    let add = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    parts.iter().fold(0xcbf2_9ce4_8422_2325, |hash, part| part.iter().fold(hash, add))
}

impl Command {
    /// A call's input is left out, since equal values need not have equal JSON.
    pub(crate) fn matches(&self, recorded: &Self) -> bool {
        match (self, recorded) {
            (Self::Step { op, name }, Self::Step { op: o, name: n }) => (op, name) == (o, n),
            (Self::Timer { op, after }, Self::Timer { op: o, after: a }) => (op, after) == (o, a),
            (
                Self::Call { op, workflow, version, .. },
                Self::Call { op: o, workflow: w, version: v, .. },
            ) => (op, workflow, version) == (o, w, v),
            (Self::CancelCall { op }, Self::CancelCall { op: o }) => op == o,
            _ => false,
        }
    }
}

impl Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Step { name, .. } => write!(f, "step `{name}`"),
            Self::Timer { after, .. } => write!(f, "a timer for {after} ms after the start"),
            Self::Call { workflow, version, .. } => {
                write!(f, "a call of `{workflow}` version {version}")
            }
            Self::CancelCall { op } => write!(f, "the cancelling of call {op}"),
        }
    }
}

impl Event {
    pub(crate) fn at(&self) -> Stamp {
        let (Self::Done { at, .. }
        | Self::Fired { at, .. }
        | Self::Signal { at, .. }
        | Self::Cancel { at }
        | Self::Tick { at }) = self;
        *at
    }
}

impl Outcome {
    /// Of several reasons, a defect counts before the first error, and that before an interruption.
    pub(crate) fn of<A, E>(exit: &Exit<A, E>, what: impl Display) -> Result<Self, Error>
    where
        A: Serialize + DeserializeOwned,
        E: Serialize + DeserializeOwned + Debug,
    {
        let cause = match exit {
            Ok(value) => {
                let what = format_args!("the result of {what}");
                return payload::encode_checked(value, what).map(Self::Ok);
            }
            Err(cause) => cause,
        };
        match (cause.defect(), cause.failure()) {
            (Some(defect), None) => Ok(Self::Died(defect.to_string())),
            (Some(defect), Some(error)) => Ok(Self::Died(format!("{defect}, beside {error:?}"))),
            (None, Some(error)) => {
                payload::encode_checked(error, format_args!("the error of {what}"))
                    .map(Self::Failed)
            }
            (None, None) => Ok(Self::Interrupted),
        }
    }

    pub(crate) fn to_exit<A, E>(&self, what: impl Display) -> Result<Exit<A, E>, Error>
    where
        A: DeserializeOwned,
        E: DeserializeOwned,
    {
        Ok(match self {
            Self::Ok(json) => Ok(payload::decode(json, format_args!("the result of {what}"))?),
            Self::Failed(json) => {
                Err(Cause::fail(payload::decode(json, format_args!("the error of {what}"))?))
            }
            Self::Interrupted => Err(Cause::interrupt()),
            Self::Died(message) => Err(Cause::die(message)),
        })
    }
}
