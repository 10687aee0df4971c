//! What users ask of runs, and the table through which a client asks the owner.
//!
//! While there is an owner, only the owner adds to journals. A client leaves its request in `requests`.
//! The owner carries it out and answers it in one transaction, so that happens exactly once. With no
//! owner, the client carries it out itself.

use std::panic::catch_unwind;

use rusqlite::params;
use serde::{Deserialize, Serialize};

use super::{Key, Transaction};
use crate::error::{Error, ErrorKind};
use crate::journal::Start;
use crate::local::database::{Room, damaged};
use crate::local::entry::Position;
use crate::local::mailbox::Mailbox;
use crate::payload::Json;

/// After this many milliseconds, whoever was to read an answer is taken to have died.
const KEEP_ANSWERS: i64 = 24 * 3600 * 1000;

pub(in crate::local) type RequestNumber = i64;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::local) enum Request {
    /// With no version it starts the highest. An input that `is_typed` is known to decode.
    Start {
        id: String,
        workflow: String,
        version: Option<u32>,
        input: Json,
        is_typed: bool,
    },
    Signal {
        run: Key,
        name: String,
        value: Json,
    },
    Cancel {
        run: Key,
    },
    Resume(String),
    SkipSignal(String),
    Kill(String),
}

impl Request {
    /// A run must be killed before it can be deleted, so that too must work on a full disk.
    pub(in crate::local) fn room(&self) -> Room {
        if matches!(self, Self::Kill(_)) { Room::Reserved } else { Room::Free }
    }

    pub(in crate::local) fn signal_name(&self) -> Option<String> {
        if let Self::Signal { name, .. } = self { Some(name.clone()) } else { None }
    }
}

#[derive(Serialize, Deserialize)]
pub(in crate::local) struct Reply {
    pub(in crate::local) run: Key,
    /// Of a run that had been started before, if it is not the same text as that of the request.
    pub(in crate::local) input: Option<Json>,
    /// Where a signal has been written, and the attempt that will tell whether it came in time.
    #[serde(skip)]
    pub(in crate::local) signal: Option<(Position, Mailbox)>,
}

/// How far the owner has got with a client's request.
pub(in crate::local) enum Answer {
    None,
    /// A signal has been written, and may yet turn out to be too late.
    SoFar(Result<Reply, Error>),
    Final(Result<Reply, Error>),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Stored<R> {
    Ok(R),
    Error { kind: String, message: String },
}

impl Transaction<'_> {
    pub(in crate::local) fn carry_out(&mut self, request: &Request) -> Result<Reply, Error> {
        let plain = |run| Reply { run, input: None, signal: None };
        let mut with = |id, work: &dyn Fn(&mut Self, Key) -> Result<(), Error>| {
            let run = self.by_id(id)?.key;
            work(self, run).map(|()| plain(run))
        };
        match request {
            Request::Resume(id) => with(id, &Self::resume),
            Request::SkipSignal(id) => with(id, &Self::skip_signal),
            Request::Kill(id) => with(id, &|this, run| this.kill(run, id)),
            Request::Cancel { run } => self.cancel(*run).map(|()| plain(*run)),
            Request::Signal { run, name, value } => {
                let position = self.signal(*run, name, value)?;
                let mailbox = self.owner.and_then(|owner| owner.mailbox_of(*run));
                Ok(Reply { signal: mailbox.map(|it| (position, it.clone())), ..plain(*run) })
            }
            Request::Start { id, workflow, version, input, is_typed } => {
                if let Some(run) = self.find(id)? {
                    run.check_workflow(workflow)?;
                    let earlier = self.first::<Start>(run.key)?.input;
                    let input = Some(earlier).filter(|earlier| earlier.get() != input.get());
                    return Ok(Reply { input, ..plain(run.key) });
                }
                let version = version.map_or_else(|| self.highest_version(workflow), Ok)?;
                if let Some(owner) = self.owner {
                    let check = owner.workflows().find(workflow, version)?.check_input;
                    let panicked =
                        |_| Err(Error::new(ErrorKind::Payload, "decoding the input panicked"));
                    (!is_typed)
                        .then(|| catch_unwind(|| check(input)).unwrap_or_else(panicked))
                        .transpose()?;
                }
                self.create(id, (workflow, version), input, None).map(plain)
            }
        }
    }

    fn highest_version(&self, workflow: &str) -> Result<u32, Error> {
        let sql = "SELECT version FROM workflows WHERE name = ?1";
        let version = match self.owner {
            Some(owner) => owner.workflows().highest_version(workflow),
            None => self.database.query(sql, [workflow], |row| row.get(0))?.pop(),
        };
        version.ok_or_else(|| {
            let message = format!("the workflow `{workflow}` has not been added");
            Error::new(ErrorKind::UnknownWorkflow, message)
        })
    }

