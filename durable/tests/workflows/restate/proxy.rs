//! Stands between the server and an endpoint, to lose connections and to record journals.

use std::error::Error;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{RecvStream, SendStream};
use http::{Request, Response};
use tokio::net::TcpListener;
use tokio::task::AbortHandle;

use super::wire::{self, END, Message, Messages, OUTPUT};

type Passed = Result<(), Box<dyn Error + Send + Sync>>;

/// All that the server sent for an invocation that has its output: the start, and then the journal.
#[derive(Clone)]
pub struct Recording {
    pub path: String,
    pub messages: Vec<Message>,
}

/// It loses the message that follows each output, so the server replays each invocation once more.
pub struct Proxy {
    pub port: u16,
    state: Arc<Mutex<State>>,
    _runtime: tokio::runtime::Runtime,
}

#[derive(Default)]
struct State {
    connections: Vec<AbortHandle>,
    recordings: Vec<Recording>,
}

impl Proxy {
    pub fn new(endpoint: u16) -> Self {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_io().build().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (port, state) = (listener.local_addr().unwrap().port(), Arc::default());
        runtime.spawn(accept(listener, endpoint, Arc::clone(&state)));
        Self { port, state, _runtime: runtime }
    }

    pub fn recordings(&self) -> Vec<Recording> {
        self.state.lock().unwrap().recordings.clone()
    }

    pub fn lose_connections(&self) {
        self.state.lock().unwrap().connections.drain(..).for_each(|task| task.abort());
    }
}

async fn accept(listener: TcpListener, endpoint: u16, state: Arc<Mutex<State>>) -> Passed {
    loop {
        let (stream, shared) = (listener.accept().await?.0, Arc::clone(&state));
        stream.set_nodelay(true)?;
        let connection = tokio::spawn(async move {
            let mut connection = h2::server::handshake(stream).await?;
            // So that the requests end with their connection.
            let mut requests = tokio::task::JoinSet::new();
            while let Some((request, reply)) = connection.accept().await.transpose()? {
                requests.spawn(pass(request, reply, endpoint, Arc::clone(&shared)));
            }
            Passed::Ok(())
        });
        state.lock().unwrap().connections.push(connection.abort_handle());
    }
}

async fn pass(
    request: Request<RecvStream>,
    mut reply: SendResponse<Bytes>,
    endpoint: u16,
    state: Arc<Mutex<State>>,
) -> Passed {
    let (head, input) = request.into_parts();
    let path = head.uri.path().to_owned();
    let (response, mut to_endpoint) = wire::open(endpoint, Request::from_parts(head, ())).await?;
    let (head, mut output) = response.await?.into_parts();
    let mut to_server = reply.send_response(Response::from_parts(head, ()), false)?;
    if !path.starts_with("/invoke/") {
        while let Some(data) = output.data().await {
            to_server.send_data(data?, false)?;
        }
        return Ok(to_server.send_data(Bytes::new(), true)?);
    }
    let down = async {
        let (mut input, mut messages) = (Messages::new(input), Vec::new());
        while let Some(message) = input.next().await {
            to_endpoint.send_data(message.encode(), false)?;
            messages.push(message.clone());
            if message.kind == OUTPUT {
                // Notifications can follow the output, and are of no use to a replay.
                let recording = Recording { path: path.clone(), messages: messages.clone() };
                state.lock().unwrap().recordings.push(recording);
            }
        }
        Ok(to_endpoint.send_data(Bytes::new(), true)?)
    };
    let (down, up) = futures_util::future::join(down, pass_up(output, to_server)).await;
    up.and(down)
}

async fn pass_up(output: RecvStream, mut to_server: SendStream<Bytes>) -> Passed {
    let (mut output, mut has_output) = (Messages::new(output), false);
    while let Some(message) = output.next().await {
        if !(has_output && message.kind == END) {
            to_server.send_data(message.encode(), false)?;
        }
        has_output |= message.kind == OUTPUT;
    }
    Ok(to_server.send_data(Bytes::new(), true)?)
}
