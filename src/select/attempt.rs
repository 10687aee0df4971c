use std::task::Waker;

use super::{Caller, Claim};
use crate::support::random;
use crate::support::site::Site;
use crate::turn::{Wait, WaitKind};

/// One pass of a select over its sources, as [`Source::attempt`](super::Source::attempt) sees it.
#[derive(Debug)]
pub struct Attempt<'a> {
    caller: Caller<'a>,
    biased: bool,
    site: Site,
    committed: bool,
    /// The waker clones that sources kept, and the wait that best describes them all.
    kept: u32,
    wait: Option<Wait>,
}

impl<'a> Attempt<'a> {
    pub(super) fn new(caller: Caller<'a>, biased: bool, site: Site) -> Self {
        Self { caller, biased, site, committed: false, kept: 0, wait: None }
    }

    /// Asks for the right to complete the select.
    ///
    /// After `true` the source must return its output. After `false` another branch has won, or the
    /// effect around the select has been dropped, and the source must consume nothing. It never
    /// waits for long and runs no foreign code, so a source may call it while holding its own lock.
    #[must_use = "a source may consume only after `true`"]
    pub fn commit(&mut self) -> bool {
        self.committed =
            self.committed || (!self.caller.is_revoked() && Claim::take(self.caller.claim));
        self.committed
    }

    /// The waker for a source that is not ready to keep, or `None` if this pass does not wait.
    ///
    /// Call it only in order to keep the waker: dumps then show a wait on a foreign future.
    pub fn waker(&mut self) -> Option<&'a Waker> {
        let waker = self.quiet_waker()?;
        self.note(Wait::new(WaitKind::Foreign, self.site));
        Some(waker)
    }

    /// [`waker`](Self::waker) for this crate's sources, which [`note`](Self::note) their own wait.
    #[inline]
    pub(crate) fn quiet_waker(&self) -> Option<&'a Waker> {
        self.caller.waker
    }

    #[inline]
    pub(crate) fn caller(&self) -> Caller<'a> {
        self.caller
    }

    pub(crate) fn site(&self) -> Site {
        self.site
    }

    /// Ends the attempt of a source that deals with the claim itself, and waits on `wait` if not ready.
    #[inline]
    pub(crate) fn conclude<T>(&mut self, output: Option<T>, wait: Wait) -> Option<T> {
        match output {
            Some(_) => self.committed = true,
            None => self.note(wait),
        }
        output
    }

    /// Records that a source keeps one clone of the waker.
    pub(crate) fn note(&mut self, wait: Wait) {
        self.kept = self.kept.saturating_add(1);
        // A select that can end unaided must never look stuck.
        if !self.wait.is_some_and(|shown| shown.kind.ends_unaided()) {
            self.wait = Some(wait);
        }
    }

    pub(super) fn waits(&self) -> Option<(Wait, u32)> {
        self.wait.map(|wait| (wait, self.kept))
    }

    pub(super) fn is_biased(&self) -> bool {
        self.biased
    }

    /// Tries `branches` until one is ready: in order if biased, else shuffling them as it goes.
    pub(super) fn first_ready<B, T>(
        &mut self,
        branches: &mut [B],
        mut attempt: impl FnMut(&mut B, &mut Self) -> Option<T>,
    ) -> Option<T> {
        (0..branches.len()).find_map(|next| {
            let left = branches.len() - next;
            if !self.biased && left > 1 {
                branches.swap(next, next + random::below(left));
            }
            let output = attempt(&mut branches[next], self);
            self.check(output.is_some());
            output
        })
    }

    /// Holds a source to its side of the contract.
    pub(super) fn check(&self, has_output: bool) {
        let site = self.site;
        match (has_output, self.committed) {
            (true, false) => panic!(
                "a source of the select at {site} returned an output without `Attempt::commit`"
            ),
            (false, true) => {
                panic!("a source of the select at {site} committed, and then returned no output")
            }
            _ => {}
        }
    }
}
