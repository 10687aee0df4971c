//! The ways in which a nested block can run.

/// Names a set of [`Rules`] by a type, so that each poll is compiled for its own.
pub(crate) trait Ruled {
    const RULES: Rules;
}

/// A body that a combinator may stop.
pub(crate) struct Stoppable;

impl Ruled for Stoppable {
    const RULES: Rules = Rules::STOPPABLE;
}

/// How a nested block runs.
pub(crate) struct Rules {
    /// Whether a pending interruption keeps it from starting.
    pub(crate) is_checked: bool,
    /// Whether the fibers that it forks end with it.
    pub(crate) is_scope: bool,
    pub(crate) is_masked: bool,
    pub(crate) is_finalizer: bool,
    /// The function, if dropping the block early skips work that it has promised.
    pub(crate) promised_by: Option<&'static str>,
}

impl Rules {
    const STOPPABLE: Self = Self {
        is_checked: false,
        is_scope: true,
        is_masked: false,
        is_finalizer: false,
        promised_by: None,
    };

    /// For a body that the function `name` cleans up after.
    pub(crate) const fn guarded(name: &'static str, is_scope: bool) -> Self {
        Self { is_checked: true, is_scope, promised_by: Some(name), ..Self::STOPPABLE }
    }

    /// For the cleanup of the function `name`.
    pub(crate) const fn cleanup(name: &'static str) -> Self {
        Self {
            is_scope: false,
            is_masked: true,
            is_finalizer: true,
            promised_by: Some(name),
            ..Self::STOPPABLE
        }
    }
}
