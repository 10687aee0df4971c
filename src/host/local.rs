//! Cleanup after a drop, for futures that are not `Send`.
//!
//! Whoever awaits the body polls it. A task on the local executor stands by, and takes the body over if
//! it is dropped. That task is spawned beforehand, since a drop may come where nothing can be spawned.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::panic::Location;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use pin_project_lite::pin_project;

use crate::cause::{AnyError, Cause, Origin};
use crate::fiber::{Borrowing, CleanupGuard, Current, Form, NestedBlock, ambient_roots};
use crate::future::named;
use crate::support::site::Site;

/// Runs `body`, which need not be `Send`, so that a drop interrupts it and lets it clean up. It needs the
/// feature `tokio`.
///
/// This is [`local_with`] for a tokio `LocalSet`, which is what actix-web runs its handlers in.
///
/// ```
/// use std::{cell::Cell, rc::Rc, time::Duration};
/// use fibrant::{future, host, sleep, wait_for_cleanup};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// tokio::task::LocalSet::new().run_until(async {
///     let logged_out = Rc::new(Cell::new(false));
///     let flag = Rc::clone(&logged_out);
///     let session = host::local(future::ensuring(sleep(Duration::MAX), async move {
///         sleep(Duration::from_millis(1)).await;
///         flag.set(true);
///     }));
///     assert!(tokio::time::timeout(Duration::from_millis(5), session).await.is_err()); // drops it
///     wait_for_cleanup().await;
///     assert!(logged_out.get());
/// }).await;
/// # }
/// ```
///
/// # Panics
/// If it is first polled outside a `LocalSet`, as `tokio::task::spawn_local` does.
///
/// # Cancel safety
/// As for [`local_with`].
#[cfg(feature = "tokio")]
#[track_caller]
pub fn local<T: 'static, F: Future<Output = T> + 'static>(
    body: impl IntoFuture<Output = T, IntoFuture = F>,
) -> impl Future<Output = T> {
    local_with(|task| drop(tokio::task::spawn_local(task)), body)
}

/// Runs `body`, which need not be `Send`, so that a drop interrupts it and lets it clean up.
///
/// An [`Effect`](crate::Effect) gives that protection to code that is `Send`. Inside `body`, write cleanup
/// with the functions of [`future`](crate::future). After a drop it runs on this thread, in a task of
/// the local executor, and [`wait_for_cleanup`](crate::wait_for_cleanup) waits for it. So the executor
/// must go on running until then. If it has been dropped, the cleanup is skipped, and that is reported.
///
/// `spawn` is called once, at the first poll. It must start its argument as a detached task on this
/// thread.
///
/// ```
/// use std::{cell::Cell, rc::Rc};
/// use fibrant::{future, host, wait_for_cleanup};
/// use futures::FutureExt;
///
/// let executor = async_executor::LocalExecutor::new();
/// let logged_out = Rc::new(Cell::new(false));
/// let flag = Rc::clone(&logged_out);
/// let session = future::ensuring(std::future::pending::<()>(), async move { flag.set(true) });
/// let session = host::local_with(|task| executor.spawn(task).detach(), session);
/// assert_eq!(session.now_or_never(), None); // polled once, and dropped
///
/// futures::executor::block_on(executor.run(wait_for_cleanup()));
/// assert!(logged_out.get());
/// ```
///
/// # Cancel safety
/// Dropping the future interrupts `body`, and its output is lost. Its cleanup still runs. Unlike an
/// effect, `body` stops only at the executor's next turn, so a `send` that it had queued may yet be delivered.
#[track_caller]
pub fn local_with<T: 'static, F: Future<Output = T> + 'static>(
    spawn: impl FnOnce(Pin<Box<dyn Future<Output = ()>>>),
    body: impl IntoFuture<Output = T, IntoFuture = F>,
) -> impl Future<Output = T> {
    let (site, body) = (Location::caller(), body.into_future());
    named(NAME, site, async move {
        let standby = Rc::new(Standby::default());
        let mut owner = Owner::new(body, &standby, site);
        spawn(Box::pin(standby.run()));
        poll_fn(|cx| owner.poll(cx)).await
    })
}

