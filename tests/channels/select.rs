//! Select, polled by hand and between threads.

use std::cell::{Cell, RefCell};
use std::task::Waker;
use std::thread;
use std::time::Duration;

use fibrant::Either;
use fibrant::channel::{self, SendError, TryRecvError, TrySendError};
use fibrant::select::{Attempt, OneOf3, Source, any_of, select, select_any};
use fibrant::sleep;
use futures::{FutureExt, StreamExt};

use crate::support::polling::{assert_panics, park, ready, waiters};
use crate::support::watchdog;

#[test]
fn only_one_of_several_ready_branches_is_committed() {
    let ((a_tx, a), (b_tx, b)) = (channel::unbounded(), channel::unbounded());
    a_tx.try_send(1).unwrap();
    match ready(select((a.recv(), b_tx.send('x')))) {
        Either::Left(item) => assert_eq!((item, a.len(), b.len()), (Some(1), 0, 0)),
        Either::Right(sent) => assert_eq!((sent, a.len(), b.len()), (Ok(()), 1, 1)),
    }
}

#[test]
fn once_a_peer_has_completed_one_branch_the_others_are_off() {
    let [(a_tx, a), (b_tx, b), (c_tx, c)] = [(); 3].map(|()| channel::rendezvous());
    let waiting = park(select((a.recv(), b.recv(), c_tx.send(3))));
    let behind = park(a.recv());
    b_tx.try_send(2).unwrap();
    assert_eq!(c.try_recv(), Err(TryRecvError::Empty));
    a_tx.try_send(1).unwrap();
    assert_eq!(behind.finish(), Some(1));
    a_tx.close();
    assert_eq!(waiting.finish(), OneOf3::Second(Some(2)));
    assert_eq!([&a, &b, &c].map(waiters), [0; 3]);
}

#[test]
fn a_select_is_never_paired_with_itself() {
    let (tx, rx) = channel::rendezvous();
    let mut first = park(select((tx.send(1), rx.recv())));
    assert!(first.poll().is_pending() && !first.is_woken());
    assert_eq!(ready(select((tx.send(2), rx.recv())).biased()), Either::Left(Ok(())));
    assert_eq!(first.finish(), Either::Right(Some(2)));

    let mut filtered = park(select((rx.recv().filter_source(|_| true), tx.send(3))).biased());
    assert!(filtered.poll().is_pending() && !filtered.is_woken());
}

#[test]
fn a_dropped_select_returns_the_item_that_it_was_given() {
    let (tx, rx) = channel::rendezvous();
    let waiting = park(select((rx.recv(), sleep(Duration::from_secs(3600)))));
    tx.try_send(1).unwrap();
    waiting.cancel();
    assert_eq!(rx.try_recv(), Ok(1));
}

#[test]
fn a_lent_send_that_loses_keeps_its_item() {
    let ((tx, rx), (stop_tx, stop)) = (channel::rendezvous(), channel::rendezvous::<()>());
    let mut send = tx.send(1);
    let waiting = park(select((&mut send, stop.recv())));
    drop(stop_tx);
    assert_eq!(waiting.finish(), Either::Right(None));
    assert_eq!(rx.try_recv(), Err(TryRecvError::Empty));

    let waiting = park(select(&mut send));
    assert_eq!(rx.try_recv(), Ok(1));
    waiting.cancel();
    assert_eq!(ready(send), Ok(()), "it remembers having delivered");
}

#[test]
fn a_lent_source_that_was_already_waiting_obeys_the_select() {
    let ((a_tx, a), (b_tx, b)) = (channel::rendezvous(), channel::rendezvous());
    let mut recv = park(a.recv()).future;
    let waiting = park(select((&mut recv, b.recv())));
    b_tx.try_send(2).unwrap();
    assert_eq!(a_tx.try_send(1), Err(TrySendError::Full(1)));
    assert_eq!(waiting.finish(), Either::Right(Some(2)));
}

#[test]
fn closing_hands_back_the_item_of_a_send_branch() {
    let (tx, rx) = channel::rendezvous();
    let waiting = park(select((tx.send(1), None::<fibrant::Sleep>)));
    drop(rx);
    assert_eq!(waiting.finish(), Either::Left(Err(SendError(1))));
}

