//! The HTTP/2 server that Restate calls.

use std::convert::Infallible;
use std::fmt::{self, Debug};
use std::net::TcpListener;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use fibrant::{Effect, FiberHandle, Handle};
use http::{Request, Response, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Frame, Incoming};
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use restate_sdk::service::macro_support::{ServiceBoxFuture, service_definition};
use restate_sdk::service::{IntoServiceDefinition, Service, ServiceDefinition};
use restate_sdk_shared_core::{
    CoreVM, IdentityVerifier, ImplicitCancellationOption, VM, VMOptions,
};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::task::JoinSet;

use super::attempts::Attempts;
use super::connection::Connection;
use super::journal::RUN_HANDLER;
use super::signal::SIGNAL_HANDLER;
use super::{invocation, signal};
use crate::error::{Error, ErrorKind};
use crate::workflows::Workflows;

/// The server's own default.
const INACTIVITY_TIMEOUT: Duration = Duration::from_secs(60);
/// The server limits its attempts in progress, so senders that wait must soon make room for the run or
/// the relay that they wait for.
const SENDER_PATIENCE: Duration = Duration::from_secs(2);
/// The wait after a failed `accept`, which would fail again at once if descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

type Reply = Response<UnsyncBoxBody<Bytes, Box<dyn std::error::Error + Send + Sync>>>;

/// Workflows, and any ordinary Restate services beside them, ready to be served on one port.
///
/// ```no_run
/// use fibrant_durable::Workflows;
///
/// # let workflows = Workflows::new();
/// let runtime = fibrant::Runtime::builder().enable_tokio().build()?;
/// let endpoint = workflows.on_restate(runtime.handle());
/// runtime.block_on(endpoint.serve(std::net::TcpListener::bind("127.0.0.1:9080")?))?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "an endpoint does nothing until it is served"]
pub struct Endpoint {
    workflows: Workflows,
    runtime: Handle,
    inactivity_timeout: Duration,
    keys: Vec<String>,
    sdk: restate_sdk::endpoint::Builder,
}

impl Workflows {
    /// Prepares to serve these workflows to a Restate server. They and their steps run on `runtime`.
    ///
    /// The server schedules the runs and reports their stops, so `max_steps`, `max_runs` and `on_stopped`
    /// have no effect there.
    pub fn on_restate(self, runtime: Handle) -> Endpoint {
        Endpoint {
            workflows: self,
            runtime,
            inactivity_timeout: INACTIVITY_TIMEOUT,
            keys: Vec::new(),
            sdk: restate_sdk::endpoint::Endpoint::builder(),
        }
    }
}

impl Endpoint {
    /// Accepts only requests that are signed for this public key, or for another that was added so. It
    /// starts with `publickeyv1_`, and the server logs it. With no key, any request is accepted.
    pub fn identity_key(mut self, key: impl Into<String>) -> Self {
        self.keys.push(key.into());
        self
    }

    /// Sets how long a run waits in memory before the server suspends it, to be replayed when there is
    /// news. The default is a minute. Steps may take longer.
    ///
    /// Zero replays at every wait, which is a hard test of workflow code. A timeout or a cancel then
    /// takes effect only once the running steps have ended.
    pub fn inactivity_timeout(self, timeout: Duration) -> Self {
        Self { inactivity_timeout: timeout, ..self }
    }

    /// Also serves an ordinary service of [Restate's SDK](super::sdk), under the same identity keys.
    pub fn bind(self, service: impl IntoServiceDefinition) -> Self {
        Self { sdk: self.sdk.bind(service), ..self }
    }

