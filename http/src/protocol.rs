//! hyper's two kinds of connection, behind one face.

use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::{HttpService, service_fn};
use hyper_util::rt::TokioIo;

use crate::body::ResponseBody;
use crate::lock;
use crate::requests::Requests;
use crate::settings::Settings;
use crate::socket::{LentSocket, ReadPause};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Version {
    Http1,
    Http2,
}

/// hyper's side of a connection. It must be polled in the connection's fiber, as it forks the requests.
pub(crate) trait Protocol: Send {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<hyper::Result<()>>;

    /// Has it close once the requests that have begun are answered.
    fn begin_stop(&mut self);
}

pub(crate) fn start(
    version: Version,
    socket: LentSocket,
    requests: &Arc<Requests>,
    settings: &Settings,
) -> Box<dyn Protocol> {
    let (pause, owner) = (socket.read_pause(), Arc::clone(requests));
    let socket = TokioIo::new(socket);
    let service = service_fn(move |request| Arc::clone(&owner).respond(request));
    match version {
        Version::Http1 => {
            Box::new(settings.http1_builder().serve_connection(socket, service).with_upgrades())
        }
        Version::Http2 => {
            let queue = Queue { tasks: Mutex::default(), pause, requests: Arc::clone(requests) };
            let executor = Executor(Arc::new(queue));
            let builder = settings.http2_builder(executor.clone());
            let connection = builder.serve_connection(socket, service);
            Box::new(Http2 { connection, executor, tasks: FuturesUnordered::new() })
        }
    }
}

/// The service that [`start`] makes.
trait Service:
    HttpService<Incoming, ResBody = ResponseBody, Error = Infallible, Future: Send + 'static>
    + Send
    + Unpin
{
}

impl<S> Service for S where
    S: HttpService<Incoming, ResBody = ResponseBody, Error = Infallible, Future: Send + 'static>
        + Send
        + Unpin
{
}

impl<S: Service> Protocol for http1::UpgradeableConnection<TokioIo<LentSocket>, S> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        Future::poll(Pin::new(self), cx)
    }

    fn begin_stop(&mut self) {
        Pin::new(self).graceful_shutdown();
    }
}

struct Http2<S: Service> {
    connection: http2::Connection<TokioIo<LentSocket>, S, Executor>,
    executor: Executor,
    /// One for each stream. They only move frames, since the application's code is in the requests'
    /// fibers. So they run here, where they can still send a 503 after those have been interrupted.
    tasks: FuturesUnordered<BoxFuture<'static, ()>>,
}

impl<S: Service> Http2<S> {
    /// Says whether there were any new tasks.
    fn take_new_tasks(&mut self) -> bool {
        let before = self.tasks.len();
        self.tasks.extend(lock(&self.executor.0.tasks).drain(..));
        self.executor.0.pause.set(false);
        self.tasks.len() > before
    }

    fn poll_tasks(&mut self, cx: &mut Context<'_>) {
        while self.tasks.poll_next_unpin(cx) == Poll::Ready(Some(())) {}
        // hyper has given up on any upgrade that it did not start at once, as after a reset.
        drop(self.executor.0.requests.take_upgraded());
    }
}

impl<S: Service> Protocol for Http2<S> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        // The tasks go first, so that the connection writes their frames in this turn.
        self.poll_tasks(cx);
        let poll = Pin::new(&mut self.connection).poll(cx);
        while self.take_new_tasks() {
            self.poll_tasks(cx);
        }
        poll
    }

    fn begin_stop(&mut self) {
        Pin::new(&mut self.connection).graceful_shutdown();
    }
}

/// The executor in hyper's HTTP/2 builder. Other crates have no need to name it.
#[derive(Clone)]
pub struct Executor(Arc<Queue>);

struct Queue {
    tasks: Mutex<Vec<BoxFuture<'static, ()>>>,
    /// Set while there are tasks. hyper accepts streams for as long as it finds more, so a client that
    /// resets each and opens another could otherwise keep it from returning, and fill this queue.
    pause: ReadPause,
    requests: Arc<Requests>,
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, task: F) {
        // Straight after it sends the head of an upgrade, hyper starts a task that lasts as long as the
        // upgraded stream does. So must the request.
        let task: BoxFuture<'static, ()> = match self.0.requests.take_upgraded() {
            None => Box::pin(task),
            Some(request) => Box::pin(async move {
                task.await;
                drop(request);
            }),
        };
        lock(&self.0.tasks).push(task);
        self.0.pause.set(true);
    }
}

impl Debug for Executor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Executor").finish_non_exhaustive()
    }
}