#[test]
fn ready_branches_win_equally_often_unless_biased() {
    let channels = [(); 4].map(|()| channel::unbounded::<()>());
    let [a, b, c, idle] = channels.each_ref().map(|(_, rx)| rx);
    [a, b, c].iter().for_each(|rx| assert!(rx.close()));
    let (mut in_tuple, mut in_list) = ([0; 2], [0; 4]);
    let mut list = any_of([a, b, c, idle].map(|rx| rx.recv()));
    for _ in 0..6000 {
        let winner = ready(select((a.recv(), b.recv(), idle.recv())));
        in_tuple[usize::from(winner == OneOf3::First(None))] += 1;
        in_list[ready(select(&mut list)).0] += 1;
        assert_eq!(ready(select((idle.recv(), &mut list)).biased()), Either::Right((0, None)));
    }
    assert!(in_tuple.iter().all(|wins| (2700..3300).contains(wins)), "{in_tuple:?}");
    assert!(in_list[..3].iter().all(|wins| (1700..2300).contains(wins)), "{in_list:?}");
}

#[test]
fn the_non_waiting_form_leaves_nothing_behind() {
    let (tx, rx) = channel::rendezvous();
    assert_eq!(select((rx.recv(), sleep(Duration::MAX))).try_now(), None);
    assert_eq!(waiters(&rx), 0);
    let waiting = park(select(tx.send(1)));
    assert_eq!(select(rx.recv()).try_now(), Some(Some(1)));
    assert_eq!(waiting.future.try_now(), Some(Ok(())));
}

#[test]
fn a_list_may_mix_boxed_sources_and_must_not_be_empty() {
    let (tx, rx) = channel::unbounded();
    let sources: [Box<dyn Source<Output = u32>>; 2] = [
        Box::new(sleep(Duration::MAX).map_source(|()| 0)),
        Box::new(rx.map_source(|item| item.unwrap_or(0))),
    ];
    let waiting = park(select_any(sources));
    tx.try_send(7).unwrap();
    assert_eq!(waiting.finish(), (1, 7));
    assert_panics("`sources` is empty", || select_any(Vec::<fibrant::Sleep>::new()));
}

#[test]
fn a_mapped_idle_source_keeps_no_registration_in_a_loop() {
    let ((_idle_tx, idle), (tx, rx)) = (channel::unbounded::<u32>(), channel::rendezvous());
    let mut mapped = idle.recv().map_source(|_| unreachable!("it never wins"));
    for n in 0..1000 {
        let waiting = park(select((&mut mapped).race_source(rx.recv())));
        assert_eq!(waiters(&idle), 1);
        tx.try_send(n).unwrap();
        assert_eq!(waiting.finish(), Some(n));
        assert_eq!(waiters(&idle), 0);
    }
}

#[test]
fn a_filter_leaves_rejected_items_in_order() {
    let (tx, rx) = channel::unbounded();
    let mut even = park(select(rx.recv().filter_source(|n| n % 2 == 0).filter_source(|&n| n > 2)));
    (1..=3).for_each(|n| tx.try_send(n).unwrap());
    assert!(even.poll().is_pending());
    (4..=5).for_each(|n| tx.try_send(n).unwrap());
    assert_eq!(even.finish(), Some(4));
    let never = park(select(rx.recv().filter_source(|_| false)));
    drop(tx);
    assert_eq!(never.finish(), None);
    assert_eq!(ready(rx.collect::<Vec<_>>()), [1, 2, 3, 5]);
}

#[test]
fn a_filter_on_a_rendezvous_leaves_rejected_senders_waiting() {
    let [(tx, rx), (_idle_tx, idle)] = [(); 2].map(|()| channel::rendezvous());
    let even = park(select(rx.recv().race_source(idle.recv()).filter_source(|n| n % 2 == 0)));
    let (odd_send, even_send) = (park(tx.send(1)), park(select(tx.send(2))));
    assert_eq!((even.finish(), even_send.finish()), (Some(2), Ok(())));
    assert!(!odd_send.is_woken());
    assert_eq!(rx.try_recv(), Ok(1));
}

#[test]
fn a_filter_that_panics_or_uses_a_channel_loses_no_item() {
    watchdog(|| {
        let (tx, rx) = channel::unbounded();
        tx.try_send(1).unwrap();
        assert_panics("picky", || select(rx.recv().filter_source(|_| panic!("picky"))).try_now());
        let reentrant = rx.recv().filter_source(|_| tx.is_empty());
        assert_panics("inside a `filter_source` closure", || select(reentrant).try_now());
        assert_eq!(rx.try_recv(), Ok(1));
    });
}