    /// Answers the server's requests until the future is dropped. It needs a tokio context, such as that
    /// of [`enable_tokio`](fibrant::Builder::enable_tokio).
    ///
    /// # Errors
    /// At once, if there is no tokio context, or a key, a workflow's name or the listener is unfit.
    ///
    /// # Cancel safety
    /// Dropping the future closes its connections, which is not a cancel. Running steps are interrupted,
    /// nothing is compensated, and the server tries each run again.
    pub async fn serve(self, listener: TcpListener) -> Result<Infallible, Error> {
        if tokio::runtime::Handle::try_current().is_err() {
            return Err(invalid(
                "`serve` needs a tokio context. Build the runtime with `enable_tokio`, or await it \
                 inside tokio",
            ));
        }
        let router = Arc::new(self.into_router()?);
        let listener = listener.set_nonblocking(true).and_then(|()| listener.try_into());
        let listener: tokio::net::TcpListener = listener
            .map_err(|error| Error::new(ErrorKind::Io, format!("cannot listen: {error}")))?;
        let mut connections = JoinSet::new();
        loop {
            let Ok(stream) = accept(&listener).await else {
                fibrant::sleep(ACCEPT_PAUSE).await;
                continue;
            };
            while connections.try_join_next().is_some() {}
            let router = Arc::clone(&router);
            let service = hyper::service::service_fn(move |request| {
                std::future::ready(Ok::<_, Infallible>(router.route(request)))
            });
            let mut http = http2::Builder::new(TokioExecutor::new());
            // Each run in memory holds a stream, so a limit would keep a caller's callees from starting.
            http.max_concurrent_streams(None);
            connections.spawn(http.serve_connection(TokioIo::new(stream), service));
        }
    }

    fn into_router(self) -> Result<Router, Error> {
        let Self { workflows, runtime, inactivity_timeout, keys, mut sdk } = self;
        let mut identity = IdentityVerifier::default();
        for key in &keys {
            let unfit = |error| invalid(format!("the identity key `{key}` is unfit: {error}"));
            identity = identity.with_key(key).map_err(unfit)?;
            sdk = sdk.identity_key(key).map_err(unfit)?;
        }
        for name in workflows.versions.keys() {
            sdk = sdk.bind(describe(name, inactivity_timeout)?);
        }
        let heartbeat =
            if inactivity_timeout.is_zero() { INACTIVITY_TIMEOUT } else { inactivity_timeout } / 3;
        Ok(Router {
            workflows,
            runtime,
            heartbeat,
            identity,
            sdk: sdk.build(),
            attempts: Attempts::default(),
        })
    }
}

impl Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint").field("workflows", &self.workflows).finish_non_exhaustive()
    }
}

async fn accept(listener: &tokio::net::TcpListener) -> std::io::Result<tokio::net::TcpStream> {
    let (stream, _) = listener.accept().await?;
    // A step is two small writes, and the second would wait 35 ms for the first to be acknowledged.
    stream.set_nodelay(true)?;
    Ok(stream)
}

fn invalid(message: impl fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidArgument, message)
}

