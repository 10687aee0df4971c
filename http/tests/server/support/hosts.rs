//! Running one test on every kind of host.

use fibrant::sync::Ref;
use fibrant::testing::TestRuntime;
use fibrant::{Effect, Runtime, service};

use super::{Events, HOUR, Version, watchdog};

/// Parts of the messages that the test expects to reach `on_unobserved`, in order.
struct Expected(Ref<Vec<&'static str>>);

pub fn expect_reports(parts: &[&'static str]) {
    service::get::<Expected>().0.update(|expected| expected.extend(parts));
}

/// Runs `test` as a fiber with `run`, which gives what was reported.
fn check(
    host: &str,
    test: impl Future<Output = ()> + Send + 'static,
    run: impl FnOnce(Effect<()>) -> Vec<String>,
) {
    println!("on {host}");
    let expected = Ref::new(Vec::new());
    let reports = run(Effect::infallible(test).provide(Expected(expected.clone())));
    let expected = expected.get();
    assert!(
        reports.len() == expected.len()
            && reports.iter().zip(&expected).all(|(report, part)| report.contains(part)),
        "expected {expected:?}, but got {reports:#?}"
    );
}

/// Runs `test` for each protocol, under several seeds and yield budgets. Its network is in memory.
pub fn on_virtual_time<F>(test: impl Fn(Version) -> F + Send + 'static)
where
    F: Future<Output = ()> + Send + 'static,
{
    watchdog(move || {
        for (seed, version) in (0..6).flat_map(|seed| Version::ALL.map(|version| (seed, version))) {
            let runtime = TestRuntime::with_yield_after(seed, [2048, 64, 8][seed as usize % 3]);
            check(&format!("seed {seed}, {version:?}"), test(version), |test| {
                runtime.block_on(test).unwrap();
                let reports = runtime.take_unobserved().iter().map(ToString::to_string).collect();
                runtime.check_for_leaks().unwrap();
                reports
            });
        }
    });
}

/// Runs `test` for each protocol, on two bundled workers and on two of tokio's. Its network is loopback.
pub fn on_threads<F>(test: impl Fn(Version) -> F + Send + 'static)
where
    F: Future<Output = ()> + Send + 'static,
{
    watchdog(move || {
        let tokio = two_tokio_workers();
        for version in Version::ALL {
            let bundled = Runtime::builder().workers(2).enable_tokio();
            let hosted = Runtime::builder().executor(tokio.handle().clone());
            for (host, builder) in [("the bundled workers", bundled), ("tokio", hosted)] {
                let reports = Events::new();
                let hook = reports.clone();
                let runtime = builder.on_unobserved(move |failure| hook.push(failure.to_string()));
                let runtime = runtime.build().unwrap();
                check(&format!("{host}, {version:?}"), test(version), |test| {
                    futures::executor::block_on(runtime.spawn(test)).unwrap();
                    runtime.shutdown(HOUR).unwrap();
                    reports.all()
                });
            }
        }
    });
}

pub fn everywhere<F>(test: impl Fn(Version) -> F + Clone + Send + 'static)
where
    F: Future<Output = ()> + Send + 'static,
{
    on_virtual_time(test.clone());
    on_threads(test);
}

/// Runs `test` as `#[tokio::main]` would: outside any fiber, and with no `Runtime`.
pub fn with_tokio(test: impl Future<Output = ()> + Send + 'static) {
    watchdog(|| two_tokio_workers().block_on(test));
}

fn two_tokio_workers() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap()
}
