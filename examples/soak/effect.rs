//! Turning a program into an effect that keeps a ledger.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use fibrant::{Effect, FiberHandle, Registration, Schedule, Task, fork, yield_now};
use futures::future::{self, Either};

use super::ledger::{Balance, Ledger, Value};
use super::place::{DEPTH, Place};
use super::program::Program;

/// What a program's sleeps and limits count in.
const TICK: Duration = Duration::from_micros(50);
/// A limit that no program reaches.
pub const NEVER_DUE: Duration = Duration::from_secs(3600);

pub type Work = Effect<Value, Value>;

pub fn build(
    program: &Program,
    ledger: &Arc<Ledger>,
    on_step: impl Fn() + Send + Sync + 'static,
) -> Work {
    Place::new(ledger, on_step).build(program)
}

pub fn ticks(count: u8) -> Duration {
    TICK * count.into()
}

impl Place {
    pub fn build(&self, program: &Program) -> Work {
        let here = self.clone();
        match program.clone() {
            Program::Succeed(n) => Effect::succeed(self.ledger.value(n)),
            Program::Fail(n) => Effect::fail(self.ledger.value(n)),
            Program::Panic => Effect::sync(|| std::panic::resume_unwind(Box::new("planned"))),
            Program::Step(n) => Effect::sync(move || here.logged_step(n)),
            Program::Yield => Effect::from_future(yield_now()).map(move |()| here.step(0)),
            Program::InterruptSelf => Effect::sync(move || {
                FiberHandle::current().unwrap().interrupt();
                here.step(0)
            }),
            Program::Suspend(inner) => Effect::suspend(move || here.build(&inner)),
            Program::Add(a, b) => {
                self.build(&a).flat_map(move |a| here.build(&b).map(|b| add(a, b)))
            }
            Program::MapErr(inner) => self.build(&inner).map_err(move |e| add(e, here.step(1))),
            Program::CatchAll(inner, handler) => {
                self.build(&inner).catch_all(move |e| here.build(&handler).map(|n| add(e, n)))
            }
            Program::CatchCause(inner, handler) => {
                self.build(&inner).catch_cause(move |_| here.build(&handler))
            }
            Program::Ensuring(inner, finalizer) => {
                let (inside, has_begun) = self.before_finalizer();
                let begin = Effect::sync(move || has_begun.store(true, SeqCst));
                self.guarded(inside.build(&inner).ensuring(begin), &finalizer)
            }
            Program::OnInterrupt(inner, finalizer) => {
                self.build(&inner).on_interrupt(self.cleanup(&finalizer).or_die())
            }
            Program::Mask(inner) => Effect::uninterruptible_mask(move |restore| {
                here.with_restore(Some(restore)).build(&inner)
            }),
            Program::Restore(inner) => match self.restore {
                Some(restore) => restore.apply(self.build(&inner)),
                None => self.build(&inner),
            },
            Program::Block(parts) => Effect::new(async move {
                let mut sum = here.step(0);
                for part in &parts {
                    sum = add(sum, here.build(part).await?);
                }
                Ok(sum)
            }),
            Program::Bracket(acquire, body, release) => self.bracket(&acquire, *body, *release),
            Program::Scoped(resources, body) => self.scoped(resources, *body),
            Program::Future(form) => {
                Effect::new(async move { here.in_block().run_block(&form).await })
            }
            concurrent => self.build_concurrent(concurrent),
        }
    }

    fn build_concurrent(&self, program: Program) -> Work {
        let here = self.clone();
        match program {
            Program::Sleep(n) => self.build(&Program::Step(0)).delay(ticks(n)),
            Program::Callback => self.callback(),
            Program::Send => {
                let (item, delivery) = self.ledger.item();
                let sent = self.ledger.channel.0.send_effect(item).map_err(|refused| refused.0);
                self.within(2, sent.map(move |()| here.ledger.accept(&delivery)))
            }
            // The item has to come through the timeout in order to be counted.
            Program::Receive => {
                self.ledger.channel.1.recv_effect().timeout(TICK).map(move |item| {
                    item.flatten().into_iter().for_each(|item| here.ledger.receive(item));
                    here.step(0)
                })
            }
            Program::WithPermit(inner) => {
                self.scope(|at| self.within(9, at.ledger.permits.with_permits(1, at.build(&inner))))
            }
            Program::Retry(inner) => {
                Task::new(move || here.build(&inner)).retry(Schedule::recurs(1))
            }
            Program::Locally(inner) => {
                let mut inside = here;
                inside.depth = self.depth.map(|depth| depth + 1);
                DEPTH.locally(inside.depth.unwrap_or(0), inside.build(&inner))
            }
            Program::ForkJoin(inner) => {
                self.in_fork().child(&inner).fork().flat_map(|child| child.join())
            }
            Program::ForkForget(inner) => {
                let at = self.in_fork();
                let lingers = at.build(&inner).flat_map(|_| Effect::never());
                at.guarded(lingers, &Program::Yield).fork().map(move |_| here.step(0))
            }
            Program::ForkInterrupt(child, meanwhile) => Effect::new(async move {
                let (inside, has_ended) = here.nested();
                let child = fork(inside.in_fork().child(&child));
                let result = here.build(&meanwhile).await;
                drop(child.interrupt().await);
                has_ended.store(true, SeqCst);
                result
            }),
            Program::Race(a, b) => self.scope(|at| at.child(&a).race(at.child(&b))),
            Program::RaceFirst(a, b) => self.scope(|at| at.child(&a).race_first(at.child(&b))),
            Program::ZipPar(a, b) => {
                self.scope(|at| at.child(&a).zip_par(at.child(&b)).map(|(a, b)| add(a, b)))
            }
            Program::Bounded(parts) => self.scope(|at| {
                let at = at.clone();
                Effect::for_each_par_n(parts, 2, move |part| at.child(&part))
                    .map(move |_| here.step(0))
            }),
            Program::Timeout(ticks, inner) => self.scope(|at| self.within(ticks, at.build(&inner))),
            Program::JoinAwaits(a, b) => Effect::new(async move {
                let (a, b) = (here.build(&a).into_future(), here.build(&b).into_future());
                let (a, b) = future::join(a, b).await;
                Ok(add(a?, b?))
            }),
            Program::DropAwait(a, b) => Effect::new(async move {
                let (a, b) = (here.build(&a).into_future(), here.build(&b).into_future());
                let (Either::Left((first, _)) | Either::Right((first, _))) =
                    future::select(a, b).await;
                yield_now().await;
                first
            }),
            sequential => self.build(&sequential),
        }
    }

