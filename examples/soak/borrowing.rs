//! Running the forms of a program that borrow.

use std::pin::pin;
use std::sync::atomic::Ordering::SeqCst;

use fibrant::{Schedule, future, now};
use futures::{FutureExt, StreamExt, stream};

use super::effect::{add, ticks};
use super::foreign::{Output, Running};
use super::form::Form;
use super::place::{Exposure, Flag, Place, SetOnDrop};
use super::program::Program;

impl Place {
    pub fn run_borrowing(self, form: &Form) -> Running<'_> {
        match form {
            Form::Timeout(n, inner) => self
                .in_scope(move |at| async move { future::timeout(ticks(*n), at.run(inner)).await }),
            Form::TimeoutAt(n, inner) => self.in_scope(move |at| async move {
                future::timeout_at(now() + ticks(*n), at.run(inner)).await
            }),
            Form::Until(signal, inner) => {
                self.in_scope(|at| future::until(at.clone().run(signal), at.run(inner)))
            }
            Form::Race(a, b) => {
                self.in_scope(|at| future::race(at.clone().run(a), at.run(b)).map(Some))
            }
            Form::RaceFirst(a, b) => {
                self.in_scope(|at| future::race_first(at.clone().run(a), at.run(b)).map(Some))
            }
            Form::Zip(a, b) => self.in_scope(|at| {
                let both = future::zip(at.clone().run(a), at.run(b));
                both.map(|both| Some(both.map(|(a, b)| add(a, b))))
            }),
            Form::All(a, b, c) => self.in_scope(|at| {
                let all = future::all((at.clone().run(a), at.clone().run(b), at.run(c)));
                all.map(|all| Some(all.map(|(a, b, c)| add(add(a, b), c))))
            }),
            Form::ForEachConcurrent(read, parts) => self.in_scope(move |at| async move {
                let last = parts.len().saturating_sub(1);
                let late = at.clone().run(read).into_stream().map(move |_| last);
                let items = stream::iter(0..last).chain(late).take(parts.len());
                let job = |n: usize| at.clone().run(&parts[n]).map(|output| output.map(drop));
                future::for_each_concurrent(items, 2, job).await.err().map(Err)
            }),
            Form::ForEach(parts) => self.in_scope(move |at| async move {
                let each = future::for_each_n(0..parts.len(), 2, |n| at.clone().run(&parts[n]));
                each.await.map(|values| values.into_iter().reduce(add)).transpose()
            }),
            Form::Ensuring(body, cleanup) => Box::pin(async move {
                let ((inside, has_begun), duty) = (self.in_body().before_finalizer(), Duty::owed());
                let cleanup = self.clean_up(cleanup, has_begun, duty.begin());
                let form = future::ensuring(inside.run(body), cleanup.map(drop));
                duty.watch(&self, form).await
            }),
            Form::TryEnsuring(body, cleanup) => Box::pin(async move {
                let ((inside, has_begun), duty) = (self.in_body().before_finalizer(), Duty::owed());
                let cleanup = self.clean_up(cleanup, has_begun, duty.begin());
                let form = future::try_ensuring(inside.run(body), cleanup.map(|it| it.map(drop)));
                duty.watch(&self, form).await
            }),
            Form::Settle(body, cleanup) => Box::pin(async move {
                let ((inside, has_begun), duty) = (self.in_body().nested(), Duty::owed());
                let cleanup = self.clean_up(cleanup, has_begun, duty.begin());
                let form = future::settle(inside.run(body))
                    .then(|settled| settled.finally(|_| cleanup.map(|output| output.map(drop))));
                duty.watch(&self, form).await
            }),
            Form::Uninterruptible(inner) => self.masked(|at| at.run(inner)),
            Form::UntilInterrupted(inner) => self
                .masked(|at| at.in_scope(|at| future::until(future::interrupted(), at.run(inner)))),
            Form::Retry(inner) => {
                Box::pin(async move { Schedule::recurs(1).retry(|| self.clone().run(inner)).await })
            }
            other => unreachable!("{other:?} does not borrow"),
        }
    }

    /// Nothing inside the form may run after it has returned, or its block has dropped it.
    fn in_scope<'a, F: Future<Output = Option<Output>> + Send>(
        self,
        form: impl FnOnce(Self) -> F + Send + 'a,
    ) -> Running<'a> {
        Box::pin(async move {
            let (inside, has_ended) = self.in_body().nested();
            let _end = (self.exposure == Exposure::Nothing).then(|| SetOnDrop(has_ended.clone()));
            let output = form(inside).await;
            has_ended.store(true, SeqCst);
            output.unwrap_or_else(|| Ok(self.step(0)))
        })
    }

    fn masked<'a>(self, body: impl FnOnce(Self) -> Running<'a> + Send + 'a) -> Running<'a> {
        Box::pin(async move {
            let duty = Duty::default();
            let form = future::uninterruptible(async {
                duty.is_owed.store(true, SeqCst);
                let (doing, at) = (duty.begin(), self.in_body());
                doing.wait(&at).await;
                body(at).await
            });
            duty.watch(&self, form).await
        })
    }

    async fn clean_up(&self, program: &Program, has_begun: Flag, doing: Doing) -> Output {
        has_begun.store(true, SeqCst);
        let at = self.in_body().with_restore(None);
        doing.wait(&at).await;
        at.run(program).await
    }
}

/// The fate of work that a form promises to finish.
#[derive(Default)]
struct Duty {
    is_owed: Flag,
    has_waited: Flag,
    is_over: Flag,
}

/// Lives as long as the promised work does.
struct Doing {
    has_waited: Flag,
    _over: SetOnDrop,
}

impl Duty {
    fn owed() -> Self {
        Self { is_owed: Flag::new(true.into()), ..Self::default() }
    }

    fn begin(&self) -> Doing {
        Doing { has_waited: self.has_waited.clone(), _over: SetOnDrop(self.is_over.clone()) }
    }

    async fn watch(&self, at: &Place, form: impl Future<Output = Output>) -> Output {
        let form = pin!(form);
        // Dropped before the form, so it sees whether the work was still to be done.
        let _audit = Audit(self, at);
        form.await
    }
}

impl Doing {
    /// Awaits an effect, which gets to its end only under a mask.
    async fn wait(&self, at: &Place) {
        drop(at.build(&Program::Yield).await);
        self.has_waited.store(true, SeqCst);
    }
}

struct Audit<'a>(&'a Duty, &'a Place);

impl Drop for Audit<'_> {
    fn drop(&mut self) {
        let Self(duty, Place { ledger, exposure, .. }) = self;
        if !duty.is_owed.load(SeqCst) {
            return;
        }
        if duty.is_over.load(SeqCst) {
            ledger.require(duty.has_waited.load(SeqCst), "borrowed cleanup was cut short");
        } else {
            ledger.require(*exposure != Exposure::Nothing, "borrowed cleanup was skipped");
            ledger.skipped.add(1);
        }
    }
}
