//! The size of a library, whose defaults give way when it does not fit.

/// Why a library does not fit.
#[derive(Debug, thiserror::Error)]
#[error("{reason}")]
pub struct TooLarge {
    /// Roughly how much of it would.
    pub share: f64,
    pub reason: String,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Library {
    pub titles: usize,
    /// The length of the longest title.
    pub seconds: usize,
}

impl Library {
    /// Has fewer titles, or failing that shorter ones. None if neither may change any further.
    pub fn shrunk(self, share: f64, fewer: bool, shorter: bool) -> Option<Library> {
        // Always by a tenth or more, so that few attempts are made.
        let scaled = |number: usize| ((number as f64 * share.min(0.9)) as usize).max(1);
        if fewer && self.titles > 1 {
            Some(Library { titles: scaled(self.titles), ..self })
        } else {
            (shorter && self.seconds > 1).then(|| Library { seconds: scaled(self.seconds), ..self })
        }
    }
}