/// Puts a workflow in the SDK's answer to discovery.
fn describe(name: &'static str, inactivity_timeout: Duration) -> Result<ServiceDefinition, Error> {
    /// The SDK gets only the requests for handlers that the workflow does not have.
    struct NoHandler(&'static str);
    impl Service for NoHandler {
        type Future = ServiceBoxFuture;
        fn handle(&self, context: restate_sdk::endpoint::ContextInternal) -> ServiceBoxFuture {
            let error =
                restate_sdk::endpoint::Error::unknown_handler(self.0, context.handler_name());
            Box::pin(std::future::ready(Err(error)))
        }
    }
    let millis = |time: Duration| u64::try_from(time.as_millis()).unwrap_or(u64::MAX);
    let manifest = serde_json::json!({
        "name": name,
        "ty": "WORKFLOW",
        "handlers": [
            { "name": RUN_HANDLER, "ty": "WORKFLOW" },
            { "name": SIGNAL_HANDLER, "ty": "SHARED", "inactivityTimeout": millis(inactivity_timeout.min(SENDER_PATIENCE)) },
        ],
        "inactivityTimeout": millis(inactivity_timeout),
    });
    let manifest = serde_json::from_value(manifest)
        .map_err(|error| invalid(format!("`{name}` cannot name a service of Restate: {error}")))?;
    Ok(service_definition(NoHandler(name), manifest))
}

struct Router {
    workflows: Workflows,
    runtime: Handle,
    heartbeat: Duration,
    identity: IdentityVerifier,
    sdk: restate_sdk::endpoint::Endpoint,
    attempts: Attempts,
}

impl Router {
    fn route(self: &Arc<Self>, request: Request<Incoming>) -> Reply {
        let path = request.uri().path();
        let last: Vec<&str> = path.rsplit('/').take(3).collect();
        let (name, is_run) = match last[..] {
            [handler @ (RUN_HANDLER | SIGNAL_HANDLER), name, "invoke"] => {
                (self.workflows.versions.get_key_value(name), handler == RUN_HANDLER)
            }
            ["discover" | "health", ..] | [_, _, "invoke"] => (None, false),
            // The SDK panics at some of these.
            _ => return refuse(StatusCode::NOT_FOUND, "no such path"),
        };
        let Some((&name, _)) = name else {
            return self.sdk.handle(request).map(|body| body.map_err(Into::into).boxed_unsync());
        };
        match self.identity.verify_identity(request.headers(), path) {
            Ok(()) => self.invoke(name, is_run, request),
            Err(error) => refuse(StatusCode::UNAUTHORIZED, error),
        }
    }

    fn invoke(
        self: &Arc<Self>,
        name: &'static str,
        is_run: bool,
        request: Request<Incoming>,
    ) -> Reply {
        let (head, input) = request.into_parts();
        // A cancel must reach the workflow as an interruption, and not fail whatever it awaits.
        let implicit_cancellation = ImplicitCancellationOption::Disabled;
        let options = VMOptions { implicit_cancellation, ..VMOptions::default() };
        let vm = match CoreVM::new(head.headers, options) {
            Ok(vm) => vm,
            Err(error) => return refuse(StatusCode::UNSUPPORTED_MEDIA_TYPE, error),
        };
        let headers = vm.get_response_head().headers;
        let (router, (output, frames)) = (Arc::clone(self), unbounded_channel());
        let attempt = Effect::infallible(async move {
            let mut connection = Connection { vm, input, output };
            let result = router.attempt(&mut connection, name, is_run).await;
            // In a fiber of its own, so that the next attempt need not wait for the server to hang up.
            drop(router.runtime.spawn(Effect::infallible(connection.close(result))));
        });
        let fiber = self.runtime.spawn(attempt.named("durable run")).handle();
        let reply = headers
            .iter()
            .fold(Response::builder(), |reply, header| reply.header(&*header.key, &*header.value));
        let body = Output { frames, fiber }.map_err(Into::into).boxed_unsync();
        reply.body(body).unwrap_or_else(|error| refuse(StatusCode::INTERNAL_SERVER_ERROR, error))
    }

    async fn attempt(
        &self,
        connection: &mut Connection,
        name: &str,
        is_run: bool,
    ) -> Result<(), Error> {
        let Some(input) = connection.begin().await? else { return Ok(()) };
        if !is_run {
            return signal::handle(connection, name, &input).await;
        }
        self.attempts.replace(&input.invocation_id, &self.runtime).await;
        invocation::run(connection, &self.workflows, name, &input, self.heartbeat).await
    }
}

fn refuse(status: StatusCode, why: impl ToString) -> Reply {
    let mut reply = Response::new(Full::from(why.to_string()).map_err(Into::into).boxed_unsync());
    *reply.status_mut() = status;
    reply
}

/// The body of a response. If it is dropped, the server has given the attempt up, so its steps must end.
struct Output {
    frames: UnboundedReceiver<Bytes>,
    fiber: FiberHandle,
}

impl Body for Output {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        self.frames.poll_recv(cx).map(|bytes| bytes.map(|bytes| Ok(Frame::data(bytes))))
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        self.fiber.interrupt();
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_accepted_connection_does_not_delay_small_writes() {
        let runtime = fibrant::Runtime::builder().workers(1).enable_tokio().build().unwrap();
        let nodelay = runtime.block_on(async {
            let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
            let _client = std::net::TcpStream::connect(listener.local_addr()?)?;
            super::accept(&listener).await?.nodelay()
        });
        assert!(nodelay.unwrap());
    }
}
