//! Where a combinator that is written as an `async` block stops.

use std::future::poll_fn;

use crate::cause::Interruption;
use crate::fiber::{Current, Effect};
use crate::support::site::Site;
use crate::turn::Refused;

/// Yields if the budget has run out, and never returns if the calling block has been asked to stop.
///
/// A combinator that can end without a wait calls this first, or a loop around it could not be stopped.
pub(crate) async fn checkpoint(site: Site) {
    let mut refused = Refused::default();
    poll_fn(|cx| refused.metered_unless(false, site, cx, |_| ().into())).await;
    if let Some(why) = pending_stop(site) {
        let Ok(()) = Effect::<()>::interrupted(why).await;
    }
}

/// The request to stop that the calling block must act on, if any.
pub(crate) fn pending_stop(site: Site) -> Option<Interruption> {
    Current::with(|fiber| fiber.filter(|fiber| fiber.is_in_block())?.check(site))
}
