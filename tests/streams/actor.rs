//! A fiber and its inbox.

use fibrant::channel::{Receiver, SendError, TrySendError};
use fibrant::supervisor::{Actor, AskError, Reply, Supervisor};
use fibrant::sync::Ref;
use fibrant::{Effect, Schedule, Task, fork, sleep};
use futures::executor::block_on;

use crate::harness::{Error, endless};
use crate::support::{Log, SECOND, on_every_host, on_virtual_time, watchdog, workers};

pub enum Message {
    Add(u32),
    Get(Reply<u32>),
    Crash(Reply<u32>),
}

pub async fn counter(inbox: Receiver<Message>) -> Result<u32, Error> {
    let mut total = 0;
    while let Some(message) = inbox.recv().await {
        match message {
            Message::Add(n) => total += n,
            Message::Get(reply) => _ = reply.send(total),
            Message::Crash(_reply) => return Err("crashed"),
        }
    }
    Ok(total)
}

#[test]
fn messages_are_handled_in_order_until_the_last_address_is_dropped() {
    on_every_host(|| async {
        for capacity in [0, 4] {
            let (actor, fiber) = Actor::fork(capacity, counter);
            actor.tell(Message::Add(1)).await.unwrap();
            assert_eq!(actor.ask(Message::Get).await.unwrap(), 1);
            actor.tell_effect(Message::Add(2)).await.unwrap();
            assert_eq!(actor.ask_effect(Message::Get).await.unwrap(), 3);
            actor.tell(Message::Add(4)).await.unwrap();
            drop(actor);
            assert_eq!(fiber.await, Ok(7));
        }
    });
}

#[test]
fn it_can_be_spawned_and_asked_from_outside_a_fiber() {
    watchdog(|| {
        let (runtime, (actor, effect)) = (workers(1), Actor::new(1, counter));
        actor.try_tell(Message::Add(5)).unwrap();
        assert!(matches!(actor.try_tell(Message::Add(6)), Err(TrySendError::Full(_))));
        let fiber = runtime.spawn(effect);
        assert_eq!(block_on(actor.ask(Message::Get)).unwrap(), 5);
        assert!(actor.close());
        assert_eq!(block_on(fiber), Ok(5));
    });
}

#[test]
fn asks_that_race_a_crash_all_return() {
    on_every_host(|| async {
        let (actor, fiber) = Actor::fork(2, counter);
        let asks: Vec<_> = (0..20).map(|_| fork(actor.ask_effect(Message::Get).ignore())).collect();
        assert!(matches!(actor.ask(Message::Crash).await, Err(AskError::Unanswered)));
        assert_eq!(fiber.join().await, Err("crashed"));
        assert!(futures::future::join_all(asks).await.iter().all(Result::is_ok));
        assert!(matches!(actor.ask(Message::Get).await, Err(AskError::Closed(Message::Get(_)))));
        assert!(matches!(actor.tell(Message::Add(1)).await, Err(SendError(Message::Add(1)))));
    });
}

#[test]
fn asks_fail_when_the_actor_ends_although_its_inbox_and_a_reply_live_on() {
    on_virtual_time(|| async {
        let (log, kept) = (Log::default(), Ref::new(None));
        let (slot, idle) = (kept.clone(), endless::<()>(&log, "actor"));
        let (actor, fiber) = Actor::fork(1, |inbox: Receiver<Reply<u32>>| async move {
            slot.set(Some((inbox.recv().await.unwrap(), inbox)));
            idle.await
        });
        let mut asks = Vec::new();
        for _ in ["taken", "in the inbox", "waiting for room"] {
            asks.push(fork(actor.ask_effect(|reply| reply)));
            sleep(SECOND).await;
        }
        fiber.handle().interrupt();
        actor.ended().await;
        assert!(log.has("actor stopped") && actor.is_closed());
        let mut errors = Vec::new();
        for ask in asks {
            errors.push(format!("{:?}", ask.join().await.unwrap_err()));
        }
        assert_eq!(errors, ["Unanswered", "Unanswered", "Closed(..)"]);
        let (reply, inbox) = kept.replace(None).unwrap();
        assert!(inbox.is_empty() && reply.is_closed());
        assert_eq!(reply.send(7), Err(7));
    });
}

#[test]
fn an_answer_sent_just_before_the_end_arrives() {
    on_every_host(|| async {
        let (actor, _fiber) = Actor::fork(1, |inbox: Receiver<Reply<u32>>| async move {
            inbox.recv().await.unwrap().send(7)
        });
        assert_eq!(actor.ask(|reply| reply).await.unwrap(), 7);
    });
}

#[test]
fn an_actor_that_never_runs_fails_its_asks() {
    on_virtual_time(|| async {
        let (actor, effect) = Actor::new(1, counter);
        let ask = fork(actor.ask_effect(Message::Get));
        sleep(SECOND).await;
        drop(effect);
        assert!(matches!(ask.join().await, Err(AskError::Unanswered)));
    });
}

#[test]
fn a_supervised_actor_keeps_its_inbox_across_a_restart() {
    on_every_host(|| async {
        let (actor, _fiber) = Actor::fork(4, |inbox| {
            let task = Task::new(move || Effect::new(counter(inbox.clone())).map(drop));
            Supervisor::one_for_one(Schedule::recurs(1)).child("counter", task).run()
        });
        actor.tell(Message::Add(1)).await.unwrap();
        assert!(matches!(actor.ask(Message::Crash).await, Err(AskError::Unanswered)));
        actor.tell(Message::Add(2)).await.unwrap();
        assert_eq!(actor.ask(Message::Get).await.unwrap(), 2);
    });
}