const NAME: &str = "host::local";

/// The body, which gives `None` if it was stopped.
type Body<T> = Pin<Box<dyn Future<Output = Option<T>>>>;

/// Set when the body has been dropped. `wait_for_cleanup` waits for as long as the guard lives.
type Dropped = Rc<RefCell<Option<Arc<CleanupGuard>>>>;

/// The body in the hands of whoever awaits it.
struct Owner<T> {
    body: Option<Body<T>>,
    dropped: Dropped,
    /// Gone if the executor has dropped the task.
    standby: Weak<Standby<T>>,
}

impl<T: 'static> Owner<T> {
    fn new(body: impl Future<Output = T> + 'static, standby: &Rc<Standby<T>>, site: Site) -> Self {
        let dropped = Dropped::default();
        let form = Stoppable { body: NestedBlock::new(body, site), dropped: Rc::clone(&dropped) };
        let body = Box::pin(Borrowing::new(NAME, form, site));
        Self { body: Some(body), dropped, standby: Rc::downgrade(standby) }
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<T> {
        // Taken out, so that a body that has ended with a panic is not handed over.
        let mut body = self.body.take().expect("it is not polled after its end");
        let poll = body.as_mut().poll(cx);
        self.body = poll.is_pending().then_some(body);
        poll.map(|output| output.expect("only a drop stops the body"))
    }
}

impl<T> Drop for Owner<T> {
    fn drop(&mut self) {
        // With no task to take it over, the body is dropped here, and reports the cleanup that it skips.
        let Some(standby) = self.standby.upgrade() else { return };
        if self.body.is_some() {
            self.dropped.replace(Some(ambient_roots().shared().begin_cleanup(None, Vec::new())));
        }
        standby.handed_over.set(Some(self.body.take()));
        if let Some(waker) = standby.waker.take() {
            waker.wake();
        }
    }
}

/// What the task on the local executor waits for.
struct Standby<T> {
    /// Set when the owner has gone, with the body unless that has ended.
    handed_over: Cell<Option<Option<Body<T>>>>,
    waker: Cell<Option<Waker>>,
}

impl<T> Default for Standby<T> {
    fn default() -> Self {
        Self { handed_over: Cell::new(None), waker: Cell::new(None) }
    }
}

impl<T> Standby<T> {
    async fn run(self: Rc<Self>) {
        let handed_over = poll_fn(|cx| {
            self.waker.set(Some(cx.waker().clone()));
            self.handed_over.take().map_or(Poll::Pending, Poll::Ready)
        });
        if let Some(body) = handed_over.await {
            body.await;
        }
    }
}

pin_project! {
    struct Stoppable<F, T> {
        #[pin]
        body: NestedBlock<F, T>,
        dropped: Dropped,
    }
}

impl<T, F: Future<Output = T>> Form for Stoppable<F, T> {
    type Output = Option<T>;

    const MAY_YIELD: bool = true;

    fn poll(
        self: Pin<&mut Self>,
        fiber: &Current,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<T>, Cause<AnyError>>> {
        let mut this = self.project();
        let Some(cleanup) = this.dropped.borrow().clone() else {
            return this.body.poll(fiber, cx).map(|ending| ending.into_result());
        };
        this.body.as_mut().stop(Origin::Dropped, fiber);
        let ending = ready!(fiber.with_orphan(Some(cleanup), || this.body.poll(fiber, cx)));
        // Nobody awaits the task, so a failure of the cleanup would be lost in it.
        if let Err(cause) = ending.into_result() {
            fiber.record.report(cause);
        }
        Poll::Ready(Ok(None))
    }
}
