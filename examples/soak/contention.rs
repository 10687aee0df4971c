//! Locks and channels, ours and tokio's, between effects and their plain siblings.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use fibrant::{Effect, channel, sleep, sync, yield_now};
use futures::FutureExt;
use futures::future::{self, BoxFuture};

use super::effect::ticks;
use super::foreign::{Output, Running};
use super::form::{Channel, GiveUp, Resource};
use super::ledger::Balance;
use super::place::{Exposure, Flag, Place, SetOnDrop};
use super::program::Program;

const ITEMS: i64 = 3;
const ROUNDS: usize = 5;

type Wait = BoxFuture<'static, ()>;

impl Place {
    pub fn contend(self, resource: Resource, held_for: u8, inner: &Program) -> Running<'static> {
        let (held, wait) = take(resource);
        let work = self.build(inner).ensuring(Effect::from_future(wait));
        let both = async move {
            let holder = async move {
                sleep(ticks(held_for)).await;
                drop(held);
            };
            future::join(holder, work.into_future()).await.1
        };
        match self.exposure {
            // A holder that nobody polls never lets go, in any async code.
            Exposure::Neglect => Effect::new(both).into_future().boxed(),
            _ => both.boxed(),
        }
    }

    /// Items must come in order, and none to a receive that has been given up.
    pub async fn poll_channel(self, channel: Channel, give_up: GiveUp) -> Output {
        let (send, receive) = open(channel);
        let producer = async {
            for item in 1..=ITEMS {
                yield_now().await;
                sleep(ticks(item as u8 % 2)).await;
                send(item);
            }
        };
        let (received, at) = (Arc::new(Balance::default()), self.exposed(Exposure::Drop));
        let consumer = async {
            for _ in 0..ROUNDS {
                let (next, ledger, received) = (receive(), self.ledger.clone(), received.clone());
                let is_given_up = Flag::default();
                let _round = SetOnDrop(is_given_up.clone());
                let take = Effect::from_future(next.map(move |item| {
                    ledger.require(item == received.add(1), "an item was lost or out of order");
                    ledger.require(!is_given_up.load(SeqCst), "a dropped receive took an item");
                    ledger.value(0)
                }));
                let take = at.guarded(take, &Program::Yield);
                match give_up {
                    GiveUp::Select => {
                        drop(future::select(take.into_future(), pin!(yield_now())).await)
                    }
                    GiveUp::Until => drop(fibrant::future::until(yield_now(), take).await),
                    GiveUp::Timeout => drop(fibrant::future::timeout(ticks(1), take).await),
                    GiveUp::OwnedTimeout => drop(take.timeout(ticks(1)).await),
                }
            }
        };
        future::join(producer, consumer).await;
        Ok(self.step(0))
    }
}

/// Gives a guard, and a wait that ends only after that guard has been dropped.
fn take(resource: Resource) -> (Box<dyn Send>, Wait) {
    match resource {
        Resource::Mutex => {
            let lock = Arc::new(sync::Mutex::new(()));
            (Box::new(lock.try_lock_owned()), async move { drop(lock.lock().await) }.boxed())
        }
        Resource::TokioMutex => {
            let lock = Arc::new(tokio::sync::Mutex::new(()));
            (Box::new(lock.clone().try_lock_owned()), lock.lock_owned().map(drop).boxed())
        }
        Resource::Permit => {
            let permits = sync::Semaphore::new(1);
            (
                Box::new(permits.try_acquire(1)),
                async move { drop(permits.acquire(1).await) }.boxed(),
            )
        }
        Resource::TokioPermit => {
            let permits = Arc::new(tokio::sync::Semaphore::new(1));
            let held = Box::new(permits.clone().try_acquire_owned());
            (held, permits.acquire_owned().map(drop).boxed())
        }
        Resource::Sender => {
            let (sender, receiver) = channel::bounded::<()>(1);
            (Box::new(sender), async move { _ = receiver.recv().await }.boxed())
        }
        Resource::TokioSender => {
            let (sender, mut receiver) = tokio::sync::mpsc::channel::<()>(1);
            (Box::new(sender), async move { _ = receiver.recv().await }.boxed())
        }
    }
}

type Sends = Box<dyn Fn(i64) + Send + Sync>;
type Receives = Box<dyn Fn() -> BoxFuture<'static, i64> + Send + Sync>;

/// A receive stays pending once the channel has closed.
fn open(channel: Channel) -> (Sends, Receives) {
    let or_wait =
        |item: Option<i64>| item.map_or(future::pending().boxed(), |n| async move { n }.boxed());
    match channel {
        Channel::Ours => {
            let (sender, receiver) = channel::unbounded();
            let receive = move || {
                let receiver = receiver.clone();
                async move { receiver.recv().await }.then(or_wait).boxed()
            };
            (Box::new(move |item| _ = sender.try_send(item)), Box::new(receive))
        }
        Channel::Tokio => {
            let (sender, receiver) = tokio::sync::mpsc::unbounded_channel();
            let receiver = Arc::new(Mutex::new(receiver));
            let receive = move || {
                let receiver = Arc::clone(&receiver);
                poll_fn(move |cx| receiver.lock().unwrap().poll_recv(cx)).then(or_wait).boxed()
            };
            (Box::new(move |item| _ = sender.send(item)), Box::new(receive))
        }
    }
}
