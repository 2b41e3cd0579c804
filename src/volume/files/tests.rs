//! Files, with only the components below them.

use super::types::XattrMode;
use super::xattrs::COPIES;
use super::{FileEvent, Files, FilesCtx};
use crate::volume::streams::StreamsCtx;
use crate::volume::streams::tests::alone::Fixture;

#[test]
fn only_a_change_in_the_copies_of_stored_bytes_is_reported_upwards() {
    let ((mut fixture, film), files) = (Fixture::new(), &mut Files::default());
    let StreamsCtx { env, disks, space, catalog, blocks, buffers, streams } = fixture.ctx();
    let mut ctx = FilesCtx { env, disks, space, catalog, blocks, buffers, streams, files };
    for (copies, is_change) in [(3, true), (3, false), (1, true)] {
        ctx.set_xattr(film, COPIES, copies.to_string().as_bytes(), XattrMode::Any, Box::new(drop));
        assert_eq!(ctx.catalog.inode(film).unwrap().attributes.protection.copy_count(), copies);
        assert_eq!(matches!(ctx.files.next_event(), Some(FileEvent::ProtectionChanged)), is_change);
    }
}
