//! A track's sample tables, which list the time, size and place of each sample.

use super::atom::Atom;
use crate::media::reader::Reader;
use crate::media::{ProbeError, Result, ensure};
use std::ops::Range;

pub struct Tables {
    pub atom: Atom,
    pub is_sound: bool,
}

#[derive(Clone, Copy)]
enum Sizes {
    /// Bytes a sample, which for compressed sound in QuickTime need not be whole.
    Equal(f64),
    Listed {
        atom: Atom,
        bits: u64,
    },
}

impl Sizes {
    fn of(self, reader: &mut Reader, sample: u64) -> Result<f64> {
        match self {
            Sizes::Equal(size) => Ok(size),
            Sizes::Listed { atom, bits } => {
                let size = atom.field(reader, 12 + sample * bits / 8, bits.div_ceil(8))?;
                Ok(if bits == 4 { size >> (4 - sample % 2 * 4) & 15 } else { size } as f64)
            }
        }
    }

    /// How many of `samples` fit in `bytes`.
    fn fitting(self, reader: &mut Reader, samples: Range<u64>, bytes: u64) -> Result<u64> {
        let (all, mut left) = (samples.end - samples.start, bytes as f64);
        if let Sizes::Equal(size) = self {
            return Ok(all.min((left / size).round() as u64));
        }
        for sample in samples.clone() {
            left -= self.of(reader, sample)?;
            if left < 0.0 {
                return Ok(sample - samples.start);
            }
        }
        Ok(all)
    }
}

impl Tables {
    pub fn has_samples(&self, reader: &mut Reader) -> Result<bool> {
        let times = self.atom.child(reader, b"stts")?;
        Ok(times.map(|times| times.field(reader, 4, 4)).transpose()?.is_some_and(|runs| runs > 0))
    }

    /// Calls `play` with the count, the ticks of each and the bytes of every run of samples that the file holds.
    /// Returns where the last chunk of them starts.
    pub fn each_run(
        &self, reader: &mut Reader, mut play: impl FnMut(u64, u64, u64) -> Result<()>,
    ) -> Result<u64> {
        if !self.has_samples(reader)? {
            return Ok(0);
        }
        let (sizes, listed) = self.sizes(reader)?;
        let (chunk, offset) = self.last_chunk_present(reader)?;
        let (first, left) =
            (self.samples_before(reader, chunk)?.min(listed), reader.size().saturating_sub(offset));
        let in_chunk = self.samples_before(reader, chunk + 1)?.min(listed).saturating_sub(first);
        let total = first + sizes.fitting(reader, first..first + in_chunk, left)?;
        if total < listed {
            reader.note_cut();
        }
        let (times, mut sample) = (self.atom.need(reader, b"stts")?, 0);
        for run in 0..times.field(reader, 4, 4)? {
            let entry = times.field(reader, 8 + 8 * run, 8)?;
            let (count, ticks) = ((entry >> 32).min(total - sample), entry & 0xffff_ffff);
            match sizes {
                Sizes::Equal(size) => play(count, ticks, (count as f64 * size) as u64)?,
                Sizes::Listed { .. } => {
                    (sample..sample + count).try_for_each(|i| play(1, ticks, sizes.of(reader, i)? as u64))?;
                }
            }
            sample += count;
        }
        Ok(offset.min(reader.size()))
    }

    /// The samples' sizes and their number.
    fn sizes(&self, reader: &mut Reader) -> Result<(Sizes, u64)> {
        if let Some(atom) = self.atom.child(reader, b"stsz")? {
            let sizes = match atom.field(reader, 4, 4)? {
                0 => Sizes::Listed { atom, bits: 32 },
                1 if self.is_sound => Sizes::Equal(self.sound_sample_size(reader)?),
                size => Sizes::Equal(size as f64),
            };
            return Ok((sizes, atom.field(reader, 8, 4)?));
        }
        let atom = self.atom.need(reader, b"stz2")?;
        let bits = atom.field(reader, 7, 1)?;
        ensure(matches!(bits, 4 | 8 | 16), "its sample sizes have an impossible width")?;
        Ok((Sizes::Listed { atom, bits }, atom.field(reader, 8, 4)?))
    }

    /// QuickTime gives audio samples a size of 1; the real size is in the sample description.
    fn sound_sample_size(&self, reader: &mut Reader) -> Result<f64> {
        let descriptions = self.atom.need(reader, b"stsd")?;
        let entry = Atom::at(reader, descriptions.body + 8, descriptions.end)?;
        let mut field = |skip, len| entry.field(reader, skip, len).map(|value| value as f64);
        Ok(match field(8, 2)? as u8 {
            1 => field(36, 4)? / field(28, 4)?.max(1.0),
            2 => field(56, 4)? / field(60, 4)?.max(1.0),
            _ if matches!(&entry.name, b"ulaw" | b"alaw") => field(16, 2)?,
            _ if &entry.name == b"ima4" => field(16, 2)? * 34.0 / 64.0,
            _ => field(16, 2)? * field(18, 2)? / 8.0,
        })
    }

    /// The number, from zero, and the offset of the last chunk that starts inside the file, or else of the first.
    fn last_chunk_present(&self, reader: &mut Reader) -> Result<(u64, u64)> {
        let (offsets, width) = match self.atom.child(reader, b"co64")? {
            Some(offsets) => (offsets, 8),
            None => (self.atom.need(reader, b"stco")?, 4),
        };
        for chunk in (0..offsets.field(reader, 4, 4)?).rev() {
            let offset = offsets.field(reader, 8 + chunk * width, width)?;
            if offset < reader.size() || chunk == 0 {
                return Ok((chunk, offset));
            }
        }
        Err(ProbeError::Damaged("its samples are stored nowhere"))
    }

    /// How many samples the chunks before `chunk` hold.
    fn samples_before(&self, reader: &mut Reader, chunk: u64) -> Result<u64> {
        let (runs, mut samples, mut until) = (self.atom.need(reader, b"stsc")?, 0u64, chunk);
        for run in (0..runs.field(reader, 4, 4)?).rev() {
            let entry = runs.field(reader, 8 + 12 * run, 8)?;
            let from = (entry >> 32).saturating_sub(1).min(until);
            (samples, until) = (samples.saturating_add((until - from) * (entry & 0xffff_ffff)), from);
        }
        Ok(samples)
    }
}
