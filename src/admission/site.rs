//! Which devices a stream's coming bytes lie on.

use super::redundancy::{Repeats, Route};
use crate::layout::protection::Protection;
use crate::units::DiskId;
use smallvec::{SmallVec, smallvec};
use std::sync::Arc;

#[derive(Clone, Debug, Default)]
pub enum Site {
    /// On every hard disk, by its share of the stored bytes.
    #[default]
    Striped,
    Known(Arc<Layout>),
    /// Only within the test of a single device: what falls on that one.
    Here(Toll),
}

#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// On the hard disks. Empty if it is striped over them all.
    pub portions: Vec<Portion>,
    /// Empty unless flash has all the rest. While those devices work, `portions` cost nothing.
    pub on_flash: Vec<Portion>,
}

#[derive(Clone, Debug)]
pub struct Portion {
    /// A read may go to any one of them. Each copy of a recording is a portion of its own.
    pub disks: SmallVec<[DiskId; 2]>,
    /// Bytes moved here for each byte of the stream, while it plays from here. So the parts of a file that
    /// spills from one disk to another add up to 2.
    pub part: f64,
}

/// What one device does for each byte of a stream.
#[derive(Clone, Copy, Debug)]
pub struct Toll {
    pub repeats: Repeats,
    pub route: Route,
    /// The stream is read from parity, so it loads other disks as much.
    pub is_decoded: bool,
}

impl Site {
    pub fn new(layout: Layout) -> Site {
        let is_striped = layout.portions.is_empty() && layout.on_flash.is_empty();
        if is_striped { Site::Striped } else { Site::Known(Arc::new(layout)) }
    }

    pub fn is_on_flash(&self) -> bool {
        matches!(self, Site::Known(layout) if !layout.on_flash.is_empty())
    }

    /// For a recording whose copies go to these disks.
    pub fn written_to(disks: &[DiskId], protection: Protection) -> Site {
        let part = (f64::from(protection.copy_count()) / disks.len() as f64).min(1.0);
        let portions = disks.iter().map(|&disk| Portion { disks: smallvec![disk], part }).collect();
        Site::new(Layout { portions, on_flash: Vec::new() })
    }

    pub(super) fn layout(&self) -> Option<&Layout> {
        if let Site::Known(layout) = self { Some(layout) } else { None }
    }

    pub(super) fn toll(&self) -> Option<Toll> {
        if let Site::Here(toll) = self { Some(*toll) } else { None }
    }
}
