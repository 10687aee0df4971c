use std::fmt;
use std::io;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use super::helpers::HelperThreads;
use super::reactors::IoSettings;
#[cfg(feature = "tokio")]
use super::reactors::TokioSource;
use super::shutdown::Owned;
use super::{Handle, Runtime};
use crate::cause::UnobservedFailure;
use crate::diagnostics::{DeadlockDetector, Metrics};
use crate::executor::Pool;
use crate::fiber::{Executor, Host, Roots, RuntimeRef, Settings};
use crate::support::shard;
use crate::time::Clock;

type Monitor = (Duration, Box<dyn FnMut(&Metrics) + Send>);

/// The settings of a [`Runtime`].
///
/// ```
/// let runtime = fibrant::Runtime::builder()
///     .workers(2)
///     .thread_name("api")
///     .on_unobserved(|failure| eprintln!("{failure}"))
///     .build()?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[must_use = "a builder does nothing until `build` is called"]
pub struct Builder {
    workers: Option<usize>,
    settings: Settings,
    grace: Duration,
    executor: Option<Arc<dyn Executor>>,
    io: IoSettings,
    monitor: Option<Monitor>,
    detector: Option<DeadlockDetector>,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            workers: None,
            settings: Settings::default(),
            grace: Duration::from_secs(5),
            executor: None,
            io: IoSettings::default(),
            monitor: None,
            detector: None,
        }
    }
}

impl Builder {
    /// Sets the number of worker threads. The default is one for each core.
    pub fn workers(mut self, count: usize) -> Self {
        self.workers = Some(count);
        self
    }

    /// Sets how many steps a fiber takes before it lets others run. The default is 2,048.
    ///
    /// A step is an instruction, a fork, or a completed operation on one of this crate's primitives.
    /// A send on an unbounded channel counts as 32, since nothing else holds its sender back.
    pub fn yield_after(mut self, steps: u32) -> Self {
        self.settings.yield_after = steps;
        self
    }

    /// Sets what the names of the runtime's threads start with, as in `fibrant-worker-0`.
    pub fn thread_name(mut self, prefix: impl Into<String>) -> Self {
        self.settings.threads.prefix = prefix.into();
        self
    }

    /// Sets the stack size, in bytes, of workers and blocking threads. The default is the standard
    /// library's.
    pub fn thread_stack_size(mut self, bytes: usize) -> Self {
        self.settings.threads.stack_size = Some(bytes);
        self
    }

    /// Sets the most threads that [`Effect::blocking`](crate::Effect::blocking) uses. The default is 256.
    pub fn blocking_threads(mut self, count: usize) -> Self {
        self.settings.blocking_limit = count;
        self
    }

    /// Sets how long an idle blocking thread is kept. The default is 10 seconds.
    pub fn blocking_keep_alive(mut self, idle: Duration) -> Self {
        self.settings.blocking_keep_alive = idle;
        self
    }

    /// Sets the grace of the shutdown that dropping the runtime starts. The default is 5 seconds.
    pub fn shutdown_grace(mut self, grace: Duration) -> Self {
        self.grace = grace;
        self
    }

    /// Sets what is done with a failure that can reach nobody, such as that of a fiber whose handle was
    /// dropped. By default it is printed to stderr, or with the `tracing` feature becomes an event.
    ///
    /// `hook` runs on whichever thread finds the failure lost, and should return quickly.
    pub fn on_unobserved(
        mut self,
        hook: impl Fn(UnobservedFailure) + Send + Sync + 'static,
    ) -> Self {
        self.settings.on_unobserved = Arc::new(hook);
        self
    }

    /// Runs the fibers on `executor` instead of on workers of the runtime's own.
    pub fn executor(mut self, executor: impl Executor) -> Self {
        self.executor = Some(Arc::new(executor));
        self
    }

    /// Gives the workers a tokio context, so that tokio's sockets, timers and the libraries built on them
    /// work in fibers. That tokio runtime ends with this one.
    ///
    /// An idle worker waits inside tokio's reactor, and one more thread stands in while every worker is
    /// held up. Tasks from `tokio::spawn` run one at a time, on whichever of those threads is in the
    /// reactor. So [`fork`](crate::fork) what should run in parallel.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let runtime = fibrant::Runtime::builder().enable_tokio().build()?;
    /// runtime.block_on(async {
    ///     tokio::time::sleep(Duration::from_millis(1)).await;
    ///     tokio::net::TcpListener::bind("127.0.0.1:0").await.map(drop)
    /// })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[cfg(feature = "tokio")]
    pub fn enable_tokio(mut self) -> Self {
        self.io.tokio = Some(TokioSource::Own);
        self
    }

    /// Like [`enable_tokio`](Self::enable_tokio), with a tokio runtime that something else drives.
    #[cfg(feature = "tokio")]
    pub fn tokio_context(mut self, handle: tokio::runtime::Handle) -> Self {
        self.io.tokio = Some(TokioSource::Given(handle));
        self
    }

