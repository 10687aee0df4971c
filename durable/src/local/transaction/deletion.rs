//! Deleting runs in slices, each a short transaction, so that other writes go on meanwhile and a slice
//! fits on a full disk.
//!
//! A run vanishes at once: its row goes, and its key is put in `deleted`. Its entries follow, and then
//! the free pages are given back to the system. What a crash leaves of that, the next deletion does.

use std::sync::Arc;

use super::queries::FAMILY;
use super::{Key, Transaction};
use crate::error::{Error, ErrorKind};
use crate::journal::Stamp;

/// How many runs, entries or pages a slice takes, and how many once the disk has been found full.
const SLICE: i64 = 1000;
const SMALL_SLICE: i64 = 16;

/// A slice takes no more entries once it has this many bytes of them.
const SLICE_BYTES: i64 = 8 << 20;

/// How far a deletion has got.
#[derive(Clone)]
pub(in crate::local) struct Deletion {
    runs: Runs,
    slice: i64,
    /// The runs that have been deleted.
    pub(in crate::local) count: usize,
    pub(in crate::local) is_done: bool,
    /// The pages that have been given back.
    pages: usize,
}

/// Those that are still to be deleted.
#[derive(Clone)]
enum Runs {
    Family(String),
    OlderThan(Stamp),
    /// So many from the front of the list. Callees are last and go first, so a deletion that a crash
    /// has cut short can be repeated by the same id.
    Keys(Arc<[Key]>, usize),
}

impl Deletion {
    /// Of a finished run and all that it has called.
    pub(in crate::local) fn of_run(id: &str) -> Self {
        Self::new(Runs::Family(id.to_owned()))
    }

    /// Of the runs that finished at least `age` milliseconds ago.
    pub(in crate::local) fn of_finished(age: Stamp) -> Self {
        Self::new(Runs::OlderThan(age))
    }

    fn new(runs: Runs) -> Self {
        Self { runs, slice: SLICE, count: 0, is_done: false, pages: 0 }
    }

    /// Whether it is worth emptying the log, since only then does the file get shorter.
    pub(in crate::local) fn has_freed_much(&self) -> bool {
        self.pages >= SMALL_SLICE as usize
    }

    /// Goes on in smaller slices if those might not meet `error`, and otherwise gives it back.
    pub(in crate::local) fn retry_after(&self, error: Error) -> Result<Self, Error> {
        match error.kind() {
            ErrorKind::DiskFull | ErrorKind::Io if self.slice > SMALL_SLICE => {
                Ok(Self { slice: SMALL_SLICE, ..self.clone() })
            }
            _ => Err(error),
        }
    }
}

impl Transaction<'_> {
    /// Does the next slice.
    pub(in crate::local) fn delete(&self, deletion: &Deletion) -> Result<Deletion, Error> {
        let (keys, mut left) = self.runs_to_delete(&deletion.runs)?;
        let (slice, mut count) = (deletion.slice, deletion.count);
        // Runs take a few entries each.
        let has_no_entries_left = self.delete_entries(slice)? && {
            let next = &keys[left.saturating_sub(slice as usize / 4)..left];
            for key in next.iter().rev() {
                count += self.database.execute("DELETE FROM runs WHERE key = ?1", [key])?;
                self.database.execute("INSERT OR IGNORE INTO deleted VALUES (?1)", [key])?;
            }
            left -= next.len();
            self.delete_entries(slice)?
        };
        let pages =
            (has_no_entries_left && left == 0).then(|| self.give_pages_back(slice)).transpose()?;
        let is_done = pages.is_some_and(|pages| pages < slice as usize);
        let pages = deletion.pages + pages.unwrap_or(0);
        Ok(Deletion { runs: Runs::Keys(keys, left), slice, count, is_done, pages })
    }

    fn runs_to_delete(&self, runs: &Runs) -> Result<(Arc<[Key]>, usize), Error> {
        let keys: Vec<Key> = match runs {
            Runs::Keys(keys, left) => return Ok((Arc::clone(keys), *left)),
            Runs::Family(id) => {
                let run = self.by_id(id)?;
                if !run.is_finished() {
                    let message =
                        "the run has not finished. Cancel or kill it before you delete it";
                    return Err(Error::new(ErrorKind::Unfinished, message));
                }
                // A run finishes only after all that it has called.
                self.database
                    .query(&format!("{FAMILY} ORDER BY key"), [run.key], |row| row.get(0))?
            }
            Runs::OlderThan(age) => {
                let latest = self.now.checked_sub(*age).map(|latest| latest as i64);
                let sql = "SELECT key FROM runs WHERE finished_at <= ?1 ORDER BY key";
                self.database.query(sql, [latest], |row| row.get(0))?
            }
        };
        let count = keys.len();
        Ok((keys.into(), count))
    }

    /// Deletes up to `limit` entries of deleted runs. Says whether none is left.
    fn delete_entries(&self, limit: i64) -> Result<bool, Error> {
        let sql = "SELECT entries.rowid, octet_length(body)
            FROM deleted CROSS JOIN entries USING (run) LIMIT ?1";
        let entries = self.database.query(sql, [limit], |row| <(i64, i64)>::try_from(row))?;
        let mut bytes = 0;
        for (entry, length) in &entries {
            if bytes >= SLICE_BYTES * limit / SLICE {
                return Ok(false);
            }
            bytes += length;
            self.database.execute("DELETE FROM entries WHERE rowid = ?1", [entry])?;
        }
        let sql =
            "DELETE FROM deleted WHERE NOT EXISTS (SELECT 1 FROM entries WHERE run = deleted.run)";
        self.database.execute(sql, [])?;
        Ok(entries.len() < limit as usize)
    }

    /// Shortens the file by up to `limit` free pages. Says by how many.
    fn give_pages_back(&self, limit: i64) -> Result<usize, Error> {
        // It gives a row for each page.
        let sql = format!("PRAGMA incremental_vacuum({limit})");
        Ok(self.database.query(&sql, [], |_| Ok(()))?.len())
    }
}
