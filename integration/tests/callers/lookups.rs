//! A reqwest client whose resolver awaits an effect.

use std::pin::pin;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use fibrant::{Effect, fork, future};
use futures::FutureExt;
use futures::future::{BoxFuture, join_all, select};
use reqwest::Client;

use crate::on_both_executors;
use crate::resolver::Resolver;
use crate::server::{OnStop, Server};
use crate::support::{MILLI, yield_times};

/// Where a request is made.
#[derive(Clone, Copy)]
enum Caller {
    Fiber,
    Task,
}

impl Caller {
    fn start(self, work: impl Future<Output = ()> + Send + 'static) -> BoxFuture<'static, ()> {
        match self {
            Self::Fiber => fork(Effect::<()>::from_future(work)).map(Result::unwrap).boxed(),
            Self::Task => tokio::spawn(work).map(Result::unwrap).boxed(),
        }
    }
}

/// Checks the reply, if it comes within `limit`.
fn get(client: &Client, url: (&str, u16, &str), limit: Option<Duration>) -> BoxFuture<'static, ()> {
    let (host, port, path) = url;
    let (request, path) = (client.get(format!("http://{host}:{port}{path}")), path.to_owned());
    let request = limit.into_iter().fold(request, reqwest::RequestBuilder::timeout);
    Box::pin(async move {
        match async { request.send().await?.text().await }.await {
            Ok(reply) => assert_eq!(reply, path),
            Err(error) => assert!(error.is_timeout() && limit.is_some(), "{error:?}"),
        }
    })
}

/// Makes the `n`th request of a load. Most are given up, each in its own way and at its own point.
async fn request(client: &Client, port: u16, n: u64) {
    let (way, is_stuck, limit) = (n % 7, n.is_multiple_of(5), MILLI * (n % 3) as u32);
    let host = if is_stuck && way > 0 { "stuck.test".into() } else { format!("{}.test", n % 4) };
    let reply = get(client, (&host, port, &format!("/{n}")), (way == 1).then_some(limit));
    match way {
        0 | 1 => reply.await,
        2 => _ = tokio::time::timeout(limit, reply).await,
        3 => _ = future::timeout(limit, reply).await,
        4 => _ = Effect::<()>::from_future(reply).timeout(limit).await,
        5 => {
            _ = select(Effect::<()>::from_future(reply).into_future(), pin!(yield_times(n % 16)))
                .await
        }
        _ => _ = select(reply, pin!(yield_times(n % 16))).await,
    }
}

async fn under_load(caller: Caller) {
    let ((server, _), resolver) = (Server::start(OnStop::Abort).await, Resolver::new());
    let (client, port) = (resolver.client(), server.address.port());
    let users = (0..24).map(|user| {
        let client = client.clone();
        caller.start(async move {
            for n in 0..40 {
                request(&client, port, user * 40 + n).await;
            }
        })
    });
    join_all(users).await;
    let lookups = resolver.lookups.all_cleaned().await;
    resolver.queries.all_cleaned().await;
    assert!(0 < lookups.succeeded && lookups.succeeded < lookups.started, "{lookups:?}");
    assert_eq!(resolver.panics.take(), [""; 0]);
}

/// When a connection comes free first, the pool gives the half-polled lookup to a task of its own.
async fn overtaken_by_the_pool(caller: Caller) {
    let ((server, _), resolver) = (Server::start(OnStop::Abort).await, Resolver::new());
    let (client, port) = (resolver.client(), server.address.port());
    let first = caller.start(get(&client, ("shop.test", port, "/held"), None));
    server.requests.wait_for(|counts| counts.started == 1).await;
    resolver.is_gated.store(true, SeqCst);
    let second = caller.start(get(&client, ("shop.test", port, "/"), None));
    resolver.queries.wait_for(|counts| counts.started == 2).await;
    server.gate.count_down();
    join_all([first, second]).await;
    resolver.gate.count_down();
    assert_eq!(resolver.lookups.all_cleaned().await.succeeded, 2);
    assert_eq!(resolver.panics.take(), [""; 0]);
}

#[test]
fn every_lookup_cleans_up_under_load_from_fibers() {
    on_both_executors(|| under_load(Caller::Fiber));
}

#[test]
fn every_lookup_cleans_up_under_load_from_tokio_tasks() {
    on_both_executors(|| under_load(Caller::Task));
}

#[test]
fn a_lookup_goes_on_after_the_fiber_that_began_it() {
    on_both_executors(|| overtaken_by_the_pool(Caller::Fiber));
}

#[test]
fn a_lookup_goes_on_after_the_task_that_began_it() {
    on_both_executors(|| overtaken_by_the_pool(Caller::Task));
}
