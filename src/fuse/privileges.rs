//! What a file loses when it is changed, and which attributes the pool keeps.
//!
//! The kernel leaves the clearing to us (`FUSE_HANDLE_KILLPRIV_V2`), which saves it a round trip
//! before every write.

use crate::units::Ino;
use crate::volume::{Change, Engine, Error, Kind, Stat};

/// The mode that is left after an unprivileged change, if it differs.
pub fn without_set_id(stat: &Stat) -> Option<u16> {
    let mode = u32::from(stat.mode);
    // Without group execute permission, the set-group-id bit grants nothing.
    let set_id = if mode & libc::S_IXGRP == 0 { libc::S_ISUID } else { libc::S_ISUID | libc::S_ISGID };
    (stat.kind != Kind::Directory && mode & set_id != 0).then_some((mode & !set_id) as u16)
}

/// Clears the file's capabilities, and with `set_id` its set-id bits.
pub fn revoke(engine: &mut Engine, ino: Ino, set_id: bool) -> Result<(), Error> {
    if set_id && let Some(mode) = without_set_id(&engine.files().stat(ino)?) {
        engine.files().change(ino, Change { mode: Some(mode), ..Change::default() })?;
    }
    match engine.files().drop_xattr(ino, b"security.capability") {
        Err(Error::NoAttribute) => Ok(()),
        outcome => outcome,
    }
}

/// Access control lists and SELinux labels would be stored but not enforced. Told that they are not
/// supported, `cp -a` falls back to chmod and `ls -l` stops asking for each file's.
pub fn is_supported(xattr: &[u8]) -> bool {
    let namespaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
    namespaces.iter().any(|namespace| xattr.starts_with(namespace)) && xattr != b"security.selinux"
}

/// The kernel guards reading an attribute, but not listing its name.
pub fn is_listed_for(uid: Option<u32>, xattr: &[u8]) -> bool {
    uid == Some(0) || !xattr.starts_with(b"trusted.")
}
