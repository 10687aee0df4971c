//! Against a real server. The tests share the names of their workflows, so they run one at a time.

mod client;
mod failures;
mod fixture;
mod protocol;
mod proxy;
mod retries;
mod signals;
mod wire;

use std::convert::Infallible;
use std::net::TcpListener;
use std::sync::Mutex;
use std::time::Duration;

use client::{Server, setting};
use fibrant::{Fiber, Runtime};
use fibrant_durable::restate::Endpoint;
use fibrant_durable::{Error, Workflows};
use proxy::Proxy;

use crate::conformance::{Backend, Host, cases};
use crate::support::{Test, World, watchdog};

/// An endpoint that the server knows of.
pub struct Service {
    pub server: Server,
    listener: TcpListener,
    configure: fn(Endpoint) -> Endpoint,
    serving: Option<Fiber<Infallible, Error>>,
    runtime: Runtime,
}

impl Service {
    fn unregistered(workflows: Workflows, configure: fn(Endpoint) -> Endpoint) -> Self {
        let mut service = Self {
            server: Server::from_environment(),
            listener: TcpListener::bind("127.0.0.1:0").unwrap(),
            configure,
            serving: None,
            runtime: Runtime::builder().workers(2).enable_tokio().build().unwrap(),
        };
        service.restart(workflows);
        service
    }

    fn new(workflows: Workflows, configure: fn(Endpoint) -> Endpoint) -> Self {
        let service = Self::unregistered(workflows, configure);
        service.server.register(service.port());
        service
    }

    fn behind_a_proxy(workflows: Workflows) -> (Self, Proxy) {
        let service = Self::unregistered(workflows, |it| it);
        let proxy = Proxy::new(service.port());
        service.server.register(proxy.port);
        (service, proxy)
    }

    fn port(&self) -> u16 {
        self.listener.local_addr().unwrap().port()
    }

    /// Ends every attempt, and serves these workflows on the same port.
    pub fn restart(&mut self, workflows: Workflows) {
        if let Some(serving) = self.serving.take() {
            wait(async { drop(serving.interrupt().await) });
            let runs = || {
                self.runtime
                    .dump()
                    .fibers()
                    .iter()
                    .filter(|fiber| fiber.name == Some("durable run") && !fiber.is_interrupted)
                    .count()
            };
            client::eventually(|| (runs() == 0).then_some(()));
        }
        let endpoint = (self.configure)(workflows.on_restate(self.runtime.handle()));
        self.serving = Some(self.runtime.spawn(endpoint.serve(self.listener.try_clone().unwrap())));
    }
}

/// Blocks the test's own thread.
fn wait<T>(future: impl Future<Output = T>) -> T {
    struct Unpark(std::thread::Thread);
    impl std::task::Wake for Unpark {
        fn wake(self: std::sync::Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = std::sync::Arc::new(Unpark(std::thread::current())).into();
    let mut future = std::pin::pin!(future);
    loop {
        match future.as_mut().poll(&mut std::task::Context::from_waker(&waker)) {
            std::task::Poll::Ready(value) => return value,
            std::task::Poll::Pending => std::thread::park(),
        }
    }
}

fn alone(test: impl FnOnce() + Send + 'static) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    watchdog(test);
}

fn with_key(endpoint: Endpoint) -> Endpoint {
    endpoint.identity_key(setting("FIBRANT_RESTATE_IDENTITY_KEY"))
}

fn conform<T: Test>(case: fn(Host) -> T, configure: fn(Endpoint) -> Endpoint) {
    alone(move || {
        let world = World::default();
        let backend = Backend::Restate(Service::new(cases::workflows(&world), configure));
        wait(case(Host { backend, world })).unwrap();
    });
}

mod signed {
    use super::*;

    fn run<T: Test>(case: fn(Host) -> T) {
        conform(case, with_key);
    }

    conformance!(
        #[ignore = "needs a Restate server: run .ci/restate"]
        run
    );
    conformance!(@one [#[ignore = "needs a Restate server: run .ci/restate"]] run;
        an_interrupted_step_is_awaited_and_its_success_is_kept);
}

mod replayed_at_every_wait {
    use super::*;

    fn run<T: Test>(case: fn(Host) -> T) {
        conform(case, |endpoint| endpoint.inactivity_timeout(Duration::ZERO));
    }

    conformance!(
        #[ignore = "needs a Restate server: run .ci/restate"]
        run
    );
}
