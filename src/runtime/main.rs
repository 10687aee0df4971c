//! Running an effect as a whole program.

use std::fmt::{Debug, Display};
use std::io::{self, Write};
use std::process::{ExitCode, Termination};
use std::time::{Duration, Instant};

use super::Runtime;
#[cfg(all(feature = "signal", unix))]
use super::signals::SignalWatch;
use crate::cause::Cause;
use crate::fiber::IntoEffect;
use crate::fiber::wait_for_cleanup;
use crate::wait::blocking;

/// The exit code of a program that panics.
const DEFECT: u8 = 101;
/// The shell's exit code for a program ended by a signal is this plus the signal's number.
pub(super) const SIGNALLED: u8 = 128;
const SIGINT: u8 = 2;

/// Runs `effect` as the whole program, on a default [`Runtime`]. See [`Runtime::run_main`].
///
/// The error crosses threads, so write `Box<dyn Error + Send + Sync>` for `Box<dyn Error>`.
///
/// ```
/// use std::process::ExitCode;
///
/// fn main() -> ExitCode {
///     fibrant::run_main(async {
///         println!("{} bytes", std::fs::metadata("Cargo.toml")?.len());
///         Ok::<_, std::io::Error>(())
///     })
/// }
/// ```
#[doc(alias("main", "runMain", "IOApp", "ZIOAppDefault", "ctrl_c"))]
#[track_caller]
pub fn run_main<A, E>(
    effect: impl IntoEffect<A, E>, // for `Box<dyn Error>`, write `Box<dyn Error + Send + Sync>`
) -> ExitCode
where
    A: Termination + Send + 'static,
    E: Debug + Send + 'static,
{
    match Runtime::new() {
        Ok(runtime) => runtime.run_main(effect),
        Err(error) => {
            tell(format_args!("error: could not start the runtime: {error}"));
            ExitCode::FAILURE
        }
    }
}

impl Runtime {
    /// Runs `effect` as the whole program: waits for it and all cleanup, prints any failure to stderr,
    /// shuts down, and gives the code for `main` to return.
    ///
    /// With the `signal` feature on Unix, Ctrl-C and SIGTERM interrupt the effect. A Ctrl-C after
    /// either exits at once. A repeated SIGTERM does not.
    ///
    /// The effect's own finalizers have no time limit. Daemons and the cleanup of dropped effects get the
    /// runtime's [grace](crate::Builder::shutdown_grace).
    ///
    /// | The effect | Exit code |
    /// |---|---|
    /// | succeeds | that of its value: 0 for `()` |
    /// | fails | 1 |
    /// | dies | 101 |
    /// | is interrupted | 143 after SIGTERM, otherwise 130 |
    ///
    /// An effect that masks the interruption and gets to its end has succeeded or failed as usual.
    ///
    /// # Panics
    /// Where [`block_on`](Self::block_on) does.
    #[track_caller]
    pub fn run_main<A, E>(
        self,
        effect: impl IntoEffect<A, E>, // for `Box<dyn Error>`, write `Box<dyn Error + Send + Sync>`
    ) -> ExitCode
    where
        A: Termination + Send + 'static,
        E: Debug + Send + 'static,
    {
        assert!(
            !self.handle.needs_current_thread(),
            "`run_main` would block a thread that this runtime needs for its fibers"
        );
        let signals = SignalWatch::start();
        let fiber = self.spawn(effect);
        signals.interrupt_on_signal(fiber.handle());
        let code = match blocking::block_on(fiber) {
            Ok(value) => value.report(),
            Err(cause) => report(&cause, signals.received()),
        };
        // Cleanup that is under way may need the runtime's tokio, and the shutdown may start more.
        let grace = self.grace;
        cleanup_ends_within(grace);
        drop(self);
        if !cleanup_ends_within(grace) {
            tell("fibrant: exiting before the cleanup of dropped effects has ended");
        }
        code
    }
}

fn report<E: Debug>(cause: &Cause<E>, signal: Option<u8>) -> ExitCode {
    if !cause.is_interrupted_only() {
        tell(format_args!("error: {cause:?}"));
        return if cause.has_defect() { ExitCode::from(DEFECT) } else { ExitCode::FAILURE };
    }
    match signal {
        Some(_) => tell("interrupted"),
        None => tell(format_args!("{cause:?}")),
    }
    ExitCode::from(SIGNALLED + signal.unwrap_or(SIGINT))
}

fn cleanup_ends_within(grace: Duration) -> bool {
    blocking::block_until(Instant::now().checked_add(grace), wait_for_cleanup()).is_some()
}

/// Unlike `eprintln!`, does not panic when the same Ctrl-C has ended the reader of stderr.
fn tell(message: impl Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

/// Without the feature, signals keep their default action.
#[cfg(not(all(feature = "signal", unix)))]
struct SignalWatch;

#[cfg(not(all(feature = "signal", unix)))]
impl SignalWatch {
    fn start() -> Self {
        Self
    }

    fn interrupt_on_signal(&self, _: crate::fiber::FiberHandle) {}

    fn received(&self) -> Option<u8> {
        None
    }
}