    /// Has an idle worker wait inside async-io's reactor, so that an event of smol's sockets is handled
    /// on the thread that then runs its fiber. One more thread stands in while every worker is held up.
    ///
    /// Those sockets also work without this, through async-io's own thread. That is what they do if
    /// `enable_tokio` is set too, since a worker can wait in only one reactor.
    ///
    /// ```
    /// use std::net::UdpSocket;
    ///
    /// let runtime = fibrant::Runtime::builder().enable_async_io().build()?;
    /// let length = runtime.block_on(async {
    ///     let socket = async_io::Async::<UdpSocket>::bind(([127, 0, 0, 1], 0))?;
    ///     socket.send_to(b"ping", socket.get_ref().local_addr()?).await?;
    ///     socket.recv(&mut [0; 8]).await
    /// })?;
    /// assert_eq!(length, 4);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[cfg(feature = "async-io")]
    pub fn enable_async_io(mut self) -> Self {
        self.io.async_io = true;
        self
    }

    /// Calls `report` with the counters every `interval`, from a thread of its own.
    pub fn monitor(
        mut self,
        interval: Duration,
        report: impl FnMut(&Metrics) + Send + 'static,
    ) -> Self {
        self.monitor = Some((interval, Box::new(report)));
        self
    }

    /// Watches for deadlocks, and for fibers that hold their thread.
    pub fn detect_deadlocks(mut self, detector: DeadlockDetector) -> Self {
        self.detector = Some(detector);
        self
    }

    /// Starts the runtime.
    ///
    /// # Errors
    /// [`InvalidInput`](io::ErrorKind::InvalidInput), naming the setting, if one makes no sense.
    /// Otherwise, if a thread cannot be started.
    #[track_caller]
    pub fn build(self) -> io::Result<Runtime> {
        if let Some(complaint) = self.complaint() {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, complaint));
        }
        let threads = self.workers.unwrap_or_else(shard::parallelism);
        let options = self.settings.threads.clone();
        let clock = Clock::real(threads, &options.prefix);
        let io = self.io.build()?;
        let (host, workers) = match self.executor {
            Some(executor) => (Host::Foreign(executor), None),
            None => {
                let workers = Pool::prepare_with(threads, Arc::clone(&clock), io.reactor);
                (Host::Pool { id: workers.pool.id(), workers: threads }, Some(workers))
            }
        };
        // One shard more than there are workers leaves one for the threads outside.
        let roots = Roots::new(host, clock, self.settings, threads + 1);
        let handle = Handle::new(roots, workers.as_ref().map(|workers| Arc::clone(&workers.pool)));
        let owned = Owned {
            handle: handle.clone(),
            helpers: HelperThreads::new(options.clone()),
            site: Location::caller(),
        };

        // From here on, dropping `runtime` on an error stops the threads that have started.
        let mut runtime = Runtime { handle: handle.clone(), owned: None, grace: self.grace };
        let helpers = &runtime.owned.insert(owned).helpers;
        if let Some(tokio) = io.tokio {
            handle.set_tokio(tokio);
        }
        if let Some(mut workers) = workers {
            if let Some(standby) = workers.standby.take() {
                helpers.stand_by(standby, io.owner)?;
            }
            let handle = handle.clone();
            workers.start(&options, move |work| {
                handle.in_context(|| RuntimeRef::new(handle.shared()).enter(work));
            })?;
        }
        if let Some((interval, mut report)) = self.monitor {
            let handle = handle.clone();
            helpers.every(interval, "monitor", move || report(&handle.metrics()))?;
        }
        if let Some(mut detector) = self.detector {
            helpers.every(detector.interval, "detector", move || detector.look(handle.shared()))?;
        }
        Ok(runtime)
    }

    fn complaint(&self) -> Option<&'static str> {
        let has_worker_settings = self.workers.is_some() || self.io.is_set();
        let faults = [
            (self.workers == Some(0), "`workers` must be at least 1"),
            (self.workers > Some(usize::from(u16::MAX)), "`workers` must be at most 65,535"),
            (self.settings.yield_after == 0, "`yield_after` must be at least 1"),
            (self.settings.blocking_limit == 0, "`blocking_threads` must be at least 1"),
            (self.settings.threads.prefix.contains('\0'), "`thread_name` must not contain a NUL"),
            (
                self.monitor.as_ref().is_some_and(|monitor| monitor.0.is_zero()),
                "the `interval` of `monitor` must not be zero",
            ),
            (
                self.detector.as_ref().is_some_and(|detector| detector.interval.is_zero()),
                "the detector's `interval` must not be zero",
            ),
            (
                self.executor.is_some() && has_worker_settings,
                "`workers`, a tokio context and `enable_async_io` are for the bundled executor, which `executor` replaces",
            ),
        ];
        faults.into_iter().find_map(|(is_faulty, complaint)| is_faulty.then_some(complaint))
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("workers", &self.workers)
            .field("yield_after", &self.settings.yield_after)
            .field("thread_name", &self.settings.threads.prefix)
            .field("shutdown_grace", &self.grace)
            .finish_non_exhaustive()
    }
}
