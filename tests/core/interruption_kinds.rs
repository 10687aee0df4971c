use fibrant::InterruptionKind as Kind;
use fibrant::sync::Ref;
use fibrant::testing::TestRuntime;
use fibrant::{Effect, fork, fork_linked, future, sleep};

use crate::support::{MILLI, SECOND};

/// The kind of interruption that a finalizer sees when `stop` runs its effect.
fn seen_under<F>(stop: impl FnOnce(Effect<()>) -> F) -> Kind
where
    F: Future<Output: Send> + Send + 'static,
{
    let kind = Ref::new(None);
    let seen = kind.clone();
    let work = Effect::never().on_exit(move |exit| {
        seen.set(exit.as_ref().unwrap_err().interruption().map(|why| why.kind()));
        Effect::unit()
    });
    let runtime = TestRuntime::new(0);
    let _exit = runtime.spawn(Effect::<_>::from_future(stop(work)));
    runtime.advance(SECOND);
    drop(runtime);
    kind.get().unwrap()
}

#[test]
fn an_interruption_says_what_asked_for_it() {
    assert_eq!(seen_under(|work| work.timeout(MILLI).into_future()), Kind::Timeout);
    assert_eq!(seen_under(|work| future::timeout(MILLI, work)), Kind::Timeout);
    assert_eq!(seen_under(Effect::into_future), Kind::Shutdown);
    assert_eq!(seen_under(|work| async { fork(work).interrupt().await }), Kind::Requested);
    assert_eq!(seen_under(|work| async { drop(fork(work)) }), Kind::ScopeEnded);
    let soon = || Effect::unit().delay(MILLI);
    assert_eq!(seen_under(|work| work.race(soon()).into_future()), Kind::Combinator);
    assert_eq!(seen_under(|work| future::race(work, soon())), Kind::Combinator);
    let dropped = |work: Effect<()>| async {
        drop(futures::future::select(work.into_future(), sleep(MILLI)).await);
    };
    assert_eq!(seen_under(dropped), Kind::Dropped);
    let linked = |work: Effect<()>| async {
        fork_linked(Effect::fail("lost the lease").delay(MILLI));
        work.await
    };
    assert_eq!(seen_under(linked), Kind::LinkedFailure);
}
