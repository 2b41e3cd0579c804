//! Brings a mounted pool to the newest format.
//!
//! Nothing is converted in place. One roll writes a segment in the new format, and then superblocks in it, so
//! the upgrade takes effect as any roll does. A checkpoint drops the old segments afterwards.

use super::CatalogCtx;
use crate::meta::record::Record;
use crate::meta::version::Format;
use crate::volume::env::Ticket;

/// The pending records are encoded anew in one turn, so the upgrade waits for a commit with no more than this.
const MOST_CONVERTED: usize = 256 << 10;

impl CatalogCtx<'_> {
    /// Completes once the superblocks are in the newest format.
    pub fn upgrade(&mut self) -> Ticket {
        if self.catalog.pool.format == Format::NEWEST {
            return self.after_commit();
        }
        let ticket = self.env.ticket();
        self.catalog.upgraders.push(ticket);
        self.roll_soon();
        ticket
    }

    /// A commit is about to begin and no other is under way, so no record is anywhere but in the pending group.
    pub(super) fn upgrade_if_asked(&mut self) {
        let catalog = &mut *self.catalog;
        let pending = &mut catalog.log.pending;
        if catalog.upgraders.is_empty()
            || pending.payload.len() > MOST_CONVERTED
            || catalog.checkpoints.has_large_image()
        {
            return;
        }
        let old = std::mem::take(&mut pending.payload);
        let mut rest = &old[..];
        while let Some((record, after)) = Record::decode(catalog.pool.format, rest) {
            record.encode(Format::NEWEST, &mut pending.payload);
            rest = after;
        }
        catalog.pool.format = Format::NEWEST;
        pending.waiters.extend(catalog.upgraders.drain(..).map(|ticket| (self.env.now, ticket)));
        self.roll_soon();
        self.ask_for_checkpoint();
    }
}
