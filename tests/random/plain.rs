//! What a program in which nothing is interrupted means, as plain futures with no effect in them.

use std::pin::Pin;
use std::task::Poll;

use fibrant::{sleep, yield_now};
use futures::future::{self, BoxFuture};
use futures::stream::{self, FuturesUnordered};
use futures::{FutureExt, Stream, StreamExt, poll};

use crate::effect::ticks;
use crate::form::Form;
use crate::program::Program;

pub type Output = Result<u8, u8>;

pub type Steps = std::sync::Mutex<Vec<u8>>;

pub fn run<'a>(program: &'a Program, steps: &'a Steps) -> BoxFuture<'a, Output> {
    let run = |part| run(part, steps);
    Box::pin(async move {
        match program {
            Program::Succeed(n) => Ok(*n),
            Program::Fail(n) | Program::Future(Form::Fail(n)) => Err(*n),
            Program::Step(n) | Program::Future(Form::Step(n)) => {
                steps.lock().unwrap().push(*n);
                Ok(*n)
            }
            Program::Yield | Program::Future(Form::Yield) => yield_now().map(|()| Ok(0)).await,
            Program::Sleep(n) | Program::Future(Form::Sleep(n)) => {
                sleep(ticks(*n)).await;
                run(&Program::Step(0)).await
            }
            Program::Suspend(inner) | Program::Mask(inner) => run(inner).await,
            Program::Add(a, b) | Program::Future(Form::Then(a, b)) => {
                Ok(run(a).await?.wrapping_add(run(b).await?))
            }
            Program::CatchAll(inner, handler) => match run(inner).await {
                Err(error) => Ok(run(handler).await?.wrapping_add(error)),
                value => value,
            },
            Program::Ensuring(inner, finalizer) => (run(inner).await, run(finalizer).await).0,
            Program::Retry(inner) | Program::Future(Form::Retry(inner)) => match run(inner).await {
                Err(_) => sleep(ticks(0)).then(|()| run(inner)).await,
                value => value,
            },
            Program::Future(form) => run_form(form, steps).await,
            other => unreachable!("{other:?} has no plain meaning"),
        }
    })
}

async fn run_form(form: &Form, steps: &Steps) -> Output {
    let run = |part| run(part, steps);
    match form {
        Form::TaskLocal(inner) | Form::Instrument(inner) => run(inner).await,
        Form::Zip(a, b) => {
            let (mut a, mut b) = (future::maybe_done(run(a)), future::maybe_done(run(b)));
            let (mut a, mut b) = (Pin::new(&mut a), Pin::new(&mut b));
            // Unlike `join`, it polls the left again as soon as the right has ended.
            let both = future::select(a.as_mut(), b.as_mut());
            both.then(|first| first.factor_first().1).await;
            Ok(a.take_output().unwrap()?.wrapping_add(b.take_output().unwrap()?))
        }
        Form::Join(a, b) => {
            let (a, b) = future::join(run(a), run(b)).await;
            Ok(a?.wrapping_add(b?))
        }
        Form::Unordered(parts) => sum(parts.iter().map(run).collect::<FuturesUnordered<_>>()).await,
        Form::Buffered(parts) | Form::HandedOn(parts) => {
            let all: Vec<_> = parts.iter().map(run).collect();
            sum(stream::iter(all).buffered(2)).await
        }
        Form::ForEach(parts) => {
            let all: Vec<_> = parts.iter().map(run).collect();
            sum(stream::iter(all).buffer_unordered(2)).await
        }
        Form::Shared(_, inner) => {
            let shared = run(inner).shared();
            let (a, b) = future::join(shared.clone(), shared).await;
            Ok(a?.wrapping_add(b?))
        }
        Form::Move(_, inner, meanwhile) => {
            let mut moved = future::maybe_done(run(inner));
            let _: Poll<()> = poll!(&mut moved);
            let first = run(meanwhile).await?;
            (&mut moved).await;
            Ok(first.wrapping_add(Pin::new(&mut moved).take_output().unwrap()?))
        }
        // The cleanups and masked bodies of a program begin with a yield.
        Form::Ensuring(body, cleanup) | Form::Settle(body, cleanup) => {
            (run(body).await, yield_now().await, run(cleanup).await).0
        }
        Form::Uninterruptible(inner) => yield_now().then(|()| run(inner)).await,
        other => unreachable!("{other:?} has no plain meaning"),
    }
}

async fn sum(outputs: impl Stream<Item = Output>) -> Output {
    let outputs: Vec<_> = outputs.collect().await;
    outputs.into_iter().try_fold(0_u8, |sum, output| Ok(sum.wrapping_add(output?)))
}
