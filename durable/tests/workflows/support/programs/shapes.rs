//! The combinators that a program is made of.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fibrant::select::select;
use fibrant::stream::EffectStreamExt;
use fibrant::supervisor::FiberSet;
use fibrant::sync::{Hub, Mutex, Semaphore, Watch};
use fibrant::{Effect, Either, Schedule, Task, channel, fork, future, interval, now, sleep};
use futures_util::stream;

use super::{Node, RANDOM, SHAPES, mix};
use crate::support::ms;

impl Node {
    /// The shape at the top is the seed modulo [`SHAPES`].
    pub(super) fn build(self) -> Effect<u64, String> {
        if self.depth == 0 {
            return self.step("step", self.pick(1, 24) == 0);
        }
        let [a, b] = [0, 1].map(|index| self.child(index, 0));
        let pause = ms(1 + self.pick(2, 8));
        match self.seed % SHAPES {
            0 => a.build().flat_map(move |value| self.child(1, value).build()),
            1 => a.build().zip_par(b.build()).map(|(a, b)| mix(a, b)),
            2 => a.build().race(b.build()),
            3 => a
                .build()
                .timeout(pause)
                .flat_map(move |value| self.child(1, value.unwrap_or(0)).build()),
            4 => self.retry(),
            5 | 6 => self.book(a.build().zip(b.build()).map(|(a, b)| mix(a, b))),
            7 => self.collect(),
            8 => self
                .durable
                .call(RANDOM, (a.place, a.seed, a.depth))
                .zip_par(b.build())
                .map(|(a, b)| mix(a, b)),
            9 => Effect::new(async move {
                let (start, forked) = (now(), fork(a.build()));
                sleep(pause).await;
                let value = self.child(1, start.elapsed().as_nanos() as u64).build().await?;
                Ok(mix(value, forked.interrupt().await.unwrap_or(0)))
            }),
            10 => {
                let signal = self.durable.signal("poke").timeout(pause * 3);
                signal.flat_map(move |value| self.child(0, value.unwrap_or(0)).build())
            }
            11 => {
                let lanes =
                    Effect::for_each_par_n(0..3, 2, move |index| self.child(index, 0).build());
                lanes.map(|values| values.into_iter().fold(0, mix))
            }
            12 => self.contend(),
            13 => a
                .build()
                .until(sleep(pause))
                .flat_map(move |value| self.child(1, value.unwrap_or(0)).build()),
            14 => {
                let exits = Effect::all_settled([a.build(), b.build()]).widen();
                exits.map(|exits| exits.into_iter().map(|exit| exit.unwrap_or(0)).fold(0, mix))
            }
            15 => a.build().disconnect().race_first(b.build().delay(pause)),
            16 => self.repeat(),
            17 => Effect::scoped(move |scope| async move {
                scope.defer(self.step("deferred", false).ignore());
                scope.fork(a.build().ignore());
                self.book(b.build()).await
            }),
            18 => {
                let lanes = stream::iter(0..3)
                    .map_par_unordered(2, move |index| self.child(index, 0).build());
                lanes.run_fold(0, mix)
            }
            19 => Effect::new(async move {
                let first = future::race(async { a.build().await }, async { b.build().await });
                let limited = future::timeout(pause, async { self.step("limited", false).await });
                let (first, limited) =
                    future::zip(first, async { Ok(limited.await.is_some()) }).await?;
                self.child(2, mix(first, limited.into())).step("after", false).await
            }),
            // A foreign select, whose loser is dropped.
            20 => Effect::new(async move {
                let [a, b] = [a, b].map(|node| Box::pin(node.build().into_future()));
                let value = futures_util::future::select(a, b).await.factor_first().0?;
                self.child(2, value).step("after", false).await
            }),
            21 => self.broadcast(),
            22 => self.book(a.build().timeout(pause * 2).map(|value| value.unwrap_or(0))),
            _ => a
                .build()
                .catch_all(move |error| self.child(1, error.len() as u64).build())
                .delay(pause),
        }
    }

