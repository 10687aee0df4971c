use std::cell::OnceCell;
use std::fmt;
use std::panic::Location;
use std::sync::{Arc, Mutex};

use super::{Cause, Reason};
use crate::support::site::Site;
use crate::support::unwind::{self, Payload};

/// What tokio panics with on a thread that has no tokio context.
const NO_REACTOR: &str = "there is no reactor running";
const NO_REACTOR_REMEDY: &str = if cfg!(feature = "tokio") {
    ". To give fibers one, build their runtime with `Builder::enable_tokio`, or await the effect \
     inside tokio. The closure of `Effect::blocking` never has one: pass it a tokio `Handle`"
} else {
    ". To give fibers one, turn on fibrant's feature `tokio`. Then build their runtime with \
     `Builder::enable_tokio`, or await the effect inside tokio"
};

scoped_tls::scoped_thread_local!(static FIRST_NOTED: OnceCell<Defect>);

/// A panic or a misuse: a failure that the effect's type does not announce.
///
/// It prints with the place where its effect was built and, for a panic with a message, the place of
/// the panic. To learn the latter, the first runtime puts a panic hook in front of the one that is set.
/// A hook that the program sets later should call the one that it replaces, or that place is left out.
#[derive(Clone)]
pub struct Defect(Arc<Details>);

struct Details {
    message: String,
    site: Site,
    is_panic: bool,
    panicked_at: Option<String>,
    /// Kept so that the original panic can be resumed. The mutex makes it `Sync`.
    payload: Mutex<Option<Payload>>,
}

impl Defect {
    /// The panic's message, or a description of the misuse.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// Where the effect that went wrong was built.
    pub fn location(&self) -> &'static Location<'static> {
        self.0.site
    }

    pub(crate) fn new(message: impl Into<String>, site: Site) -> Self {
        let message = message.into();
        Self(Arc::new(Details {
            message,
            site,
            is_panic: false,
            panicked_at: None,
            payload: Mutex::new(None),
        }))
    }

    #[cold]
    pub(crate) fn from_panic(payload: Payload, site: Site) -> Self {
        let panicked_at = unwind::take_location(&payload);
        let text = unwind::text_of(&*payload);
        let mut message = text.unwrap_or("a panic whose payload is not text").to_owned();
        let needs_remedy = message.contains(NO_REACTOR) && !message.contains(NO_REACTOR_REMEDY);
        if needs_remedy {
            message.push_str(NO_REACTOR_REMEDY);
        }
        // Resuming tokio's own panic would print nothing, and nobody would see the remedy.
        let payload = Mutex::new((!needs_remedy).then_some(payload));
        Self(Arc::new(Details { message, site, is_panic: true, panicked_at, payload })).noted()
    }

    /// Runs `f`, and gives the first defect that was [noted](Self::noted) in it, caught or not.
    pub(crate) fn first_noted_in(f: impl FnOnce()) -> Option<Self> {
        let first = OnceCell::new();
        FIRST_NOTED.set(&first, f);
        first.into_inner()
    }

    /// Marks this as a mistake in the program. Every panic is one.
    pub(crate) fn noted(self) -> Self {
        if FIRST_NOTED.is_set() {
            FIRST_NOTED.with(|first| _ = first.set(self.clone()));
        }
        self
    }

    /// Whether a panic was caught to make it. Then the program is known to unwind.
    pub(super) fn is_panic(&self) -> bool {
        self.0.is_panic
    }

    pub(crate) fn into_cause<E>(self) -> Cause<E> {
        Reason::Die(self).into()
    }

    /// Goes on with the panic that this defect came from, or starts one.
    pub(crate) fn resume(&self) -> ! {
        let payload = self.0.payload.lock().ok().and_then(|mut payload| payload.take());
        match payload {
            Some(payload) => std::panic::resume_unwind(payload),
            None => panic!("{self}"),
        }
    }
}

impl fmt::Display for Defect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (in the effect built at {}", self.0.message, self.0.site)?;
        if let Some(location) = &self.0.panicked_at {
            write!(f, ", panicked at {location}")?;
        }
        f.write_str(")")
    }
}

impl fmt::Debug for Defect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let location = format_args!("{}", self.0.site);
        let mut fields = f.debug_struct("Defect");
        fields.field("message", &self.0.message).field("location", &location);
        if let Some(location) = &self.0.panicked_at {
            fields.field("panicked_at", &format_args!("{location}"));
        }
        fields.finish()
    }
}

impl std::error::Error for Defect {}

impl PartialEq for Defect {
    fn eq(&self, other: &Self) -> bool {
        self.0.message == other.0.message && self.0.site == other.0.site
    }
}

impl Eq for Defect {}
