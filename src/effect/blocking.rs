//! Closures that block, run apart from the workers.

use std::fmt::Debug;
use std::panic::Location;
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::AbortSignal;
use crate::cause::{Cause, Defect, Exit};
use crate::fiber::{Effect, Run, discard};
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::support::{span, unwind};
use crate::turn::{self, Wait, WaitKind};

/// Shared by the fiber and the pool. Whichever takes `closure` decides whether it runs.
struct Call<F, A, E> {
    closure: Option<F>,
    exit: Option<Exit<A, E>>,
    fiber: Option<Waker>,
}

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Calls `f` on a bounded pool of threads that grows and shrinks apart from the workers.
    ///
    /// Interruption fires the signal, waits for `f` to return, and goes on with what it returns, so no
    /// result is lost. A closure that is still queued is dropped uncalled.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let size = Effect::blocking(|_signal| std::fs::metadata("Cargo.toml")).map(|file| file.len());
    /// assert!(Runtime::new()?.block_on(size)? > 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn blocking(f: impl FnOnce(AbortSignal) -> Result<A, E> + Send + 'static) -> Self {
        Self::checked_step(Location::caller(), |run| {
            let job = Arc::new(Mutex::new(Call { closure: Some(f), exit: None, fiber: None }));
            let signal = AbortSignal::new();
            let (site, mut unsubmitted) = (run.site, true);
            let mut listener_panics = None;
            Self::waiting(site, move |run| {
                // The first poll always waits, so that a test runtime takes the same turns each time.
                if !std::mem::take(&mut unsubmitted) {
                    return poll(&job, &signal, &mut listener_panics, run).map(Self::done);
                }
                job.lock().fiber = Some(run.cx.waker().clone());
                let (job, signal, span) = (Arc::clone(&job), signal.clone(), span::current());
                let submitted = run.fiber.record.env().blocking.submit(Box::new(move || {
                    let _entered = span.map(span::enter);
                    execute(&job, signal, site);
                }));
                if let Err(error) = submitted {
                    let message = format!("could not start a thread for blocking work: {error}");
                    return Poll::Ready(Self::done(Err(Defect::new(message, site).into_cause())));
                }
                run.cx.waker().wake_by_ref();
                Poll::Pending
            })
        })
    }
}

fn execute<A, E>(
    job: &Mutex<Call<impl FnOnce(AbortSignal) -> Result<A, E>, A, E>>,
    signal: AbortSignal,
    site: Site,
) {
    let Some(closure) = job.lock().closure.take() else { return };
    let exit = match unwind::catch(|| closure(signal)) {
        Ok(result) => result.map_err(Cause::fail),
        Err(payload) => Err(Defect::from_panic(payload, site).into_cause()),
    };
    let mut job = job.lock();
    job.exit = Some(exit);
    let fiber = job.fiber.take();
    drop(job);
    fiber.into_iter().for_each(unwind::wake);
}

fn poll<F, A, E>(
    shared: &Mutex<Call<F, A, E>>,
    signal: &AbortSignal,
    listener_panics: &mut Option<Cause<E>>,
    run: &Run<'_, '_>,
) -> Poll<Exit<A, E>> {
    let mut job = shared.lock();
    let exit = job.exit.take();
    let _stale = unwind::replace_waker(&mut job.fiber, run.cx.waker());
    drop(job);
    match (exit, listener_panics.take()) {
        (Some(exit), None) => return Poll::Ready(exit),
        (Some(Ok(value)), Some(panics)) => {
            return Poll::Ready(discard(value, Err(panics), run.site));
        }
        (Some(Err(cause)), Some(panics)) => return Poll::Ready(Err(panics.then(cause))),
        (None, panics) => *listener_panics = panics,
    }
    if !signal.is_aborted()
        && let Some(why) = run.check()
    {
        let unstarted = shared.lock().closure.take();
        if unstarted.is_some() {
            return Poll::Ready(discard(unstarted, Err(why.into_cause()), run.site));
        }
        *listener_panics = signal.fire(run.site).err();
    }
    turn::note_wait(Wait::new(WaitKind::Blocking, run.site), run.cx.waker());
    Poll::Pending
}