#[test]
fn the_names_do_not_clash_with_those_for_futures_and_streams() {
    let (tx, rx) = channel::unbounded();
    (1..=3).for_each(|n| tx.try_send(n).unwrap());
    assert_eq!(ready(rx.recv().map(Option::unwrap)), 1);
    let either = rx.recv().either_source(sleep(Duration::MAX));
    assert_eq!(ready(select(either)), Either::Left(Some(2)));
    assert_eq!(ready(rx.filter(|_| std::future::ready(true)).map(|n| n * 2).next()), Some(6));
}

#[test]
fn a_sleep_wins_when_nothing_else_happens() {
    watchdog(|| {
        let (_tx, rx) = channel::rendezvous::<()>();
        let (start, pause) = (fibrant::now(), Duration::from_millis(2));
        assert_eq!(select((rx.recv(), sleep(pause))).wait_blocking(), Either::Right(()));
        assert!(start.elapsed() >= pause);
    });
}

/// A source of the user's own: a jar of tokens.
#[derive(Default)]
struct Jar {
    tokens: Cell<u32>,
    taker: RefCell<Option<Waker>>,
}

impl Jar {
    fn add(&self) {
        self.tokens.update(|tokens| tokens + 1);
        self.taker.take().into_iter().for_each(Waker::wake);
    }
}

impl Source for &Jar {
    type Output = ();

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<()> {
        if self.tokens.get() > 0 && attempt.commit() {
            self.tokens.update(|tokens| tokens - 1);
            return Some(());
        }
        self.taker.replace(attempt.waker().cloned());
        None
    }

    fn withdraw(&mut self) {
        self.taker.take();
    }
}

#[test]
fn a_users_source_consumes_only_when_it_wins() {
    let (jar, (tx, rx)) = (Jar::default(), channel::rendezvous());
    park(select((&jar, tx.send(0)))).cancel();

    let waiting = park(select((&jar, tx.send(1))).biased());
    jar.add();
    assert_eq!(waiting.finish(), Either::Left(()));
    assert_eq!((jar.tokens.get(), rx.try_recv()), (0, Err(TryRecvError::Empty)));

    let waiting = park(select((&jar, tx.send(2))).biased());
    jar.add();
    assert_eq!(rx.try_recv(), Ok(2));
    assert_eq!(waiting.finish(), Either::Right(Ok(())));
    assert_eq!(jar.tokens.get(), 1);
}

#[test]
fn a_source_that_breaks_the_contract_is_named_for_it() {
    struct Broken {
        commits: bool,
    }
    impl Source for Broken {
        type Output = ();

        fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<()> {
            if self.commits && attempt.commit() { None } else { Some(()) }
        }

        fn withdraw(&mut self) {}
    }
    assert_panics("without `Attempt::commit`", || select(Broken { commits: false }).try_now());
    assert_panics("returned no output", || select(Broken { commits: true }).try_now());
}

#[test]
fn threads_selecting_on_both_sides_exchange_each_item_once_and_never_with_themselves() {
    watchdog(|| {
        let [(a_tx, a), (b_tx, b)] = [(); 2].map(|()| channel::rendezvous());
        let trade = |me: usize| {
            let (mut sent, mut received) = (Vec::new(), Vec::new());
            for item in (0..2000).map(|n| (me, n)) {
                let send = a_tx.send(item).race_source(b_tx.send(item));
                match select((send, a.recv().race_source(b.recv()))).wait_blocking() {
                    Either::Left(Ok(())) => sent.push(item),
                    Either::Right(Some(theirs)) => received.push(theirs),
                    _ => break,
                }
            }
            a.close();
            assert!(received.iter().all(|&(from, _)| from != me));
            (sent, received)
        };
        let (sent, received): (Vec<_>, Vec<_>) = thread::scope(|scope| {
            let traders = [0, 1, 2, 3].map(|me| scope.spawn(move || trade(me)));
            traders.into_iter().map(|trader| trader.join().unwrap()).unzip()
        });
        let (sent, mut received) = (sent.concat(), received.concat());
        received.sort_unstable();
        assert!(sent.len() >= 2000);
        assert_eq!(sent, received);
    });
}
