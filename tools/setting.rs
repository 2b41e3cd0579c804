//! The settings of a file or directory, each an extended attribute that directories pass down.

use crate::text::printable_path;
use anyhow::{Context, Result};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Setting {
    Rate,
    Copies,
    Layout,
}

impl Setting {
    pub const fn attribute(self) -> &'static str {
        match self {
            Setting::Rate => "user.cmfs.rate",
            Setting::Copies => "user.cmfs.copies",
            Setting::Layout => "user.cmfs.layout",
        }
    }

    pub fn name(self) -> &'static str {
        self.attribute().trim_start_matches("user.cmfs.")
    }

    /// The value set on `path`, which is canonical, or on the nearest directory above it in the same pool.
    pub fn find(self, path: &Path) -> Result<Option<(String, PathBuf)>> {
        let device = path.metadata()?.dev();
        for holder in
            path.ancestors().take_while(|above| above.metadata().is_ok_and(|found| found.dev() == device))
        {
            let value = xattr::get(holder, self.attribute());
            if let Some(value) = value.with_context(|| format!("cannot read {}", printable_path(holder)))? {
                return Ok(Some((String::from_utf8_lossy(&value).trim().to_owned(), holder.to_owned())));
            }
        }
        Ok(None)
    }
}
