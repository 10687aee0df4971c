//! The requests that take the writer more than one commit, or that are answered only later.

use super::database::{Room, is_failure};
use super::queue::{Queue, Work};
use super::transaction::{Deletion, Reply, Request, RequestNumber, Transaction, too_late};
use crate::error::Error;

/// Carries out a request of the engine's own program.
pub(super) fn request(
    request: Request,
    then: impl FnOnce(Result<Reply, Error>) + Send + 'static,
) -> Work {
    let (room, signal) = (request.room(), request.signal_name());
    let work = move |transaction: &mut Transaction<'_>| transaction.carry_out(&request);
    Work::ask(room, work, move |result| once_final(result, signal, then))
}

/// Carries out a request that a client has left in the file, and answers it there.
pub(super) fn posted(queue: &Queue, number: RequestNumber, room: Room) -> Work {
    let work = move |transaction: &mut Transaction<'_>| {
        let Some(request) = transaction.posted_request(number)? else { return Ok(None) };
        let signal = request.as_ref().ok().and_then(Request::signal_name);
        let result = match request.and_then(|request| transaction.carry_out(&request)) {
            Err(error) if is_failure(&error) => return Err(error),
            result => result,
        };
        let is_final = !result.as_ref().is_ok_and(|reply| reply.signal.is_some());
        transaction.answer(number, result.as_ref(), is_final)?;
        Ok((!is_final).then_some((result, signal)))
    };
    let queue = queue.clone();
    // If this write fails too, the client ends its wait by itself.
    let answer = move |result: Result<Reply, Error>| {
        queue.push(Work::ask(
            Room::Reserved,
            move |it| it.answer(number, result.as_ref(), true),
            drop,
        ));
    };
    Work::ask(room, work, move |result| match result {
        Ok(None) => {}
        Ok(Some((result, signal))) => once_final(result, signal, answer),
        Err(error) => answer(Err(error)),
    })
}

/// Calls `then` at once, or for the signal called `signal` when the run has kept it or ended.
fn once_final(
    mut result: Result<Reply, Error>,
    signal: Option<String>,
    then: impl FnOnce(Result<Reply, Error>) + Send + 'static,
) {
    let sent = result.as_mut().ok().and_then(|reply| reply.signal.take());
    let Some(((position, mailbox), name)) = sent.zip(signal) else { return then(result) };
    let receipt = move |is_in_time| then(if is_in_time { result } else { Err(too_late(&name)) });
    mailbox.await_signal(position, Box::new(receipt));
}

/// Does one slice of a deletion, and queues the next behind whatever has come meanwhile.
pub(super) fn delete(
    queue: &Queue,
    deletion: Deletion,
    then: impl FnOnce(Result<usize, Error>) + Send + 'static,
) -> Work {
    let (queue, before) = (queue.clone(), deletion.clone());
    let work = move |transaction: &mut Transaction<'_>| transaction.delete(&deletion);
    Work::ask(Room::Reserved, work, move |result| {
        match result.or_else(|error| before.retry_after(error)) {
            Ok(rest) if !rest.is_done => queue.push(delete(&queue, rest, then)),
            Ok(done) if done.has_freed_much() => {
                queue.push(Work::Between(Box::new(move |database| {
                    database.empty_log();
                    then(Ok(done.count));
                })))
            }
            result => then(result.map(|done| done.count)),
        }
    })
}
