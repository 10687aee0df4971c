//! A fiber for each connection of a server, and stopping those connections in good order.

use std::convert::Infallible;
use std::future::pending;
use std::io::{self, ErrorKind};
use std::panic::Location;
use std::pin::{Pin, pin};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{Either, select};

use crate::cause::Defect;
use crate::fiber::{Current, report_anywhere};
use crate::future;
use crate::support::site::Site;
use crate::support::unwind;
use crate::time::{sleep, yield_now};

/// How long to give connections to end when there is no room for another.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Accepts connections until it is interrupted, and runs `handle` on each as a fiber of its own.
///
/// So a server on the bundled executor uses all its workers, where `axum::serve` would put every
/// connection on tokio's one thread. When it is interrupted it stops accepting, interrupts the
/// connections and waits for them. [`graceful`] lets each finish its request first. A panic in `handle`,
/// or in the future that it returns, goes to [`Builder::on_unobserved`](crate::Builder::on_unobserved), and
/// the other connections go on.
///
/// `docs/services.md` shows it with hyper and axum.
///
/// ```
/// use fibrant::{Runtime, channel, future, host};
///
/// Runtime::new()?.block_on(async {
///     let (dial, listener) = channel::unbounded::<channel::Sender<&str>>();
///     let server = host::serve(
///         || async { listener.recv().await.ok_or(std::io::ErrorKind::InvalidInput.into()) },
///         |client| async move { drop(client.send("hello").await) },
///     );
///     let client = async {
///         let (connection, replies) = channel::unbounded();
///         dial.send(connection).await.unwrap();
///         assert_eq!(replies.recv().await, Some("hello"));
///     };
///     future::until(client, server).await.unwrap_or(Ok(()))
/// })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// It returns only if `accept` fails with [`ErrorKind::InvalidInput`], as a socket does that is not
/// listening. A client that left before it was accepted is skipped. After any other error, such as too
/// many open files, it pauses for 100 ms and tries again. The first of each run of those goes to the hook.
///
/// # Cancel safety
/// Dropping it interrupts the connections, and does not wait for them.
#[track_caller]
pub fn serve<C, A, F>(
    mut accept: impl FnMut() -> A,
    mut handle: impl FnMut(C) -> F,
) -> impl Future<Output = io::Result<()>>
where
    A: Future<Output = io::Result<C>>,
    F: Future<Output = ()> + Send + 'static,
{
    let site = Location::caller();
    let accepting = async move {
        let mut is_failing = false;
        loop {
            let accepted = accept().await.map(|connection| start(|| handle(connection), site));
            match accepted {
                Ok(()) => is_failing = false,
                Err(error) if error.kind() == ErrorKind::InvalidInput => return Err(error),
                Err(error) if concerns_one_client(&error) => {}
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        let message = format!("`serve` cannot accept, and keeps trying: {error}");
                        report_anywhere(Defect::new(message, site).into_cause(), site);
                    }
                    sleep(ACCEPT_PAUSE).await;
                }
            }
            // A listener that is always ready must not hold off an interruption.
            yield_now().await;
        }
    };
    // This makes it a scope, and gives it a fiber if its caller has none.
    future::until(pending::<()>(), accepting).map(|ended| ended.expect("the signal never comes"))
}

/// Forks the work that `make` gives. A panic in `make` costs that connection and no other.
fn start<F: Future<Output = ()> + Send + 'static>(make: impl FnOnce() -> F, site: Site) {
    match unwind::catch(make) {
        Ok(work) => Current::with(|fiber| {
            fiber.expect("`until` has a fiber").fork(work.map(Ok::<(), Infallible>), site);
        }),
        Err(payload) => report_anywhere(Defect::from_panic(payload, site).into_cause(), site),
    }
}

fn concerns_one_client(error: &io::Error) -> bool {
    use ErrorKind::{ConnectionAborted, ConnectionRefused, ConnectionReset, Interrupted};
    matches!(error.kind(), ConnectionAborted | ConnectionRefused | ConnectionReset | Interrupted)
}

/// Runs `connection`, and turns an interruption into a call of `begin_stop` and `limit` more time.
///
/// It is for futures that have a way of their own to wind down, such as hyper's connections with their
/// `graceful_shutdown`. It gives `None` if the time ran out. The interruption then takes effect at the
/// caller's next wait. If one is pending already, `connection` does not start.
///
/// ```
/// use std::time::Duration;
/// use fibrant::{future, host, sync::Latch};
///
/// # futures::executor::block_on(async {
/// let last_request = Latch::new(1);
/// let connection = async {
///     last_request.wait().await;
///     "said goodbye"
/// };
/// let serving = host::graceful(connection, Duration::from_secs(60), |_| last_request.count_down());
/// assert_eq!(future::timeout(Duration::from_millis(1), serving).await, Some(Some("said goodbye")));
/// # });
/// ```
///
/// # Cancel safety
/// As for [`future::uninterruptible`].
#[track_caller]
pub fn graceful<F: Future>(
    connection: F,
    limit: Duration,
    begin_stop: impl FnOnce(Pin<&mut F>),
) -> impl Future<Output = Option<F::Output>> {
    let interrupted = future::interrupted();
    future::uninterruptible(async move {
        let mut connection = pin!(connection);
        // Not `future::until`, which would interrupt the effects that the connection is awaiting.
        if let Either::Left((output, _)) = select(connection.as_mut(), pin!(interrupted)).await {
            return Some(output);
        }
        begin_stop(connection.as_mut());
        future::timeout(limit, connection).await
    })
}