    fn retry(self) -> Effect<u64, String> {
        let (tries, failures) = (AtomicU64::new(0), self.pick(3, 3));
        let attempt = Task::new(move || {
            let index = tries.fetch_add(1, Ordering::Relaxed);
            let (flaky, rest) = (self.step(&format!("try{index}"), index < failures), self.clone());
            flaky.flat_map(move |value| rest.child(index, value).build())
        });
        attempt.retry(Schedule::exponential(ms(3)).jittered().max_attempts(3))
    }

    fn book(self, body: Effect<u64, String>) -> Effect<u64, String> {
        let undo = self.step("undo", false).map(drop);
        Effect::acquire_release(self.step("book", false), |_| body, |_, _| undo)
    }

    /// Two producers, and a consumer that sees their values in the order that they arrive.
    fn collect(self) -> Effect<u64, String> {
        Effect::new(async move {
            let [(to_left, left), (to_right, right)] = [(); 2].map(|()| channel::bounded(1));
            for (index, sender) in (0..).zip([to_left, to_right]) {
                let value = self.child(index, 0).build().recover(|_| 0);
                fork(async move {
                    // Ready at the same moment as its twin, so that the select must draw.
                    _ = sender.send(index).await;
                    _ = sender.send(value.await?).await;
                    Effect::<(), String>::never().await
                });
            }
            let mut seen = 0;
            for _ in 0..4 {
                let (Either::Left(value) | Either::Right(value)) =
                    select((left.recv(), right.recv())).await;
                seen = mix(seen, value.unwrap_or(0));
            }
            self.child(2, seen).step("collected", false).await
        })
    }

    /// Lanes that become runnable together, and whose order at a semaphore and a lock shows.
    fn contend(self) -> Effect<u64, String> {
        let shared = Arc::new((Semaphore::new(2), Mutex::new(0)));
        let lanes = Effect::for_each_par(0..3, move |index| {
            let (this, shared) = (self.clone(), Arc::clone(&shared));
            async move {
                sleep(ms(2)).await;
                let _permit = shared.0.acquire(1).await;
                let mut order = shared.1.lock().await;
                *order = mix(*order, index);
                let lane = this.child(index, *order);
                drop(order);
                lane.build().await
            }
        });
        lanes.map(|values| values.into_iter().fold(0, mix))
    }

    fn repeat(self) -> Effect<u64, String> {
        Effect::new(async move {
            let (start, rounds, mut ticks) = (now(), AtomicU64::new(0), interval(ms(3)));
            ticks.tick().await;
            ticks.tick().await;
            let round = Task::new(move || {
                let (index, time) = (rounds.fetch_add(1, Ordering::Relaxed), start.elapsed());
                self.child(index, time.as_nanos() as u64).step("round", false)
            });
            round
                .repeat(Schedule::fixed(ms(4)).both(Schedule::fibonacci(ms(1))).max_attempts(3))
                .await
        })
    }

    /// Subscribers that are woken together, and a set that gives their exits as they come.
    fn broadcast(self) -> Effect<u64, String> {
        Effect::new(async move {
            let (hub, latest, mut set) = (Hub::new(1), Arc::new(Watch::new(0)), FiberSet::new());
            for index in 1..3 {
                let (this, items, latest) = (self.clone(), hub.subscribe(), Arc::clone(&latest));
                set.fork(async move {
                    let item = items.recv().await.unwrap_or(0);
                    this.child(index, mix(item, latest.replace(index))).build().await
                });
            }
            _ = hub.publish(self.step("publish", false).await?).await;
            let mut seen = 0;
            while let Some(exit) = set.next_exit().await {
                seen = mix(seen, exit.unwrap_or(0));
            }
            self.child(3, seen).step("after", false).await
        })
    }
}
