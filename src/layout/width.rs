//! Over how many disks a file is striped.

use std::fmt;
use std::num::NonZeroU16;
use std::str::FromStr;

/// A rule for placing new bytes, and nothing more: the format does not depend on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Width {
    #[default]
    All,
    Disks(NonZeroU16),
}

impl Width {
    /// The extended attribute that sets it for a file, or for all below a directory.
    pub const ATTRIBUTE: &[u8] = b"user.cmfs.width";

    /// None stands for all.
    pub fn disks(self) -> Option<u16> {
        if let Width::Disks(count) = self { Some(count.get()) } else { None }
    }

    /// How many of a pool's `disks` a file lies on, if that is not all of them.
    pub fn within(self, disks: usize) -> Option<usize> {
        self.disks().map(usize::from).filter(|&width| width < disks)
    }

    pub fn from_attribute(value: &[u8]) -> Result<Width, String> {
        String::from_utf8_lossy(value).trim_matches(|c: char| c.is_whitespace() || c == '\0').parse()
    }
}

impl FromStr for Width {
    type Err = String;

    fn from_str(text: &str) -> Result<Width, String> {
        if text.eq_ignore_ascii_case("all") {
            return Ok(Width::All);
        }
        text.parse().map(Width::Disks).map_err(|_| {
            format!(
                "\"{}\" is no width; give a number of disks from 1 on, or all",
                crate::text::printable(text)
            )
        })
    }
}

impl fmt::Display for Width {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Width::All => write!(f, "all"),
            Width::Disks(count) => write!(f, "{count}"),
        }
    }
}
