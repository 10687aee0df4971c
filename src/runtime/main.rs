//! Running an effect as a whole program.

use std::fmt::Debug;
use std::process::{ExitCode, Termination};
use std::time::Instant;

use super::Runtime;
#[cfg(all(feature = "signal", unix))]
use super::signals::SignalWatch;
use crate::fiber::place::wait_for_cleanup;
use crate::fiber::run::IntoEffect;
use crate::support::thread_waker;

/// The exit code of a program that panics.
const DEFECT: u8 = 101;
/// The shell's exit code for a program ended by a signal is this plus the signal's number.
pub(super) const SIGNALLED: u8 = 128;
const SIGINT: u8 = 2;

/// Runs `effect` as the whole program, on a default [`Runtime`]. See [`Runtime::run_main`].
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
#[track_caller]
pub fn run_main<A, E>(effect: impl IntoEffect<A, E>) -> ExitCode
where
    A: Termination + Send + 'static,
    E: Debug + Send + 'static,
{
    match Runtime::new() {
        Ok(runtime) => runtime.run_main(effect),
        Err(error) => {
            eprintln!("error: could not start the runtime: {error}");
            ExitCode::FAILURE
        }
    }
}

impl Runtime {
    /// Runs `effect` as the whole program: waits for it and all cleanup, prints any failure to stderr,
    /// shuts down, and gives the code for `main` to return.
    ///
    /// With the `signal` feature on Unix, Ctrl-C and SIGTERM interrupt the effect, and a second signal
    /// exits at once.
    ///
    /// | The effect | Exit code |
    /// |---|---|
    /// | succeeds | that of its value: 0 for `()` |
    /// | fails | 1 |
    /// | dies | 101 |
    /// | is interrupted | 143 after SIGTERM, otherwise 130 |
    #[track_caller]
    pub fn run_main<A, E>(self, effect: impl IntoEffect<A, E>) -> ExitCode
    where
        A: Termination + Send + 'static,
        E: Debug + Send + 'static,
    {
        let signals = SignalWatch::start();
        let fiber = self.spawn(effect);
        signals.interrupt_on_signal(fiber.handle());
        let exit = thread_waker::block_on(fiber);
        let code = exit.map_or_else(
            |cause| {
                if cause.is_interrupted_only() {
                    eprintln!(
                        "{}",
                        signals
                            .received()
                            .map_or_else(|| format!("{cause:?}"), |_| "interrupted".to_owned())
                    );
                    return ExitCode::from(SIGNALLED + signals.received().unwrap_or(SIGINT));
                }
                eprintln!("error: {cause:?}");
                if cause.has_defect() { ExitCode::from(DEFECT) } else { ExitCode::FAILURE }
            },
            Termination::report,
        );
        let grace = self.grace;
        drop(self);
        if thread_waker::block_until(Instant::now().checked_add(grace), wait_for_cleanup())
            .is_none()
        {
            eprintln!("fibrant: exiting before the cleanup of dropped effects has ended");
        }
        code
    }
}

/// Without the feature, signals keep their default action.
#[cfg(not(all(feature = "signal", unix)))]
struct SignalWatch;

#[cfg(not(all(feature = "signal", unix)))]
impl SignalWatch {
    fn start() -> Self {
        Self
    }

    fn interrupt_on_signal(&self, _: crate::fiber::life::FiberHandle) {}

    fn received(&self) -> Option<u8> {
        None
    }
}
