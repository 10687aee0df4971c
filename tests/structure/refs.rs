//! `FiberRef`.

use fibrant::{Effect, FiberRef, fork, sleep};
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use crate::parts::*;
use crate::support::polling::assert_panics;
use crate::support::{HOUR, SECOND, on_every_host, on_virtual_time};

fn counter() -> FiberRef<i32> {
    FiberRef::with_merge(0, |parent, at_fork, child| parent + child - at_fork)
}

fn add(total: &FiberRef<i32>, amount: i32) -> Work {
    let total = total.clone();
    Effect::sync(move || total.update(|sum| *sum += amount))
}

fn read(total: &FiberRef<i32>) -> Work<i32> {
    let total = total.clone();
    Effect::sync(move || total.get())
}

fn add_and_hang(total: &FiberRef<i32>, amount: i32) -> Work {
    add(total, amount).flat_map(|()| Effect::never())
}

#[test]
fn a_child_starts_with_a_copy_that_is_merged_when_it_is_joined() {
    on_every_host(|| async {
        for (total, merged) in [(FiberRef::new(0), 11), (counter(), 111)] {
            total.set(1);
            let child = fork(add(&total, 10).zip(read(&total)));
            total.set(101);
            child.handle().ended().await;
            assert_eq!(total.get(), 101);
            assert_eq!(child.join().await, Ok(((), 11)));
            assert_eq!(total.get(), merged);
        }
    });
}

#[test]
fn a_child_that_never_wrote_or_that_failed_is_not_merged() {
    on_every_host(|| async {
        let total = FiberRef::new(0);
        let (reader, failure) =
            (fork(read(&total)), fork(add(&total, 1).zip(Work::<()>::fail("error"))));
        total.set(5);
        assert_eq!((reader.join().await, failure.join().await), (Ok(0), Err("error")));
        assert_eq!(total.get(), 5);
    });
}

#[test]
fn a_race_keeps_the_winners_writes_and_a_parallel_zip_merges_each_side_once() {
    on_virtual_time(|| async {
        let total = counter();
        total.set(1);
        add_and_hang(&total, 10).race(add(&total, 100).delay(SECOND)).await.unwrap();
        assert_eq!(total.get(), 101);
        let inner = add(&total, 1000).zip_par(add(&total, 1000));
        inner.zip_par(add(&total, 1000)).timeout(HOUR).await.unwrap();
        assert_eq!(total.get(), 3101);
        Effect::for_each_par_n([(); 9], 2, {
            let total = total.clone();
            move |()| add(&total, 1)
        })
        .await
        .unwrap();
        let Ok(_) = Effect::all_settled([
            add(&total, 1),
            add(&total, 50).flat_map(|()| Effect::fail("error")),
        ])
        .await;
        assert_eq!(total.get(), 3111);
    });
}

#[test]
fn a_timeout_that_expires_takes_back_its_writes_and_those_of_the_scopes_in_it() {
    on_virtual_time(|| async {
        let total = counter();
        let (scoped, hanging) = (add(&total, 10), add_and_hang(&total, 100));
        let body = add(&total, 1).timeout(HOUR).zip(Effect::scoped(|_| scoped)).zip(hanging);
        assert_eq!((body.timeout(SECOND).await, total.get()), (Ok(None), 0));
        let body = add(&total, 1).zip(add_and_hang(&total, 10).timeout(SECOND)).zip(read(&total));
        assert_eq!(total.locally(5, body).await.unwrap().1, 6);
    });
}

#[test]
fn a_timeout_that_expires_keeps_the_writes_of_effects_awaited_beside_it() {
    on_virtual_time(|| async {
        let total = counter();
        let expiring = add(&total, 1).zip(add_and_hang(&total, 10).delay(2 * SECOND));
        let beside = add(&total, 100).delay(SECOND).zip(add(&total, 1000).delay(2 * SECOND));
        let both = futures::join!(
            expiring.timeout(5 * SECOND).or_die().into_future(),
            beside.timeout(HOUR).or_die().into_future()
        );
        assert_eq!((both, total.get()), ((Ok(None), Ok(Some(((), ())))), 1100));
    });
}

#[test]
fn an_override_reaches_children_and_leaks_nowhere() {
    on_virtual_time(|| async {
        let total = counter();
        let local = || total.locally(50, add(&total, 1).zip_par(read(&total)).zip(read(&total)));
        let expected = (((), 50), 51);
        assert_eq!(local().await, Ok(expected));
        assert_eq!(local().race(Effect::never()).await, Ok(expected));
        assert_eq!(local().timeout(HOUR).await, Ok(Some(expected)));
        assert_eq!(fork(local()).join().await, Ok(expected));
        assert_eq!(total.locally(50, add_and_hang(&total, 1)).timeout(SECOND).await, Ok(None));
        total.locally(50, Work::<()>::die("defect")).sandbox().await.unwrap_err();
        let beside = async {
            sleep(SECOND).await;
            total.get()
        };
        let slow = total.locally(50, read(&total).delay(2 * SECOND));
        assert_eq!(futures::join!(slow.or_die().into_future(), beside), (Ok(50), 0));
        assert_eq!(total.get(), 0);
    });
}

#[test]
fn each_of_many_nested_overrides_is_seen_until_it_is_shadowed() {
    on_every_host(|| async {
        let refs = Vec::from_iter((0..40).map(|_| FiberRef::new(-1)));
        let all = Effect::all(Vec::from_iter(refs.iter().map(read)));
        let here = Effect::for_each(refs.clone(), |one| read(&one));
        let nested =
            (0..200).fold(all.zip(here), |inner, n| refs[n as usize % 40].locally(n, inner));
        assert_eq!(nested.await, Ok((Vec::from_iter(0..40), Vec::from_iter(0..40))));
    });
}

#[test]
fn a_merge_that_panics_is_a_defect_of_the_joiner() {
    on_every_host(|| async {
        let total = FiberRef::with_merge(0, |_, _, _| panic!("no merge"));
        assert_eq!(defect(add(&total, 1).race(Effect::never()).sandbox().await), "no merge");
    });
}

#[test]
fn outside_a_fiber_a_ref_reads_as_its_initial_value_and_cannot_be_set() {
    let total = FiberRef::new(3);
    assert_eq!(total.get(), 3);
    assert_panics("inside a fiber", || total.set(4));
}

#[test]
fn a_branch_is_merged_when_it_succeeds_although_its_sibling_runs_on() {
    on_virtual_time(|| async {
        let total = FiberRef::new(0);
        let pair = add(&total, 1).zip_par(Work::<()>::never()).into_future();
        // This polls the pair only when that is woken.
        let mut running = FuturesUnordered::from_iter([pair]);
        tokio::select! { _ = running.next() => unreachable!(), () = sleep(SECOND) => {} }
        assert_eq!(total.get(), 1);
    });
}
