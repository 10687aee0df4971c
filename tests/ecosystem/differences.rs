//! The small differences from other runtimes that the migration guide lists.

use fibrant::{Effect, FiberHandle, Registration, fork, sleep};

use crate::support::{HOUR, SECOND, on_virtual_time};

fn slow_to_stop() -> Effect<()> {
    Effect::never().ensuring(Effect::unit().delay(HOUR))
}

#[test]
fn the_wait_for_an_interrupted_fiber_can_be_interrupted() {
    on_virtual_time(|| async {
        let fiber = fork(slow_to_stop());
        let handle = fiber.handle();
        assert_eq!(Effect::infallible(fiber.interrupt()).timeout(SECOND).await, Ok(None));
        assert!(handle.is_interrupted() && !handle.is_done());
    });
}

#[test]
fn only_the_first_interrupter_is_recorded() {
    on_virtual_time(|| async {
        let fiber = fork(slow_to_stop());
        fiber.handle().interrupt();
        let cause = fork(Effect::infallible(fiber.interrupt())).await.unwrap().unwrap_err();
        let first = FiberHandle::current().unwrap().id();
        assert_eq!((cause.reasons().len(), cause.interruption().unwrap().by()), (1, Some(first)));
    });
}

#[test]
fn a_masked_fiber_keeps_its_value_even_through_a_restore_of_a_finished_effect() {
    on_virtual_time(|| async {
        let fiber = fork(Effect::<_>::uninterruptible_mask(|restore| {
            Effect::unit().delay(HOUR).flat_map(move |()| restore.apply(Effect::succeed(7)))
        }));
        sleep(SECOND).await;
        assert_eq!(fiber.interrupt().await, Ok(7));
    });
}

#[test]
fn a_registration_with_no_canceller_can_be_interrupted() {
    on_virtual_time(|| async {
        let waiting = Effect::<()>::async_interrupt(|_| Registration::None);
        assert_eq!(waiting.timeout(SECOND).await, Ok(None));
    });
}
