//! Half-polled futures that go on somewhere else.

use std::task::Poll;

use fibrant::{Effect, fork};
use futures::channel::oneshot;
use futures::future::{self, Either};
use futures::{FutureExt, poll};

use super::effect::{NEVER_DUE, Work, add};
use super::foreign::{Output, Running};
use super::form::Destination;
use super::ledger::Value;
use super::place::{Exposure, Place};
use super::program::Program;

impl Place {
    pub async fn share(self, there: Destination, inner: &Program) -> Output {
        let at = self.leaving_for(there);
        // A panic that unwinds through a `Shared` poisons it.
        let work = match inner.may_unwind() {
            true => at.build(inner).into_future().boxed(),
            false => at.run_owned(inner),
        };
        let shared = work.map(|output| output.map(|n| n.number).map_err(|n| n.number)).shared();
        let user = || {
            let here = self.clone();
            shared.clone().map(move |output| here.value_of(output)).boxed()
        };
        let users = future::join(user(), await_in(there, user()));
        drop(shared);
        let (a, b) = users.await;
        Ok(add(a?, b?))
    }

    pub async fn move_to(self, there: Destination, inner: &Program, meanwhile: &Program) -> Output {
        let moved = poll_once(self.leaving_for(there).run_owned(inner)).await;
        let first = self.run(meanwhile).await?;
        Ok(add(first, await_in(there, moved).await?))
    }

    pub async fn move_out(self, inner: &Program) -> Output {
        let work = self.exposed(Exposure::Neglect).run_owned(inner);
        Effect::<_, Value>::from_future(poll_once(work)).await?.await
    }

    /// However it ends, it aborts the task and waits for the effect's finalizers.
    pub fn move_to_task(&self, inner: &Program) -> Work {
        let Ok(tokio) = tokio::runtime::Handle::try_current() else { return self.build(inner) };
        let (here, mut at) = (self.clone(), self.in_branch());
        (at.depth, at.restore) = (None, None);
        let (alive, ended) = oneshot::channel::<()>();
        let (reply, output) = oneshot::channel();
        let work = numbers(at.build(inner)).ensuring(Effect::sync(move || drop(alive)));
        let start = async move {
            let work = poll_once(work.into_future().boxed()).await;
            tokio.spawn(work.map(|output| _ = reply.send(output))).abort_handle()
        };
        Effect::acquire_release(
            Effect::from_future(start),
            move |_| Effect::new(async move { here.value_of(output.await.unwrap()) }),
            move |task, _| {
                task.abort();
                Effect::from_future(ended.map(drop))
            },
        )
    }

    fn leaving_for(&self, there: Destination) -> Self {
        match there {
            Destination::Fiber => self.in_fork().exposed(Exposure::Neglect),
            _ => self.exposed(Exposure::Neglect),
        }
    }

    fn run_owned(self, program: &Program) -> Running<'static> {
        let program = program.clone();
        async move { self.run(&program).await }.boxed()
    }

    fn value_of(&self, output: Result<u8, u8>) -> Output {
        output.map(|n| self.ledger.value(n)).map_err(|n| self.ledger.value(n))
    }
}

/// Numbers can be cloned, and may outlive the audit of a ledger.
fn numbers(work: Work) -> Effect<u8, u8> {
    work.map(|value| value.number).map_err(|error| error.number)
}

async fn poll_once<T: Send + 'static>(
    mut work: future::BoxFuture<'static, T>,
) -> future::BoxFuture<'static, T> {
    match poll!(&mut work) {
        Poll::Ready(output) => Either::Left(future::ready(output)),
        Poll::Pending => Either::Right(work),
    }
    .boxed()
}

async fn await_in(there: Destination, work: Running<'static>) -> Output {
    match there {
        Destination::SameBlock => work.await,
        Destination::InnerBlock => Effect::new(work).await,
        Destination::BorrowedTimeout => fibrant::future::timeout(NEVER_DUE, work).await.unwrap(),
        Destination::Fiber => fork(work).join().await,
    }
}
