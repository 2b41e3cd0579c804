//! A file put together from parts of others, zeros and noise, without copying any of them.

use crate::media::Source;
use std::io;
use std::ops::Range;

#[derive(Clone)]
pub enum Piece<'a> {
    Of(&'a dyn Source, Range<u64>),
    Zeros(u64),
    Noise(u64),
}

impl<'a> Piece<'a> {
    pub fn all(source: &'a dyn Source) -> Piece<'a> {
        Piece::Of(source, 0..source.size())
    }

    fn len(&self) -> u64 {
        match self {
            Piece::Of(_, range) => range.end - range.start,
            Piece::Zeros(len) | Piece::Noise(len) => *len,
        }
    }
}

pub struct Spliced<'a>(pub Vec<Piece<'a>>);

impl<'a> Spliced<'a> {
    /// `source` with `piece` in the place of `range`.
    pub fn replacing(source: &'a dyn Source, range: Range<u64>, piece: Piece<'a>) -> Spliced<'a> {
        Spliced(vec![Piece::Of(source, 0..range.start), piece, Piece::Of(source, range.end..source.size())])
    }
}

impl Source for Spliced<'_> {
    fn size(&self) -> u64 {
        self.0.iter().map(Piece::len).sum()
    }

    fn read_at(&self, mut offset: u64, mut into: &mut [u8]) -> io::Result<()> {
        for piece in &self.0 {
            let len = piece.len().saturating_sub(offset).min(into.len() as u64);
            let (part, rest) = into.split_at_mut(len as usize);
            match piece {
                _ if len == 0 => {}
                Piece::Of(source, range) => source.read_at(range.start + offset, part)?,
                Piece::Zeros(_) => part.fill(0),
                Piece::Noise(_) => fastrand::Rng::with_seed(offset).fill(part),
            }
            (offset, into) = (offset.saturating_sub(piece.len()), rest);
        }
        Ok(())
    }
}
