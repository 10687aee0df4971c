//! Closures that block, run apart from the workers.

use std::fmt::Debug;
use std::io;
use std::panic::Location;
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::AbortSignal;
use crate::cause::{Cause, Defect, Exit};
use crate::executor::Submitted;
use crate::fiber::{Effect, Run, discard};
use crate::support::shim::Mutex;
use crate::support::site::Site;
use crate::support::{span, unwind};
use crate::time::TokioClock;
use crate::turn::{self, Wait, WaitKind};

/// Shared by the fiber and the pool.
struct Reply<A, E> {
    exit: Option<Exit<A, E>>,
    fiber: Option<Waker>,
}

/// The fiber's side of a call that has been submitted.
struct Call<A, E> {
    reply: Arc<Mutex<Reply<A, E>>>,
    signal: AbortSignal,
    /// `None` once it is known that the closure has left the queue.
    queued: Option<Submitted>,
    listener_panics: Option<Cause<E>>,
}

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Calls `f` on a bounded pool of threads that grows and shrinks apart from the workers.
    ///
    /// Interruption fires the signal, waits for `f` to return, and goes on with what it returns, so no
    /// result is lost. A closure that is still queued is dropped uncalled.
    ///
    /// Until `f` returns, virtual time does not advance by itself. Nor does that of a tokio runtime that
    /// was paused when the effect began.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let size = Effect::blocking(|_signal| std::fs::metadata("Cargo.toml")).map(|file| file.len());
    /// assert!(Runtime::new()?.block_on(size)? > 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[doc(alias("spawn_blocking", "unblock", "attemptBlocking"))]
    #[track_caller]
    pub fn blocking(f: impl FnOnce(AbortSignal) -> Result<A, E> + Send + 'static) -> Self {
        Self::checked_step(Location::caller(), |run| {
            if run.fiber.record.shared().settings.is_replayed {
                let message = "`Effect::blocking` cannot be replayed";
                return Self::done(Err(Defect::new(message, run.site).noted().into_cause()));
            }
            let (mut unsubmitted, mut call) = (Some(f), None);
            Self::waiting(run.site, move |run| {
                let Some(f) = unsubmitted.take() else {
                    let call: &mut Call<A, E> = call.as_mut().expect("the closure was submitted");
                    return call.poll(run).map(Self::done);
                };
                match Call::submit(f, run) {
                    Ok(submitted) => call = Some(submitted),
                    Err(error) => {
                        let message =
                            format!("could not start a thread for blocking work: {error}");
                        let defect = Defect::new(message, run.site);
                        return Poll::Ready(Self::done(Err(defect.into_cause())));
                    }
                }
                // The first poll always waits, so that a test runtime takes the same turns each time.
                run.cx.waker().wake_by_ref();
                Poll::Pending
            })
        })
    }
}

impl<A: Send + 'static, E: Send + 'static> Call<A, E> {
    fn submit(
        f: impl FnOnce(AbortSignal) -> Result<A, E> + Send + 'static,
        run: &Run<'_, '_>,
    ) -> io::Result<Self> {
        let reply = Arc::new(Mutex::new(Reply { exit: None, fiber: Some(run.cx.waker().clone()) }));
        let signal = AbortSignal::new();
        let job = {
            let (reply, signal, site) = (Arc::clone(&reply), signal.clone(), run.site);
            let (span, hold) =
                (span::current(), TokioClock::current().and_then(|tokio| tokio.hold()));
            move || {
                // Dropped only after the wake, or a paused tokio would see nothing to run and advance.
                let _hold = hold;
                let _entered = span.map(span::enter);
                execute(|| f(signal), &reply, site);
            }
        };
        let queued = run.fiber.record.shared().blocking.submit(Box::new(job))?;
        Ok(Self { reply, signal, queued: Some(queued), listener_panics: None })
    }

    fn poll(&mut self, run: &Run<'_, '_>) -> Poll<Exit<A, E>> {
        let mut reply = self.reply.lock();
        let exit = reply.exit.take();
        let _stale = unwind::replace_waker(&mut reply.fiber, run.cx.waker());
        drop(reply);
        if let Some(exit) = exit {
            self.queued = None;
            return Poll::Ready(match (exit, self.listener_panics.take()) {
                (exit, None) => exit,
                (Ok(value), Some(panics)) => discard(value, Err(panics), run.site),
                (Err(cause), Some(panics)) => Err(panics.then(cause)),
            });
        }
        if !self.signal.is_aborted()
            && let Some(why) = run.check()
        {
            if let Some(unstarted) = self.queued.take().and_then(Submitted::withdraw) {
                return Poll::Ready(discard(unstarted, Err(why.into_cause()), run.site));
            }
            self.listener_panics = self.signal.fire(run.site).err();
        }
        turn::note_wait(Wait::new(WaitKind::Blocking, run.site), run.cx.waker());
        Poll::Pending
    }
}

impl<A, E> Drop for Call<A, E> {
    /// A fiber that a shutdown drops must not leave its closure to start afterwards.
    fn drop(&mut self) {
        if let Some(queued) = self.queued.take() {
            unwind::contain(|| drop(queued.withdraw()));
        }
    }
}

fn execute<A, E>(f: impl FnOnce() -> Result<A, E>, reply: &Mutex<Reply<A, E>>, site: Site) {
    let exit = match unwind::catch(f) {
        Ok(result) => result.map_err(Cause::fail),
        Err(payload) => Err(Defect::from_panic(payload, site).into_cause()),
    };
    let mut reply = reply.lock();
    reply.exit = Some(exit);
    let fiber = reply.fiber.take();
    drop(reply);
    if let Some(fiber) = fiber {
        unwind::wake(fiber);
    }
}
