//! The way to a file that this process does not own. All of it blocks.

use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::database::{Database, Room};
use super::transaction::{
    Answer, Chance, Deletion, Reply, Request, RequestNumber, Transaction, real_chance,
};
use crate::error::{Error, ErrorKind};
use crate::journal::system_time;
use crate::lock::lock;

/// How long an owner may take to answer.
const PATIENCE: Duration = Duration::from_secs(10);

/// Between two looks for an answer, and between two slices of a deletion, which lets the owner write.
const PAUSE: Duration = Duration::from_millis(2);

pub(super) struct Visitor(Mutex<(Database, Box<Chance>)>);

impl Visitor {
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        Ok(Self(Mutex::new((Database::visit(path)?, real_chance()))))
    }

    pub(super) fn read<T>(
        &self,
        work: impl FnOnce(&Transaction<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (database, chance) = &*lock(&self.0);
        database.read(|| work(&Transaction::new(database, system_time(), chance)))
    }

    fn write<T>(
        &self,
        room: Room,
        work: impl Fn(&mut Transaction<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (database, chance) = &*lock(&self.0);
        database.write(room, || {
            database.check_format()?;
            work(&mut Transaction::new(database, system_time(), chance))
        })
    }

    /// Has the owner carry the request out, or does so itself if there is none.
    pub(super) fn request(&self, request: &Request) -> Result<Reply, Error> {
        let room = request.room();
        let first = self.write(room, |transaction| match transaction.database.has_owner()? {
            true => transaction.post(request).map(Err),
            false => transaction.carry_out(request).map(Ok),
        });
        match first? {
            Ok(reply) => Ok(reply),
            Err(number) => self.await_answer(request, number).unwrap_or_else(|error| {
                let subject =
                    "the owner may or may not carry the request out, as its answer cannot be read";
                Err(error.within(subject))
            }),
        }
    }

    fn await_answer(
        &self,
        request: &Request,
        number: RequestNumber,
    ) -> Result<Result<Reply, Error>, Error> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            std::thread::sleep(PAUSE);
            let (answer, has_owner) =
                self.read(|it| Ok((it.answer_to(number)?, it.database.has_owner()?)))?;
            let is_late = Instant::now() >= deadline;
            if let Answer::Final(result) = answer {
                // If this fails, the owner deletes the row some day.
                _ = self.write(Room::Free, |transaction| transaction.withdraw(number));
                return Ok(result);
            } else if (is_late || !has_owner)
                && let Some(result) = self.take_back(request, number, is_late)?
            {
                return Ok(result);
            }
        }
    }

    /// Ends the wait for an owner that has died or hangs. It looks again within a write, so that the owner
    /// cannot carry the request out as well. `None` if a new owner has come in time.
    fn take_back(
        &self,
        request: &Request,
        number: RequestNumber,
        is_late: bool,
    ) -> Result<Option<Result<Reply, Error>>, Error> {
        self.write(Room::Reserved, |transaction| {
            let result = match (transaction.answer_to(number)?, transaction.database.has_owner()?) {
                (Answer::SoFar(result) | Answer::Final(result), _) => result,
                (Answer::None, false) => match transaction.carry_out(request) {
                    Err(error) if super::database::is_failure(&error) => return Err(error),
                    result => result,
                },
                (Answer::None, true) if !is_late => return Ok(None),
                (Answer::None, true) => {
                    let message = format!(
                        "the owner of the file has not answered in {PATIENCE:?}, so the request has \
                         been withdrawn"
                    );
                    Err(Error::new(ErrorKind::Locked, message))
                }
            };
            transaction.withdraw(number).map(|()| Some(result))
        })
    }

    /// The owner keeps nothing of finished runs in memory, so it need not be asked.
    pub(super) fn delete(&self, mut deletion: Deletion) -> Result<usize, Error> {
        while !deletion.is_done {
            let rest = self.write(Room::Reserved, |transaction| transaction.delete(&deletion));
            deletion = rest.or_else(|error| deletion.retry_after(error))?;
            std::thread::sleep(PAUSE);
        }
        if deletion.has_freed_much() {
            lock(&self.0).0.empty_log();
        }
        Ok(deletion.count)
    }
}
