//! One wake-up at one deadline, on whichever clock is current.

use std::mem::{self, ManuallyDrop};
use std::task::Waker;

use super::Instant;
use super::clock::{self, NEVER, SharedStore, Ticks};
use super::tokio_clock::{TokioClock, TokioSleep};
use crate::support::unwind;

#[derive(Debug, Default)]
pub(crate) struct Timer(
    // A drop leaves it unset, and so need not call the large destructor of every other state.
    ManuallyDrop<State>,
);

#[derive(Debug)]
enum State {
    /// An entry in the store of one of this crate's clocks.
    Own(SharedStore, usize),
    /// Unset, or else one of the rare kinds. Two plain words are the quickest to make and to move.
    Other(Option<Box<Rare>>),
}

impl Default for State {
    #[inline]
    fn default() -> Self {
        Self::Other(None)
    }
}

#[derive(Debug)]
enum Rare {
    Tokio(TokioTimer),
    /// No clock will fire it, but its owner may yet [want the waker](Timer::take_waker).
    Never(Waker),
}

#[derive(Debug)]
struct TokioTimer {
    sleep: TokioSleep,
    /// Set too unless tokio is paused, as tokio rounds up to a millisecond and may not be running.
    precise: Timer,
}

impl Timer {
    /// Has `waker` woken by `deadline`. To make the deadline earlier, cancel first.
    #[inline]
    pub(crate) fn arm(&mut self, deadline: Ticks, waker: &Waker) {
        match TokioClock::current() {
            None if !self.is_set() && deadline != NEVER => *self = Self::own(deadline, waker),
            tokio => self.arm_again(deadline, waker, tokio),
        }
    }

    fn arm_again(&mut self, deadline: Ticks, waker: &Waker, tokio: Option<TokioClock>) {
        if self.is_set_on(tokio.as_ref()) && self.redirect(waker) {
            return;
        }
        // A timer that fired is set again: its clock was closed, its deadline was put off, or it fired
        // since the caller looked.
        self.cancel();
        if deadline == NEVER {
            *self = Self::rare(Rare::Never(waker.clone()));
        } else {
            let on_tokio = tokio.and_then(|tokio| Self::on_tokio(&tokio, deadline, waker));
            *self = on_tokio.unwrap_or_else(|| Self::own(deadline, waker));
        }
    }

    fn rare(rare: Rare) -> Self {
        Self(ManuallyDrop::new(State::Other(Some(Box::new(rare)))))
    }

    #[inline]
    fn tokio_timer(&mut self) -> Option<&mut TokioTimer> {
        let State::Other(Some(rare)) = &mut *self.0 else { return None };
        if let Rare::Tokio(timer) = &mut **rare { Some(timer) } else { None }
    }

    #[inline]
    fn own(deadline: Ticks, waker: &Waker) -> Self {
        let (store, key) = clock::register(deadline, waker);
        Self(ManuallyDrop::new(State::Own(store, key)))
    }

    #[cold]
    fn on_tokio(tokio: &TokioClock, deadline: Ticks, waker: &Waker) -> Option<Self> {
        let deadline = Instant::from_ticks(deadline).into();
        let sleep = tokio.sleep_until(deadline, waker)?;
        let real = tokio.real_time_of(deadline).map(|real| Instant::from(real).ticks());
        let precise = real.map_or_else(Self::default, |real| Self::own(real, waker));
        Some(Self::rare(Rare::Tokio(TokioTimer { sleep, precise })))
    }

    /// A future that has moved must not go on waiting for a paused clock that it has left.
    fn is_set_on(&mut self, tokio: Option<&TokioClock>) -> bool {
        match tokio {
            None => matches!(*self.0, State::Own(..)),
            Some(tokio) => self.tokio_timer().is_some_and(|timer| tokio.owns(&timer.sleep)),
        }
    }

    /// If it was set on a tokio clock that is no longer current, unsets it and gives how far that clock
    /// is ahead. Otherwise zero.
    #[inline]
    pub(super) fn leave_old_clock(&mut self) -> Ticks {
        let Some(timer) = self.tokio_timer() else { return 0 };
        if TokioClock::current().is_some_and(|tokio| tokio.owns(&timer.sleep)) {
            return 0;
        }
        let old_now = timer.sleep.now().map_or(0, clock::ticks_at);
        self.cancel();
        old_now.saturating_sub(clock::ticks_now())
    }

    /// If the timer is set and has not fired, has it wake `waker` instead, and says so.
    pub(crate) fn redirect(&mut self, waker: &Waker) -> bool {
        match &mut *self.0 {
            State::Own(store, key) => {
                let mut store = store.lock();
                let slot = store.waker_mut(*key);
                let is_set = slot.is_some();
                let _stale = is_set.then(|| unwind::replace_waker(slot, waker));
                drop(store);
                is_set
            }
            State::Other(_) => self.tokio_timer().is_some_and(|TokioTimer { sleep, precise }| {
                sleep.redirect(waker) && (!precise.is_set() || precise.redirect(waker))
            }),
        }
    }

    /// Unsets the timer, and says whether it was set. One that has fired still counts as set.
    #[inline]
    pub(crate) fn cancel(&mut self) -> bool {
        let was_set = self.is_set();
        if was_set {
            self.take_waker();
        }
        was_set
    }

    /// Unsets the timer, and gives the waker that it still had to wake.
    pub(super) fn take_waker(&mut self) -> Option<Waker> {
        match mem::take(&mut *self.0) {
            State::Own(store, key) => store.lock().remove(key),
            State::Other(rare) => rare.map(|rare| rare.into_waker()),
        }
    }

    #[inline]
    fn is_set(&self) -> bool {
        !matches!(*self.0, State::Other(None))
    }
}

impl Rare {
    #[cold]
    fn into_waker(self) -> Waker {
        match self {
            Self::Tokio(timer) => timer.sleep.into_waker(),
            Self::Never(waker) => waker,
        }
    }
}

impl Drop for Timer {
    #[inline]
    fn drop(&mut self) {
        self.cancel();
    }
}
