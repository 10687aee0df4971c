//! Running a program as plain async code, under other crates' combinators.

use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use fibrant::{Effect, sleep, yield_now};
use futures::future::{self, BoxFuture, Either};
use futures::stream::{self, FuturesUnordered};
use futures::{FutureExt, Stream, StreamExt};
use tracing::Instrument;

use super::effect::{NEVER_DUE, add, ticks};
use super::form::Form;
use super::ledger::Value;
use super::place::{Exposure, Place};
use super::program::Program;
use super::wrappers::{self, TASK_LOCAL};

/// Far more than any program needs.
pub const MAX_POLLS: u32 = 20_000;

pub type Output = Result<Value, Value>;
pub type Running<'a> = BoxFuture<'a, Output>;

impl Place {
    /// Runs `program` in the caller's async block.
    pub fn run(self, program: &Program) -> Running<'_> {
        match program {
            Program::Future(form) => self.run_form(form),
            effect => self.build(effect).into_future().boxed(),
        }
    }

    /// Runs `form` as a whole block. It gives up on one that spins, which would hold virtual time still.
    pub async fn run_block(self, form: &Form) -> Output {
        let (ledger, mut polls) = (Arc::clone(&self.ledger), 0..MAX_POLLS);
        let (inside, _local) = self.after_local();
        let mut block = inside.run_form(form);
        future::poll_fn(|cx| {
            if polls.next().is_some() {
                return block.poll_unpin(cx);
            }
            ledger.require(false, "a block was woken without end");
            Poll::Ready(Err(ledger.value(0)))
        })
        .await
    }

    fn run_form(self, form: &Form) -> Running<'_> {
        match form {
            Form::Step(n) => async move { Ok(self.logged_step(*n)) }.boxed(),
            Form::Fail(n) => async move { Err(self.ledger.value(*n)) }.boxed(),
            Form::Panic => async { std::panic::resume_unwind(Box::new("planned")) }.boxed(),
            Form::Yield => yield_now().map(move |()| Ok(self.step(0))).boxed(),
            Form::Sleep(n) => Box::pin(async move {
                sleep(ticks(*n)).await;
                Ok(self.logged_step(0))
            }),
            Form::Then(a, b) => {
                async move { Ok(add(self.clone().run(a).await?, self.run(b).await?)) }.boxed()
            }
            Form::Local(inner) => Box::pin(async move {
                let (inside, _local) = self.after_local();
                inside.run(inner).await
            }),
            Form::Join(a, b) => {
                let at = self.among_siblings(form);
                future::join(at.clone().run(a), at.run(b)).map(|(a, b)| Ok(add(a?, b?))).boxed()
            }
            Form::Unordered(parts) => {
                let at = self.among_siblings(form);
                let all: FuturesUnordered<_> = parts.iter().map(|p| at.clone().run(p)).collect();
                self.sum(all).boxed()
            }
            Form::Buffered(parts) => {
                let at = self.among_siblings(form);
                let all: Vec<_> = parts.iter().map(|part| at.clone().run(part)).collect();
                self.sum(stream::iter(all).buffered(2)).boxed()
            }
            Form::HandedOn(parts) => Box::pin(async move {
                let at = self.exposed(Exposure::Neglect);
                let all: Vec<_> = parts.iter().map(|part| at.build(part).into_future()).collect();
                let mut all = stream::iter(all).buffered(2);
                let first = all.next().await;
                let rest = Effect::new(self.sum(stream::iter(first).chain(all)));
                rest.timeout(NEVER_DUE).await.map(Option::unwrap)
            }),
            Form::Select(a, b) => Box::pin(async move {
                let at = self.exposed(Exposure::Drop);
                future::select(at.clone().run(a), at.run(b)).await.factor_first().0
            }),
            Form::TokioTimeout(n, inner) => Box::pin(async move {
                let body = self.exposed(Exposure::Drop).run(inner);
                let output = if tokio::runtime::Handle::try_current().is_ok() {
                    tokio::time::timeout(ticks(*n), body).await.ok()
                } else {
                    match future::select(body, pin!(sleep(ticks(*n)))).await {
                        Either::Left((output, _)) => Some(output),
                        Either::Right(_) => None,
                    }
                };
                output.unwrap_or_else(|| Ok(self.step(0)))
            }),
            Form::TaskLocal(inner) => {
                let (mut at, id) = (self, wrappers::next_id());
                at.wrappers.task_local = Some(id).filter(|_| at.exposure == Exposure::Nothing);
                TASK_LOCAL.scope(id, at.run(inner)).boxed()
            }
            Form::Instrument(inner) => {
                let (mut at, span) = (self, wrappers::new_span());
                let id = span.id().expect("the span is enabled").into_u64();
                at.wrappers.span = Some(id).filter(|_| at.exposure == Exposure::Nothing);
                at.run(inner).instrument(span).boxed()
            }
            Form::Shared(there, inner) => self.share(*there, inner).boxed(),
            Form::Move(there, inner, meanwhile) => self.move_to(*there, inner, meanwhile).boxed(),
            Form::MoveOut(inner) => self.move_out(inner).boxed(),
            Form::MoveToTask(inner) => self.move_to_task(inner).into_future().boxed(),
            Form::Contend(resource, n, inner) => self.contend(*resource, *n, inner),
            Form::Poll(channel, give_up) => self.poll_channel(*channel, *give_up).boxed(),
            borrowing => self.run_borrowing(borrowing),
        }
    }

    fn among_siblings(&self, form: &Form) -> Self {
        if form.may_unwind() { self.exposed(Exposure::Drop) } else { self.clone() }
    }

    /// Takes every item, so that it drops no part. It gives the first error, if there is one.
    async fn sum(self, outputs: impl Stream<Item = Output>) -> Output {
        let outputs: Vec<_> = outputs.collect().await;
        outputs.into_iter().try_fold(self.ledger.value(0), |sum, output| Ok(add(sum, output?)))
    }
}
