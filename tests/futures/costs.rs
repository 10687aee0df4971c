//! Costs are linear, memory is flat, and the forms that need not wait allocate nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use allocation_counter::measure;
use fibrant::testing::TestRuntime;
use fibrant::{Effect, future};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use crate::parts::*;
use crate::support::{HOUR, SECOND, run, watchdog, yield_times};

#[test]
fn effects_that_are_dropped_in_a_loop_that_never_yields_do_not_pile_up() {
    watchdog(|| {
        let (runtime, cleaned) = (TestRuntime::new(0), Arc::<AtomicUsize>::default());
        let count = Arc::clone(&cleaned);
        let rounds = plain(async move {
            for _ in 0..50_000 {
                let count = Arc::clone(&count);
                let loser = Effect::<()>::never()
                    .ensuring(Effect::sync(move || _ = count.fetch_add(1, SeqCst)));
                tokio::select! { biased; _ = loser => unreachable!(), () = async {} => {} }
            }
        });
        let heap = measure(|| runtime.block_on(rounds).unwrap());
        assert!(heap.bytes_max < 256 << 10, "{heap:?}");
        assert_eq!(cleaned.load(SeqCst), 50_000);
    });
}

#[test]
fn each_of_many_named_effects_is_polled_a_few_times_from_start_to_stop() {
    const COUNT: usize = 30_000;
    let polls = Arc::<AtomicUsize>::default();
    let counter = Arc::clone(&polls);
    let counted = move |_| {
        let work = Effect::<()>::never().ensuring(plain(yield_times(1))).named("job");
        let (mut work, polls) = (work.into_future(), Arc::clone(&counter));
        std::future::poll_fn(move |cx| {
            polls.fetch_add(1, SeqCst);
            work.poll_unpin(cx)
        })
    };
    let all = plain(FuturesUnordered::from_iter((0..COUNT).map(counted)).count());
    assert_eq!(run(all.timeout(SECOND)), Ok(None));
    assert!(polls.load(SeqCst) < 8 * COUNT, "{polls:?}");
}

#[test]
fn a_mask_or_cleanup_round_a_body_that_does_not_wait_allocates_nothing() {
    let heap = run(plain(async {
        let forms = async {
            future::uninterruptible(async {}).await;
            future::ensuring(async {}, async {}).await;
            future::timeout(HOUR, async {}).await;
            future::settle(async { Ok::<_, u8>(()) }).await.finally(|_| async { Ok(()) }).await
        };
        measure(|| assert_eq!(forms.now_or_never(), Some(Ok(()))))
    }));
    assert_eq!(heap.unwrap().count_total, 0);
}

#[test]
fn an_exit_that_waits_to_be_read_takes_an_allocation_only_for_a_value_with_a_size() {
    fn allocations<A: Send + 'static>(exit: fibrant::Exit<A, u8>) -> u64 {
        let runtime = TestRuntime::new(0);
        let fiber = runtime.spawn(Effect::from_exit(exit));
        let heap = measure(|| runtime.run_until_idle());
        assert!(fiber.is_done());
        heap.count_total
    }
    watchdog(|| {
        let none = allocations(Ok(()));
        assert_eq!(allocations(Ok(7)), none + 1);
        assert_eq!(allocations::<u8>(Err(fibrant::Cause::interrupt())), none);
    });
}
