//! How anything outside a block's poll gets its attention. Any thread may post; the block collects.

use std::sync::Arc;
use std::task::{Wake, Waker};

use crate::fiber::tree::CleanupGuard;
use crate::support::shim::Mutex;
use crate::support::shim::atomic::{AtomicBool, Ordering};
use crate::support::unwind;

pub(super) enum Letter {
    /// The effect in this slot, which the block is driving, has been woken.
    Woken(usize),
    /// The future of the effect in this slot has been dropped.
    Dropped(usize, Option<CleanupGuard>),
}

#[derive(Default)]
pub(super) struct Mailbox {
    has_mail: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    letters: Vec<Letter>,
    block: Option<Waker>,
    closed: bool,
}

impl Mailbox {
    /// Posts without waking: the block is being polled, and looks before it returns.
    pub(super) fn leave(&self, letter: Letter) {
        let mut state = self.state.lock();
        if !state.closed {
            state.letters.push(letter);
            self.has_mail.store(true, Ordering::Release);
        }
    }

    pub(super) fn post(&self, letter: Letter) {
        self.leave(letter);
        let block = self.state.lock().block.clone();
        block.into_iter().for_each(unwind::wake);
    }

    pub(super) fn set_waker(&self, waker: &Waker) {
        let _stale = self.state.lock().block.replace(waker.clone());
    }

    #[inline]
    pub(super) fn has_mail(&self) -> bool {
        self.has_mail.load(Ordering::Acquire)
    }

    pub(super) fn collect(&self) -> Vec<Letter> {
        let mut state = self.state.lock();
        self.has_mail.store(false, Ordering::Relaxed);
        std::mem::take(&mut state.letters)
    }

    pub(super) fn close(&self) {
        let _left =
            std::mem::replace(&mut *self.state.lock(), State { closed: true, ..State::default() });
    }

    /// A waker that tells the block which slot was woken, so it need not poll them all.
    pub(super) fn waker_for(self: &Arc<Self>, key: usize) -> Waker {
        Waker::from(Arc::new(SlotWaker { mailbox: Arc::clone(self), key }))
    }
}

struct SlotWaker {
    mailbox: Arc<Mailbox>,
    key: usize,
}

impl Wake for SlotWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.mailbox.post(Letter::Woken(self.key));
    }
}
