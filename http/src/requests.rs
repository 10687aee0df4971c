//! The requests of one connection: starting them within its limit, and stopping them.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::pin::pin;
use std::sync::{Arc, Mutex};

use fibrant::host::fork_now;
use fibrant::{Ended, FiberHandle, fork, future};
use futures_util::future::{select, select_all};
use hyper::body::Incoming;
use hyper::{Request, Response, StatusCode, Version};
use tracing::info_span;

use crate::app::App;
use crate::body::{Reply, ResponseBody};
use crate::exchange::{self, Deadline, Head, Sequel};
use crate::lock;
use crate::output::{Output, Unsent};

const NAME: &str = "request";

/// Only the connection's fiber uses it. The locks are there because hyper holds it too.
pub(crate) struct Requests {
    state: Mutex<State>,
    /// Keeps requests in order while they wait for room, and has only the first watch for it.
    turn: fibrant::sync::Mutex<()>,
    limit: usize,
    pub(crate) output: Output,
}

struct State {
    /// `None` once no more requests may start.
    app: Option<Box<dyn App>>,
    /// Every request whose fiber has not ended, and some that have.
    started: VecDeque<(FiberHandle, Deadline)>,
    upgraded: Option<Reply>,
}

impl Requests {
    pub(crate) fn new(app: Box<dyn App>, limit: usize) -> Self {
        let state = Mutex::new(State { app: Some(app), started: VecDeque::new(), upgraded: None });
        Self { state, turn: Default::default(), limit, output: Output::default() }
    }

    /// What hyper calls for each request.
    #[expect(clippy::manual_async_fn, reason = "its future would hold the request twice")]
    pub(crate) fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<ResponseBody>, Infallible>> {
        async move {
            let unsent = self.output.begin_response();
            if self.turn.try_lock().is_none() || self.ends_if_full().is_some() {
                Box::pin(self.wait_for_room()).await;
            }
            let Some(mut reply) = self.start(request, unsent) else {
                return Ok(bare(StatusCode::SERVICE_UNAVAILABLE));
            };
            Ok(match reply.head().await {
                Ok(Head { parts, sequel: Sequel::Body(length) }) => {
                    Response::from_parts(parts, ResponseBody::Streaming(reply, length))
                }
                Ok(Head { parts, sequel: Sequel::Upgrade }) => {
                    lock(&self.state).upgraded = Some(reply);
                    Response::from_parts(parts, ResponseBody::Empty)
                }
                Err(status) => bare(status),
            })
        }
    }

    async fn wait_for_room(&self) {
        let _turn = self.turn.lock().await;
        while let Some(ends) = self.ends_if_full() {
            select(select_all(ends), pin!(future::interrupted())).await;
            if FiberHandle::current().is_some_and(|connection| connection.is_interrupted()) {
                self.interrupt();
            }
        }
    }

    /// If a new request has to wait, the ends of the fibers that it waits for.
    ///
    /// HTTP/2 stops counting a stream when its client resets it, but its fiber may clean up for much longer.
    fn ends_if_full(&self) -> Option<Vec<Ended>> {
        let State { app, started, .. } = &mut *lock(&self.state);
        while started.front().is_some_and(|(fiber, _)| fiber.is_done()) {
            started.pop_front();
        }
        if started.len() >= self.limit {
            started.retain(|(fiber, _)| !fiber.is_done());
        }
        (started.len() >= self.limit && app.is_some())
            .then(|| started.iter().map(|(fiber, _)| fiber.ended()).collect())
    }

    fn start(&self, request: Request<Incoming>, unsent: Unsent) -> Option<Reply> {
        let mut state = lock(&self.state);
        let app = state.app.as_ref()?;
        // The query is left out, as it may hold secrets.
        let span = info_span!(NAME, method = %request.method(), path = request.uri().path());
        let (sender, receiver) = exchange::channel();
        let is_alone = request.version() < Version::HTTP_2;
        let work = app.respond(request, sender);
        // An HTTP/1 connection has nothing else to do meanwhile, so it saves a task and two wake-ups by
        // taking the request's first turn itself. HTTP/2 requests must be able to run side by side.
        let fiber =
            span.in_scope(|| if is_alone { fork_now(NAME, work) } else { fork(work.named(NAME)) });
        if !fiber.is_done() {
            state.started.push_back((fiber.handle(), receiver.deadline()));
        }
        Some(Reply::new(receiver, fiber, unsent))
    }

    /// The request whose upgrade hyper has just been given. It lasts as long as the result does.
    pub(crate) fn take_upgraded(&self) -> Option<Reply> {
        lock(&self.state).upgraded.take()
    }

    /// Interrupts every request. Any that has yet to start gets a 503.
    pub(crate) fn interrupt(&self) {
        let mut state = lock(&self.state);
        if state.app.take().is_some() {
            state.started.iter().for_each(|(fiber, _)| fiber.interrupt());
        }
    }

    /// Gives a 503 to each request that has no response yet, and fails each body that is not complete.
    pub(crate) fn expire(&self) {
        lock(&self.state).started.iter().for_each(|(_, deadline)| deadline.expire());
    }

    /// Waits until the requests that have started have cleaned up.
    pub(crate) async fn ended(&self) {
        let ends: Vec<_> = lock(&self.state).started.iter().map(|it| it.0.ended()).collect();
        for end in ends {
            end.await;
        }
    }
}

fn bare(status: StatusCode) -> Response<ResponseBody> {
    let mut response = Response::new(ResponseBody::Empty);
    *response.status_mut() = status;
    response
}
