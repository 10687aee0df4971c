//! `?` on effects, fibers and exits, with the usual error libraries.

use std::error::Error;
use std::num::ParseIntError;

use anyhow::Context;
use fibrant::{Cause, Effect, fork};

use crate::support::{on_every_host, watchdog, workers};

type Boxed = Box<dyn Error + Send + Sync>;

#[derive(Debug, thiserror::Error)]
enum AppError {
    #[error("not a number")]
    Parse(#[from] ParseIntError),
    #[error("a worker stopped")]
    Worker(#[from] Cause<ParseIntError>),
}

fn parse(text: &'static str) -> Effect<u32, ParseIntError> {
    Effect::attempt(|| text.parse())
}

/// Uses `?` on an effect, a join, a fiber's exit and a sandbox.
async fn sum<E>(texts: [&'static str; 4]) -> Result<u32, E>
where
    E: From<ParseIntError> + From<Cause<ParseIntError>>,
{
    let [awaited, joined, exited, sandboxed] = texts.map(parse);
    let mut sum = awaited.await?;
    sum += fork(joined).join().await?;
    sum += fork(exited).await?;
    Ok(sum + sandboxed.sandbox().await?)
}

const GOOD: [&str; 4] = ["1", "2", "3", "4"];
const BAD_ERRORS: [[&str; 4]; 2] = [["x", "2", "3", "4"], ["1", "x", "3", "4"]];
const BAD_CAUSES: [[&str; 4]; 2] = [["1", "2", "x", "4"], ["1", "2", "3", "x"]];

#[test]
fn anyhow_takes_errors_and_causes() {
    on_every_host(|| async {
        let sum = |texts| Effect::new(sum::<anyhow::Error>(texts));
        assert_eq!(sum(GOOD).await.unwrap(), 10);
        for (error, cause) in BAD_ERRORS.into_iter().zip(BAD_CAUSES) {
            assert!(sum(error).await.unwrap_err().is::<ParseIntError>());
            assert!(sum(cause).await.unwrap_err().is::<Cause<ParseIntError>>());
        }
    });
}

#[test]
fn boxed_errors_take_errors_and_causes() {
    on_every_host(|| async {
        let sum = |texts| Effect::new(sum::<Boxed>(texts));
        assert_eq!(sum(GOOD).await.unwrap(), 10);
        for (error, cause) in BAD_ERRORS.into_iter().zip(BAD_CAUSES) {
            assert!(sum(error).await.unwrap_err().is::<ParseIntError>());
            assert!(sum(cause).await.unwrap_err().is::<Cause<ParseIntError>>());
        }
    });
}

#[test]
fn thiserror_takes_errors_and_causes() {
    on_every_host(|| async {
        let sum = |texts| Effect::new(sum::<AppError>(texts));
        assert_eq!(sum(GOOD).await.unwrap(), 10);
        for (error, cause) in BAD_ERRORS.into_iter().zip(BAD_CAUSES) {
            assert!(matches!(sum(error).await, Err(AppError::Parse(_))));
            assert!(matches!(sum(cause).await, Err(AppError::Worker(_))));
        }
    });
}

#[test]
fn an_exit_that_holds_a_dynamic_error_converts_too() {
    fn with_anyhow() -> anyhow::Result<u32> {
        Ok(workers(1).block_on(async { parse("x").await.context("reading the port") })?)
    }
    fn with_box() -> Result<u32, Boxed> {
        Ok(workers(1).block_on(parse("x").err_into::<Boxed>())?)
    }
    assert!(watchdog(with_anyhow).unwrap_err().to_string().starts_with("reading the port"));
    assert!(watchdog(with_box).unwrap_err().to_string().starts_with("invalid digit"));
}

#[test]
fn a_cause_prints_the_context_chain_of_an_anyhow_error() {
    let error = "x".parse::<u8>().context("reading the port").unwrap_err();
    let printed = anyhow::Error::from(Cause::fail(error)).to_string();
    assert_eq!(printed, "reading the port: invalid digit found in string");
}
