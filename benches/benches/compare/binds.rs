//! The cost of `flat_map`, beside a boxed closure and, where it is built, id_effect.

use std::hint::black_box;

use crate::suite::Suite;

const BINDS: u64 = 1_000_000;

trait Payload: Send + 'static {
    fn new(count: u64) -> Self;
    fn count(&self) -> u64;
}

impl Payload for u64 {
    fn new(count: u64) -> Self {
        count
    }

    fn count(&self) -> u64 {
        *self
    }
}

struct Record([u64; 4]);

impl Payload for Record {
    fn new(count: u64) -> Self {
        Self([count; 4])
    }

    fn count(&self) -> u64 {
        self.0[3]
    }
}

/// The same three programs for each library.
macro_rules! programs {
    ($library:ident, $effect:ty, $succeed:path, $suspend:path) => {
        mod $library {
            use super::{BINDS, Payload};

            pub fn right_nested<P: Payload>(count: u64) -> $effect {
                let start: $effect = $succeed(P::new(count));
                if count == BINDS { start } else { start.flat_map(|p| right_nested(p.count() + 1)) }
            }

            pub fn left_nested<P: Payload>() -> $effect {
                let add = |effect: $effect, _| effect.flat_map(|p| $succeed(P::new(p.count() + 1)));
                (0..BINDS).fold($succeed(P::new(0)), add)
            }

            pub fn fib<P: Payload>(n: u64) -> $effect {
                if n < 2 {
                    return $succeed(P::new(n));
                }
                let first: $effect = $suspend(move || fib(n - 1));
                first.flat_map(move |a| {
                    fib::<P>(n - 2).flat_map(move |b| $succeed(P::new(a.count() + b.count())))
                })
            }
        }
    };
}

programs!(ours, fibrant::Effect<P>, fibrant::Effect::succeed, fibrant::Effect::suspend);
#[cfg(fibrant_peers)]
programs!(theirs, id_effect::Effect<P, (), id_effect::HNil>, id_effect::succeed, id_effect::suspend);

/// The least that a trampoline can do: allocate a closure, call it, and free it.
fn boxed_closures() -> u64 {
    enum Bounce {
        Done(u64),
        Next(Box<dyn FnOnce() -> Bounce + Send>),
    }
    fn step(count: u64) -> Bounce {
        if count == BINDS {
            Bounce::Done(count)
        } else {
            Bounce::Next(Box::new(move || step(count + 1)))
        }
    }
    let mut bounce = step(0);
    loop {
        match bounce {
            Bounce::Next(next) => bounce = black_box(next)(),
            Bounce::Done(count) => return count,
        }
    }
}

fn on_fibrant<P: Payload>(runtime: &fibrant::Runtime, build: fn() -> fibrant::Effect<P>) -> u64 {
    runtime.block_on(fibrant::Effect::suspend(build)).unwrap().count()
}

/// Its `block_on` would skip the run loop, so the program runs on a forked fiber.
#[cfg(fibrant_peers)]
fn on_id_effect<P: Payload>(
    runtime: &id_effect::Runtime,
    build: fn() -> id_effect::Effect<P, (), id_effect::HNil>,
) -> u64 {
    match futures_lite::future::block_on(runtime.fork(id_effect::suspend(build)).join_future()) {
        id_effect::Exit::Success(value) => value.count(),
        id_effect::Exit::Failure(cause) => panic!("{cause:?}"),
    }
}

fn with_payload<P: Payload>(suite: &mut Suite, payload: &str) {
    let runtime = fibrant::Runtime::builder().workers(2).build().unwrap();
    #[cfg(fibrant_peers)]
    let peer = id_effect::Runtime::new().unwrap();
    macro_rules! measure {
        ($name:literal, $program:ident $arguments:tt, $expected:expr, $binds:expr $(, $baseline:expr)?) => {
            let checked = |count| {
                assert_eq!(count, $expected);
                $binds
            };
            suite.compare("binds", &format!("{}, {payload}", $name), &[
                ("fibrant", &|| checked(on_fibrant::<P>(&runtime, || ours::$program $arguments))),
                #[cfg(fibrant_peers)]
                ("id_effect", &|| checked(on_id_effect::<P>(&peer, || theirs::$program $arguments))),
                $(("boxed closure", &|| checked($baseline())))?
            ], &["id_effect"]);
        };
    }
    measure!("right-nested", right_nested(0), BINDS, BINDS, boxed_closures);
    measure!("left-nested", left_nested(), BINDS, BINDS);
    measure!("fib(20)", fib(20), 6765, 2 * 10_945);
}

pub fn compare(suite: &mut Suite) {
    with_payload::<u64>(suite, "integer");
    with_payload::<Record>(suite, "struct");
}
