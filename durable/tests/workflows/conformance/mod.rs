//! What every back end must do. [`cases`] has the tests, and this runs each on each.

/// Makes a test of each case. `$run` takes the case.
macro_rules! conformance {
    ($(#[$only:meta])? $run:ident) => {
        conformance! { @each [$(#[$only])?] $run;
            steps_give_their_values_and_typed_errors
            lanes_side_by_side_go_on_after_a_restart
            signals_are_kept_in_order_and_a_timeout_loses_none
            a_call_ends_as_its_callee_does
            a_cancel_reaches_a_callee_and_waits_for_its_compensation
            sleeps_timeouts_and_retries_go_by_the_journaled_clock
            a_cancel_waits_for_a_mask_and_compensates_in_reverse
            a_restart_compensates_nothing_and_repeats_the_step_in_flight_with_its_key
            a_masked_step_that_was_cancelled_before_a_restart_is_still_compensated
            the_same_id_gives_the_same_run
            random_workflows_keep_their_ledger
        }
    };
    (@each $only:tt $run:ident; $($case:ident)*) => { $(conformance! { @one $only $run; $case })* };
    (@one [$($only:tt)*] $run:ident; $case:ident) => {
        #[test]
        $($only)*
        fn $case() {
            $run(crate::conformance::cases::$case);
        }
    };
}

pub mod cases;

use std::fmt::Debug;
use std::sync::atomic::{AtomicU32, Ordering};

use fibrant::Exit;
use fibrant_durable::{Engine, Error, Workflow};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::support::{File, Test, World, on_a_file, on_virtual_time};

pub trait Data: Serialize + DeserializeOwned + Debug + Send + Sync + 'static {}
impl<T: Serialize + DeserializeOwned + Debug + Send + Sync + 'static> Data for T {}

pub enum Backend {
    Local(Engine, Option<File>),
    #[cfg(feature = "restate")]
    Restate(crate::restate::Service),
}

pub struct Host {
    pub backend: Backend,
    pub world: World,
}

/// A run, which outlasts a restart.
pub struct Started<I, O, E> {
    workflow: Workflow<I, O, E>,
    id: String,
    #[cfg(feature = "restate")]
    invocation: String,
}

/// Unlike any that this server has seen.
pub fn fresh_id() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("run-{}-{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed))
}

impl Host {
    async fn start<I: Data, O, E>(
        &self,
        workflow: Workflow<I, O, E>,
        id: &str,
        input: I,
    ) -> Result<Started<I, O, E>, Error> {
        let _invocation = match &self.backend {
            Backend::Local(engine, _) => {
                engine.start(workflow, id, input).await.map(|_| String::new())?
            }
            #[cfg(feature = "restate")]
            Backend::Restate(service) => service.server.start(workflow.name(), id, &input),
        };
        Ok(Started {
            workflow,
            id: id.to_owned(),
            #[cfg(feature = "restate")]
            invocation: _invocation,
        })
    }

    async fn result<I, O: Data, E: Data>(
        &self,
        run: &Started<I, O, E>,
    ) -> Result<Exit<O, E>, Error> {
        match &self.backend {
            Backend::Local(engine, _) => {
                engine.get(run.workflow, &run.id).await?.unwrap().result().await
            }
            #[cfg(feature = "restate")]
            Backend::Restate(service) => Ok(service.server.result(run.workflow.name(), &run.id)),
        }
    }

    async fn run<I: Data, O: Data, E: Data>(
        &self,
        workflow: Workflow<I, O, E>,
        input: I,
    ) -> Result<Exit<O, E>, Error> {
        self.result(&self.start(workflow, &fresh_id(), input).await?).await
    }

    async fn signal<I, O, E>(
        &self,
        run: &Started<I, O, E>,
        name: &str,
        value: u32,
    ) -> Result<(), Error> {
        match &self.backend {
            Backend::Local(engine, _) => {
                engine.get(run.workflow, &run.id).await?.unwrap().signal(name, value).await?;
            }
            #[cfg(feature = "restate")]
            Backend::Restate(service) => {
                service.server.signal(run.workflow.name(), &run.id, name, value)
            }
        }
        Ok(())
    }

    async fn cancel<I, O, E>(&self, run: &Started<I, O, E>) -> Result<(), Error> {
        match &self.backend {
            Backend::Local(engine, _) => {
                engine.get(run.workflow, &run.id).await?.unwrap().cancel().await?
            }
            #[cfg(feature = "restate")]
            Backend::Restate(service) => service.server.control(&run.invocation, "cancel"),
        }
        Ok(())
    }

    /// Says whether it could. Memory does not outlast its engine, and the checker crashes it instead.
    async fn restart(&mut self) -> Result<bool, Error> {
        let workflows = cases::workflows(&self.world);
        match &mut self.backend {
            Backend::Local(_, None) => return Ok(false),
            Backend::Local(engine, Some(file)) => {
                engine.close().await;
                *engine = file.open(workflows)?;
            }
            #[cfg(feature = "restate")]
            Backend::Restate(service) => service.restart(workflows),
        }
        Ok(true)
    }
}

mod memory {
    use super::*;

    fn run<T: Test>(case: fn(Host) -> T) {
        on_virtual_time(async move {
            let world = World::default();
            let backend = Backend::Local(cases::workflows(&world).in_memory(), None);
            case(Host { backend, world }).await
        });
    }

    conformance!(run);
    conformance!(@one [] run; an_interrupted_step_is_awaited_and_its_success_is_kept);
}

mod sqlite {
    use super::*;

    fn run<T: Test>(case: fn(Host) -> T) {
        on_a_file(move |file| async move {
            let world = World::default();
            let backend = Backend::Local(file.open(cases::workflows(&world))?, Some(file));
            case(Host { backend, world }).await
        });
    }

    conformance!(run);
    conformance!(@one [] run; an_interrupted_step_is_awaited_and_its_success_is_kept);
}
