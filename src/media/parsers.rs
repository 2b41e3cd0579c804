//! Which files the parsers of one time could get wrong, so that later ones know what to look at again.

/// Rises whenever the walkers give some file a better rate. The first release had generation 1.
const GENERATION: u32 = 2;
/// The formats whose rates have been right, where they had one, since generation 1.
const ALWAYS_RIGHT: [&str; 5] = ["mp1", "mp2", "mp3", "aac", "flac"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parsers {
    pub generation: u32,
    pub has_ffprobe: bool,
}

impl Parsers {
    pub const FIRST: Parsers = Parsers { generation: 1, has_ffprobe: false };

    pub fn present() -> Parsers {
        Parsers { generation: GENERATION, has_ffprobe: super::ffprobe::is_installed() }
    }

    /// What both can do.
    pub fn common(self, other: Parsers) -> Parsers {
        Parsers {
            generation: self.generation.min(other.generation),
            has_ffprobe: self.has_ffprobe && other.has_ffprobe,
        }
    }

    /// Whether these may do better than `earlier` ones, which found the container `format`, or none.
    pub fn may_improve(self, earlier: Parsers, format: Option<&str>) -> bool {
        match format {
            Some(format) => self.generation > earlier.generation && !ALWAYS_RIGHT.contains(&format),
            None => self.common(earlier) != self,
        }
    }
}
