//! Why a trace is refused, and what deserves a second look in one that is read.

use crate::text::printable;

const LONGEST_QUOTE: usize = 60;

#[derive(Debug, thiserror::Error)]
pub enum TraceError {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(
        "it is over 32 MiB; for a media file use --media, and from ffprobe ask only for \
         -show_entries packet=pts_time,size"
    )]
    TooLarge,
    #[error("it is not text; save a workbook as CSV, unpack an archive, or for a media file use --media")]
    NotText,
    #[error("it has no bytes to play; write the bytes of each second, one number a line")]
    Empty,
    #[error(transparent)]
    Line(#[from] Remark),
}

/// The end of a sentence about a piece of text: its cause, then its remedy.
pub type Problem = &'static str;

#[derive(Debug, thiserror::Error)]
#[error("line {line}: \"{text}\" {problem}")]
pub struct Remark {
    line: usize,
    text: String,
    problem: Problem,
}

impl Remark {
    pub(super) fn new(line: usize, text: &str, problem: Problem) -> Remark {
        Remark { line, text: printable(text.chars().take(LONGEST_QUOTE).collect::<String>()), problem }
    }
}

/// Keeps the first warning of each kind.
#[derive(Default)]
pub struct Warnings(Vec<Remark>);

impl Warnings {
    pub fn add(&mut self, remark: Remark) {
        if self.0.iter().all(|known| known.problem != remark.problem) {
            self.0.push(remark);
        }
    }

    pub fn into_vec(self) -> Vec<Remark> {
        self.0
    }
}
