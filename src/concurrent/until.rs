//! Stopping an effect on an outside event.

use std::fmt::Debug;
use std::ops::ControlFlow;
use std::panic::Location;

use super::fan_out::{BranchContext, Collector, fan_out};
use crate::cause::Exit;
use crate::fiber::Effect;

impl<A: Send + 'static, E: Debug + Send + 'static> Effect<A, E> {
    /// Interrupts this effect when `signal` is ready, waits for its cleanup, and gives `None`.
    ///
    /// Unlike a race, it keeps a value or an error that arrives while the effect is being stopped.
    ///
    /// ```
    /// use fibrant::{Effect, Runtime};
    ///
    /// let (stop, stopped) = fibrant::channel::bounded::<()>(1);
    /// drop(stop);
    /// let server = Effect::<()>::never().until(async move { stopped.recv().await });
    /// assert_eq!(Runtime::new()?.block_on(server), Ok(None));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias("take_until", "interruptWhen"))]
    #[track_caller]
    pub fn until(self, signal: impl Future + Send + 'static) -> Effect<Option<A>, E> {
        let signalled = Effect::from_future(async {
            signal.await;
            None
        });
        fan_out(
            [self.map(Some), signalled],
            usize::MAX,
            |side| side,
            Until(None),
            Location::caller(),
        )
    }
}

struct Until<A, E>(Option<Exit<Option<A>, E>>);

impl<A: Send + 'static, E: Debug + Send + 'static> Collector<Option<A>, E> for Until<A, E> {
    type Output = Option<A>;

    const STOPS_AT_SUCCESS: bool = true;

    fn collect(
        &mut self,
        _: usize,
        exit: Exit<Option<A>, E>,
        context: &BranchContext<'_>,
    ) -> ControlFlow<()> {
        let has_value = matches!(exit, Ok(Some(_)));
        self.0 = Some(match (self.0.take(), exit) {
            (Some(Err(earlier)), Err(cause)) => Err(earlier.then(cause)),
            (None | Some(Ok(None)), exit) | (Some(Ok(_)), exit @ Err(_)) | (Some(exit), Ok(_)) => {
                exit
            }
        });
        if has_value {
            context.fiber.merge_from(context.branch);
        }
        ControlFlow::Break(())
    }

    fn finish(&mut self, _: Option<usize>) -> Option<Exit<Option<A>, E>> {
        self.0.take()
    }
}
