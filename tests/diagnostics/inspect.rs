//! Reading dumps and locations.

use std::panic::Location;
use std::path::Path;

use fibrant::diagnostics::{FiberInfo, WaitInfo};
use fibrant::testing::TestRuntime;
use fibrant::{Dump, Effect};

/// An effect that cannot fail and whose value is of no interest.
#[track_caller]
pub fn block(body: impl Future + Send + 'static) -> Effect<()> {
    Effect::from_future(async { drop(body.await) })
}

/// Checks that `location` is in these tests, where the code starts with `expected`.
#[track_caller]
pub fn assert_points_at(location: &Location<'_>, expected: &str) {
    assert!(location.file().starts_with("tests"), "{location} is not the user's `{expected}`");
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(location.file());
    let source = std::fs::read_to_string(path).unwrap();
    let line = source.lines().nth(location.line() as usize - 1).unwrap();
    let code = &line[location.column() as usize - 1..];
    assert!(code.starts_with(expected), "{location} is `{code}`, not `{expected}`");
}

/// The dump once `effect` has got as far as it can without time passing.
#[track_caller]
pub fn dump_when_idle<A: Send + 'static>(effect: Effect<A>) -> Dump {
    let runtime = TestRuntime::new(0);
    let _root = runtime.spawn(effect);
    runtime.run_until_idle();
    runtime.dump()
}

/// The first dump from `take` of which `is_wanted` holds.
pub fn dump_when(take: impl Fn() -> Dump, is_wanted: impl Fn(&Dump) -> bool) -> Dump {
    std::iter::repeat_with(take).inspect(|_| std::thread::yield_now()).find(is_wanted).unwrap()
}

#[track_caller]
pub fn named<'a>(dump: &'a Dump, name: &str) -> &'a FiberInfo {
    let fiber = dump.fibers().iter().find(|fiber| fiber.name == Some(name));
    fiber.unwrap_or_else(|| panic!("there is no {name:?} among {dump}"))
}

#[track_caller]
pub fn wait_of(fiber: &FiberInfo) -> &WaitInfo {
    fiber.waiting_on.as_ref().unwrap_or_else(|| panic!("it does not wait: {fiber}"))
}

/// `text` with each location in these tests replaced by `_`.
pub fn without_locations(text: &str) -> String {
    let mut parts = text.split("tests/diagnostics/");
    let first = parts.next().unwrap().to_owned();
    parts.fold(first, |text, part| {
        let (_, rest) = part.split_once(".rs").unwrap();
        text + "_" + rest.trim_start_matches(|c: char| c == ':' || c.is_ascii_digit())
    })
}
