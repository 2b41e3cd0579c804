//! The planner's answers on width, flash and sleep. These are keys of `--json` output too.

use crate::disk::model::Model as Drive;
use crate::plan::{Basis, Model, OPENING, Plan};
use crate::units::Bytes;
use serde::Serialize;
use std::fmt;
use std::time::Duration;

/// What the command line says of the library and its devices.
#[derive(Clone, Copy)]
pub struct Home {
    pub flash: Option<Bytes>,
    pub titles: Option<u64>,
    pub spin_up: Duration,
}

#[derive(Default, Serialize)]
pub struct Layout {
    /// None if titles are striped over all disks.
    width: Option<usize>,
    /// The first model's answer in a mount, if all the titles that are played lie on the same disks.
    streams_on_same_disks: Option<u64>,
    flash: Option<Flash>,
    /// Only for a narrow pool, or one with flash.
    start: Option<Start>,
}

#[derive(Serialize)]
struct Flash {
    /// What each title takes.
    opening: Bytes,
    size: Option<Bytes>,
    titles_covered: Option<u64>,
    titles: Option<u64>,
    size_needed: Option<Bytes>,
    /// Viewers of titles that lie on it whole, beside the streams on the hard disks.
    streams: u64,
}

#[derive(Serialize)]
struct Start {
    awake_ms: f64,
    asleep_ms: f64,
    flash_ms: Option<f64>,
}

impl Layout {
    pub fn new(plan: &Plan, model: Model, disks: u64, Home { flash: size, titles, spin_up }: Home) -> Layout {
        let width = plan.width.within(disks as usize);
        let crowded = Plan { is_crowded: true, ..plan.clone() };
        let flash = (size.is_some() || titles.is_some()).then(|| Flash {
            opening: plan.opening(),
            size,
            titles_covered: size.map(|size| plan.titles_covered_by(size)),
            titles,
            size_needed: titles.map(|titles| plan.flash_for(titles)),
            streams: plan.streams_on_flash(),
        });
        let (awake, ms) = (plan.start_on(&plan.profiles[0]), |time: Duration| time.as_secs_f64() * 1e3);
        Layout {
            width,
            streams_on_same_disks: (width.is_some() && model.bases().contains(&Basis::Mount))
                .then(|| crowded.max_streams(model, Basis::Mount, disks).streams),
            start: (width.is_some() || flash.is_some()).then(|| Start {
                awake_ms: ms(awake),
                asleep_ms: ms(awake.saturating_add(spin_up)),
                flash_ms: flash.as_ref().map(|_| ms(plan.start_on(&Drive::Ssd.profile()))),
            }),
            flash,
        }
    }
}

/// Each paragraph begins with an empty line.
impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(width) = self.width {
            write!(
                f,
                "\n\nwidth    {width}: the figures in a mount are for titles that are spread evenly over the disks"
            )?;
        }
        if let Some(streams) = self.streams_on_same_disks {
            let disks = if self.width == Some(1) { "disk" } else { "disks" };
            write!(f, "\n         {streams} streams fit if all their titles lie on the same {disks}")?;
        }
        if let Some(flash) = &self.flash {
            let Flash { opening, streams, .. } = flash;
            write!(
                f,
                "\n\nflash    {opening} for each title: its first {} s, index and poster",
                OPENING.as_secs()
            )?;
            if let Some((size, covered)) = flash.size.zip(flash.titles_covered) {
                write!(f, "\n         {size} covers {covered} titles")?;
            }
            if let Some((titles, needed)) = flash.titles.zip(flash.size_needed) {
                write!(f, "\n         {titles} titles need {needed}")?;
            }
            write!(f, "\n         {streams} more viewers fit on titles that lie on it whole")?;
        }
        if let Some(Start { awake_ms, asleep_ms, flash_ms }) = self.start {
            write!(
                f,
                "\n\nstart    {awake_ms:.0} ms from an idle disk, {:.1} s from a sleeping one",
                asleep_ms / 1e3
            )?;
            flash_ms.map_or(Ok(()), |ms| write!(f, ", {ms:.0} ms from flash"))?;
        }
        Ok(())
    }
}