    /// Records the owner's workflows, for a client that starts one after it has gone.
    pub(in crate::local) fn note_workflows(&self) -> Result<(), Error> {
        let Some(workflows) = self.owner.map(|owner| owner.workflows()) else { return Ok(()) };
        let highest = |name: &&str| Some((name.to_string(), workflows.highest_version(name)?));
        let added: Vec<(String, u32)> = workflows.versions.keys().filter_map(highest).collect();
        let sql = "SELECT name, version FROM workflows ORDER BY name";
        if self.database.query(sql, [], |row| <(String, u32)>::try_from(row))? != added {
            self.database.execute("DELETE FROM workflows", [])?;
            for row in added {
                self.database.execute("INSERT INTO workflows VALUES (?1, ?2)", row)?;
            }
        }
        Ok(())
    }

    pub(in crate::local) fn post(&self, request: &Request) -> Result<RequestNumber, Error> {
        let request =
            serde_json::to_string(request).expect("a request holds nothing that JSON cannot");
        let sql = "INSERT INTO requests VALUES (NULL, ?1, ?2, NULL, false)";
        self.database.execute(sql, params![self.now as i64, request])?;
        Ok(self.database.last_key())
    }

    /// The requests that have no answer, oldest first.
    pub(in crate::local) fn posted(&self) -> Result<Vec<(RequestNumber, Room)>, Error> {
        let sql = "SELECT number, request FROM requests WHERE answer IS NULL ORDER BY number";
        self.database.query(sql, [], |row| {
            let request = serde_json::from_str::<Request>(row.get_ref(1)?.as_str()?);
            Ok((row.get(0)?, request.map_or(Room::Free, |request| request.room())))
        })
    }

    /// `None` if the request has been answered or withdrawn.
    pub(in crate::local) fn posted_request(
        &self,
        number: RequestNumber,
    ) -> Result<Option<Result<Request, Error>>, Error> {
        let sql = "SELECT request FROM requests WHERE number = ?1 AND answer IS NULL";
        let unknown = |why| {
            let message = format!("the owner of the file does not know this request: {why}");
            Error::new(ErrorKind::NewerFormat, message)
        };
        let request: Option<String> = self.database.query(sql, [number], |row| row.get(0))?.pop();
        Ok(request.map(|text| serde_json::from_str(&text).map_err(unknown)))
    }

    pub(in crate::local) fn answer(
        &self,
        number: RequestNumber,
        result: Result<&Reply, &Error>,
        is_final: bool,
    ) -> Result<(), Error> {
        let sql = "DELETE FROM requests WHERE answer IS NOT NULL AND at < ?1";
        self.database.execute(sql, [self.now as i64 - KEEP_ANSWERS])?;
        let answer = result.map_or_else(
            |it| Stored::Error { kind: it.kind().name().to_owned(), message: it.to_string() },
            Stored::Ok,
        );
        let answer =
            serde_json::to_string(&answer).expect("an answer holds nothing that JSON cannot");
        let sql = "UPDATE requests SET at = ?2, request = '', answer = ?3, is_final = ?4
            WHERE number = ?1";
        self.database.execute(sql, params![number, self.now as i64, answer, is_final]).map(drop)
    }

    /// An earlier owner's answers stand, as it can no longer tell that a signal was too late.
    pub(in crate::local) fn confirm_all(&self) -> Result<(), Error> {
        let sql = "UPDATE requests SET is_final = true WHERE answer IS NOT NULL AND NOT is_final";
        self.database.execute(sql, []).map(drop)
    }

    pub(in crate::local) fn answer_to(&self, number: RequestNumber) -> Result<Answer, Error> {
        let sql = "SELECT answer, is_final FROM requests WHERE number = ?1";
        let row =
            self.database.query(sql, [number], |row| <(Option<String>, bool)>::try_from(row))?;
        let Some((answer, is_final)) = row.into_iter().next() else {
            return Err(Error::new(
                ErrorKind::Io,
                "the request has gone, and its answer is unknown",
            ));
        };
        let Some(answer) = answer else { return Ok(Answer::None) };
        let result = match serde_json::from_str(&answer).map_err(damaged)? {
            Stored::Ok(reply) => Ok(reply),
            Stored::Error { kind, message } => Err(Error::new(ErrorKind::named(&kind), message)),
        };
        Ok(if is_final { Answer::Final(result) } else { Answer::SoFar(result) })
    }

    pub(in crate::local) fn withdraw(&self, number: RequestNumber) -> Result<(), Error> {
        self.database.execute("DELETE FROM requests WHERE number = ?1", [number]).map(drop)
    }
}
