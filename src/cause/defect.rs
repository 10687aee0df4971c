use std::fmt;
use std::panic::Location;
use std::sync::{Arc, Mutex};

use super::{Cause, Reason};
use crate::support::site::Site;
use crate::support::unwind::Payload;

/// A panic or a misuse: a failure that the effect's type does not announce.
#[derive(Clone)]
pub struct Defect(Arc<Details>);

struct Details {
    message: String,
    site: Site,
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
        Self(Arc::new(Details { message: message.into(), site, payload: Mutex::new(None) }))
    }

    #[cold]
    pub(crate) fn from_panic(payload: Payload, site: Site) -> Self {
        let text = payload.downcast_ref::<&str>().copied();
        let text = text.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
        let message = text.unwrap_or("a panic whose payload is not text").to_owned();
        Self(Arc::new(Details { message, site, payload: Mutex::new(Some(payload)) }))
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
        write!(f, "{} (in the effect built at {})", self.0.message, self.0.site)
    }
}

impl fmt::Debug for Defect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let location = format_args!("{}", self.0.site);
        f.debug_struct("Defect")
            .field("message", &self.0.message)
            .field("location", &location)
            .finish()
    }
}

impl std::error::Error for Defect {}

impl PartialEq for Defect {
    fn eq(&self, other: &Self) -> bool {
        self.0.message == other.0.message && self.0.site == other.0.site
    }
}

impl Eq for Defect {}
