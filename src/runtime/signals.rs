//! Turning Ctrl-C and SIGTERM into interruption.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};
use std::thread::{self, JoinHandle};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag::register_conditional_default;
use signal_hook::iterator::{Handle, Signals};

use super::main::SIGNALLED;
use crate::fiber::FiberHandle;
use crate::support::span;

const SIGNALS: [i32; 2] = [SIGINT, SIGTERM];

/// While it is set, the signals act as if unhandled. A handler cannot be uninstalled.
static USE_DEFAULT_ACTION: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| {
    let flag = Arc::default();
    for signal in SIGNALS {
        // If this fails, so does listening, and that is reported.
        let _ = register_conditional_default(signal, Arc::clone(&flag));
    }
    flag
});

/// Listens from before the program's effect starts until this is dropped.
pub(super) struct SignalWatch {
    shared: Arc<Shared>,
    listener: Option<(Handle, JoinHandle<()>)>,
}

#[derive(Default)]
struct Shared {
    program: OnceLock<FiberHandle>,
    received: OnceLock<u8>,
}

impl SignalWatch {
    pub(super) fn start() -> Self {
        let shared = Arc::<Shared>::default();
        let listener = listen(Arc::clone(&shared));
        USE_DEFAULT_ACTION.store(listener.is_err(), Ordering::SeqCst);
        let listener = listener.inspect_err(|error| {
            span::log_error(&format_args!("could not listen for signals: {error}"))
        });
        Self { shared, listener: listener.ok() }
    }

    pub(super) fn interrupt_on_signal(&self, program: FiberHandle) {
        self.shared.program.get_or_init(|| program);
    }

    pub(super) fn received(&self) -> Option<u8> {
        self.shared.received.get().copied()
    }
}

fn listen(shared: Arc<Shared>) -> io::Result<(Handle, JoinHandle<()>)> {
    let mut signals = Signals::new(SIGNALS)?;
    let handle = signals.handle();
    let thread = thread::Builder::new().name("fibrant-signals".to_owned()).spawn(move || {
        for signal in &mut signals {
            // One request can arrive as two SIGTERMs: `timeout` signals its child and then its group.
            if shared.received.set(signal as u8).is_err() && signal == SIGINT {
                std::process::exit(i32::from(SIGNALLED) + signal);
            }
            shared.program.wait().interrupt();
        }
    })?;
    Ok((handle, thread))
}

impl Drop for SignalWatch {
    fn drop(&mut self) {
        USE_DEFAULT_ACTION.store(true, Ordering::SeqCst);
        if let Some((handle, thread)) = self.listener.take() {
            handle.close();
            if self.shared.program.get().is_some() {
                drop(thread.join());
            }
        }
    }
}
