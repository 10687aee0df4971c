//! Picking rows from the command line.

/// The rows to measure.
#[derive(Debug)]
pub struct Filter(Vec<String>);

impl Filter {
    /// Takes every argument that is not an option.
    pub fn from_args() -> Self {
        Self(std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect())
    }

    /// Whether every row is wanted.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether one of the arguments occurs in `group/row`.
    pub fn wants(&self, group: &str, row: &str) -> bool {
        let name = format!("{group}/{row}");
        self.is_empty() || self.0.iter().any(|part| name.contains(part))
    }
}
