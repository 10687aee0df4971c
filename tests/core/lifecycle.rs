//! Every way to end, crossed with every moment of interruption, mask, style and fate of the handle.

use fibrant::sync::Latch;
use fibrant::testing::TestRuntime;
use fibrant::{Cause, Effect, Exit, FiberHandle, yield_now};

use crate::support::Log;

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Value,
    Error,
    Panic,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Moment {
    Never,
    BeforeStart,
    WhileWaiting,
    OnceWoken,
    InFinalizer,
    AfterEnd,
}

#[derive(Clone, Copy, Debug)]
struct Case {
    end: End,
    moment: Moment,
    is_masked: bool,
    is_awaited_in_block: bool,
    keeps_handle: bool,
}

impl Case {
    fn all() -> impl Iterator<Item = Self> {
        use Moment::{AfterEnd, BeforeStart, InFinalizer, Never, OnceWoken, WhileWaiting};
        let moments = [Never, BeforeStart, WhileWaiting, OnceWoken, InFinalizer, AfterEnd];
        let ends = [End::Value, End::Error, End::Panic];
        let pairs = ends.into_iter().flat_map(move |end| moments.map(|moment| (end, moment)));
        pairs.flat_map(|(end, moment)| {
            (0..8).map(move |bits| Self {
                end,
                moment,
                is_masked: bits & 1 != 0,
                is_awaited_in_block: bits & 2 != 0,
                keeps_handle: bits & 4 != 0,
            })
        })
    }

    fn gets_to_its_end(self) -> bool {
        match self.moment {
            Moment::BeforeStart => false,
            Moment::WhileWaiting => self.is_masked,
            _ => true,
        }
    }

    fn effect(self, gates: &[Latch; 2], log: &Log) -> Effect<u8, &'static str> {
        let mut body = gates[0].wait_effect().flat_map(move |()| match self.end {
            End::Value => Effect::succeed(1),
            End::Error => Effect::fail("error"),
            End::Panic => std::panic::resume_unwind(Box::new("panic")),
        });
        if self.is_masked {
            body = body.uninterruptible();
        }
        if self.is_awaited_in_block {
            let awaited = body;
            body = Effect::new(async move { awaited.await });
        }
        let finalizer = Effect::from_future(yield_now()).zip(gates[1].wait_effect());
        body.ensuring(finalizer.zip(log.note("finalizer")).map(drop))
    }

    fn check(self, exit: &Exit<u8, &'static str>) {
        let is_right = match (self.gets_to_its_end(), self.end) {
            (false, _) => exit.as_ref().is_err_and(Cause::is_interrupted_only),
            (true, End::Value) => *exit == Ok(1),
            (true, End::Error) => *exit == Err(Cause::fail("error")),
            (true, End::Panic) => exit.as_ref().is_err_and(|cause| cause.defect().is_some()),
        };
        assert!(is_right, "{self:?} gave {exit:?}");
    }

    fn run(self) {
        let (runtime, log) = (TestRuntime::new(0), Log::default());
        let gates = [Latch::new(1), Latch::new(1)];
        let fiber = runtime.spawn(self.effect(&gates, &log));
        let handle: FiberHandle = fiber.handle();
        let fiber = self.keeps_handle.then_some(fiber);
        let interrupt_at = |moment| (self.moment == moment).then(|| handle.interrupt());

        interrupt_at(Moment::BeforeStart);
        runtime.run_until_idle();
        interrupt_at(Moment::WhileWaiting);
        runtime.run_until_idle();
        gates[0].count_down();
        interrupt_at(Moment::OnceWoken);
        runtime.run_until_idle();
        interrupt_at(Moment::InFinalizer);
        runtime.run_until_idle();
        assert!(!handle.is_done(), "{self:?} ended before its finalizer");
        gates[1].count_down();
        runtime.run_until_idle();
        interrupt_at(Moment::AfterEnd);

        assert!(handle.is_done(), "{self:?} did not end");
        assert_eq!(log.take(), ["finalizer"], "{self:?}");
        fiber.into_iter().for_each(|fiber| self.check(&runtime.finish(fiber).unwrap()));
        let is_lost = !self.keeps_handle && self.gets_to_its_end() && self.end != End::Value;
        assert_eq!(runtime.take_unobserved().len(), usize::from(is_lost), "{self:?}");
    }
}

#[test]
fn each_combination_has_the_right_exit_one_finalizer_and_no_lost_failure() {
    assert_eq!(Case::all().inspect(|case| case.run()).count(), 144);
}
