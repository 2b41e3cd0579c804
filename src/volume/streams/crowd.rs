//! A crowd that starts together on flash asks for more than flash can give, and for more fresh memory than the
//! processors can prepare. These rules hold while flash is that far behind.

use super::StreamsCtx;
use crate::disk::buffer::SLAB;
use crate::layout::{length, round_down};
use crate::stream::Window;
use crate::stream::cursor::Cursor;
use crate::stream::state::Stream;
use crate::units::Ino;
use std::ops::Range;
use std::time::Duration;

/// Seconds of work queued on flash that only a crowd of viewers brings about. It will need the disks' help.
const CROWDED: f64 = 0.2;
const LEAD_IN_A_CROWD: Duration = Duration::from_secs(1);

impl StreamsCtx<'_> {
    pub(super) fn is_flash_crowded(&self) -> bool {
        self.disks.flash().any(|(_, slot)| slot.queue().wait_for(0, 0) > CROWDED)
    }

    fn is_in_crowd(&self, file: Ino, range: &Range<u64>) -> bool {
        self.is_flash_crowded() && self.locator().bytes_on_flash(file, range) == length(range)
    }

    /// A read goes to flash or to a disk when it is asked for. Asking late keeps the queues short, so the choice
    /// follows their real speeds. A window that reaches the end of flash stays whole, since the disks need a lead.
    pub(super) fn adjust_for_crowd(&self, stream: &Stream, cursor: &Cursor, window: Window) -> Window {
        let ahead = cursor.position..window.target.max(cursor.position);
        let index = stream.index.as_ref().filter(|_| self.is_in_crowd(stream.ino, &ahead));
        let Some(index) = index else { return window };
        let soon = index.offset_at(index.time_at(cursor.position) + LEAD_IN_A_CROWD);
        Window { target: window.target.min(soon), ..window }
    }

    /// Frees what a title's only reader has just played, so that its next bytes reuse the memory. A growing cache
    /// would need fresh pages at the crowd's full rate, and a virtual machine can take 15 µs over each.
    pub(super) fn drop_behind(&mut self, file: Ino, read: &Range<u64>) {
        let end = round_down(read.start, SLAB);
        let played = end.saturating_sub(length(read).next_multiple_of(SLAB))..end;
        if self.is_in_crowd(file, &played) && self.streams.of_file(file).count() == 1 {
            self.buffers.evict_within(file, &played);
        }
    }
}
