//! What a defect says about a panic, and the panic hook that it takes to know.

use std::panic::{self, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};

use fibrant::Effect;
use fibrant::testing::TestRuntime;
use futures::executor::block_on;

use crate::child::alone;
use crate::support::polling::assert_panics;
use crate::support::{MILLI, run, watchdog};

fn printed(f: impl FnOnce() + Send + 'static) -> String {
    run(Effect::<()>::sync(f)).unwrap_err().to_string()
}

#[test]
fn a_defect_says_where_it_panicked() {
    let line = line!() + 1;
    let panics: [fn(); 2] = [|| panic!("literal"), || panic!("{}", "formatted".to_owned())];
    let place = format!(", panicked at {}:{line}:", file!());
    for panic in panics {
        let rethrown = move || resume_unwind(catch_unwind(panic).unwrap_err());
        let blocking = Effect::<()>::blocking(move |_| (panic(), Ok(())).1);
        for text in [printed(panic), printed(rethrown), run(blocking).unwrap_err().to_string()] {
            assert!(text.contains(&place), "{text}");
        }
    }
}

#[test]
fn a_resumed_panic_is_not_given_the_place_of_another() {
    static TEXT: &str = "the same text";
    watchdog(|| {
        let runtime = TestRuntime::new(0);
        catch_unwind(|| panic::panic_any(TEXT)).unwrap_err();
        let resumed = Effect::<()>::sync(|| resume_unwind(Box::new(TEXT)));
        let text = runtime.block_on(resumed).unwrap_err().to_string();
        assert!(!text.contains("panicked at"), "{text}");
    });
    let text = printed(|| {
        catch_unwind(|| panic!("handled")).unwrap_err();
        resume_unwind(Box::new("from elsewhere"));
    });
    assert!(!text.contains("panicked at"), "{text}");
}

#[test]
fn the_programs_own_hook_still_gets_each_panic_once() {
    static SEEN: AtomicUsize = AtomicUsize::new(0);
    alone(|| {
        panic::set_hook(Box::new(|_| _ = SEEN.fetch_add(1, Ordering::Relaxed)));
        for count in 1..=2 {
            assert!(printed(|| panic!("planted")).contains("panicked at"));
            assert_eq!(SEEN.load(Ordering::Relaxed), count);
        }
    });
}

#[test]
fn the_first_runtime_can_be_made_during_a_panic() {
    struct MakesRuntime;
    impl Drop for MakesRuntime {
        fn drop(&mut self) {
            TestRuntime::new(0);
        }
    }
    alone(|| {
        assert_panics("first", || {
            let _guard = MakesRuntime;
            panic!("first")
        });
        assert!(printed(|| panic!("second")).contains("panicked at"));
    });
}

fn needing_tokio() -> Effect<()> {
    Effect::from_future(async { tokio::time::sleep(MILLI).await })
}

#[test]
fn a_missing_tokio_context_comes_with_its_remedy() {
    let cause = run(needing_tokio()).unwrap_err();
    let message = cause.defect().unwrap().message();
    assert!(message.starts_with("there is no reactor running"), "{message}");
    assert!(message.contains("`Builder::enable_tokio`"), "{message}");
    assert_eq!(message.contains("feature `tokio`"), !cfg!(feature = "tokio"), "{message}");
}

#[test]
fn that_remedy_reaches_the_hook_and_a_caller_outside_any_fiber() {
    watchdog(|| {
        let runtime = TestRuntime::new(0);
        drop(runtime.spawn(Effect::<()>::unit().ensuring(needing_tokio())));
        runtime.run_until_idle();
        assert!(runtime.take_unobserved()[0].to_string().contains("enable_tokio"));
        assert_panics("enable_tokio", || block_on(needing_tokio().into_future()));
    });
    let twice = printed(|| _ = block_on(needing_tokio().into_future()));
    assert_eq!(twice.matches("enable_tokio").count(), 1, "{twice}");
}