    /// Nothing that `make` starts may run after its effect has ended.
    fn scope(&self, make: impl FnOnce(&Self) -> Work) -> Work {
        let (inside, has_ended) = self.nested();
        make(&inside).ensuring(Effect::sync(move || has_ended.store(true, SeqCst)))
    }

    fn within<A: Send + 'static>(&self, limit: u8, work: Effect<A, Value>) -> Work {
        let here = self.clone();
        work.timeout(ticks(limit)).map(move |_| here.step(0))
    }

    fn child(&self, program: &Program) -> Work {
        let at = self.in_branch();
        at.guarded(at.build(program), &Program::Yield)
    }

    fn cleanup(&self, program: &Program) -> Effect<(), Value> {
        self.with_restore(None).build(program).map(drop)
    }

    pub fn guarded(&self, work: Work, finalizer: &Program) -> Work {
        let (entered, left) = (Arc::clone(&self.ledger), Arc::clone(&self.ledger));
        let counted = Effect::suspend(move || {
            entered.finalizers.add(1);
            work
        });
        let count = Effect::sync(move || _ = left.finalizers.add(-1));
        counted.ensuring(self.cleanup(finalizer).or_die().ensuring(count))
    }

    fn bracket(&self, acquire: &Program, body: Program, release: Program) -> Work {
        let (acquirer, releaser) = (self.clone(), self.clone());
        let (inside, has_ended) = self.nested();
        Effect::acquire_release(
            self.cleanup(acquire).map(move |()| _ = acquirer.ledger.resources.add(1)),
            move |_| inside.build(&body),
            move |(), _| {
                has_ended.store(true, SeqCst);
                releaser.ledger.resources.add(-1);
                releaser.cleanup(&release)
            },
        )
    }

    fn scoped(&self, resources: u8, body: Program) -> Work {
        let (here, (inside, has_ended)) = (self.clone(), self.nested());
        let held = Arc::new(Balance::default());
        Effect::scoped(move |scope| {
            let acquire_each = Effect::for_each(0..resources, move |_| {
                let (here, held, has_ended) = (here.clone(), held.clone(), has_ended.clone());
                let (ledger, count) = (Arc::clone(&here.ledger), Arc::clone(&held));
                let acquire = here.build(&Program::Yield).map(move |_| {
                    ledger.resources.add(1);
                    count.add(1)
                });
                let lease = scope.acquire(acquire, move |position, _| {
                    has_ended.store(true, SeqCst);
                    here.ledger.require(held.add(-1) + 1 == position, "releases were out of order");
                    here.ledger.resources.add(-1);
                    here.cleanup(&Program::Yield)
                });
                lease.map(drop)
            });
            acquire_each.flat_map(move |_| inside.build(&body))
        })
    }

    /// Waits for a callback from another fiber, which races whatever interrupts this one.
    fn callback(&self) -> Work {
        let (here, resumed) = (self.clone(), self.clone());
        let wait = Effect::async_interrupt(move |callback| {
            here.ledger.registrations.add(1);
            let value = here.ledger.value(0);
            let call = Effect::<()>::sync(move || drop(callback.succeed(value)));
            fork(Effect::<()>::unit().ensuring(call));
            Registration::Left(Effect::sync(move || _ = here.ledger.registrations.add(-1)))
        });
        wait.map(move |value| {
            resumed.ledger.registrations.add(-1);
            add(value, resumed.step(0))
        })
    }
}

pub fn add(mut sum: Value, other: Value) -> Value {
    sum.number = sum.number.wrapping_add(other.number);
    sum
}
