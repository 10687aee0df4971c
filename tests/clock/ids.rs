//! Fiber ids over many runtimes.

use std::collections::HashSet;

use fibrant::{Effect, FiberHandle, host};
use futures::executor::block_on;

#[test]
fn the_first_fibers_of_seventy_thousand_runtimes_print_alike_and_all_differ() {
    let first_fiber = |_| {
        let id = Effect::<_>::sync(|| FiberHandle::current().unwrap().id());
        block_on(host::single_future(id)).unwrap()
    };
    let ids: HashSet<_> = (0..70_000).map(first_fiber).collect();
    assert_eq!(ids.len(), 70_000);
    assert!(ids.iter().all(|id| id.to_string() == "#1"));
}
