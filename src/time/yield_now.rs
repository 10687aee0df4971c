use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};

use crate::support::site::Site;
use crate::turn;

/// Lets other fibers or tasks run before this one goes on. Like every wait, it is a point at which
/// a fiber can be interrupted.
///
/// ```
/// # futures::executor::block_on(async {
/// fibrant::yield_now().await;
/// # });
/// ```
///
/// # Cancel safety
/// This function is cancel safe: it holds nothing.
#[doc(alias("yieldNow", "cede"))]
#[track_caller]
pub fn yield_now() -> YieldNow {
    YieldNow { yielded: false, site: Location::caller() }
}

/// The future of [`yield_now`].
#[derive(Debug)]
#[must_use = "futures do nothing unless they are awaited"]
pub struct YieldNow {
    yielded: bool,
    site: Site,
}

impl Future for YieldNow {
    type Output = ();

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if std::mem::replace(&mut self.yielded, true) {
            return Poll::Ready(());
        }
        turn::note_yield(self.site);
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}
