//! Block devices for tests.

use super::{is_root, succeeds};
use std::path::{Path, PathBuf};
use std::process::Command;

/// Detached on drop, together with any partitions.
pub struct LoopDevice(pub PathBuf);

impl LoopDevice {
    /// None, which is said, without root.
    pub fn over(image: &Path) -> Option<LoopDevice> {
        if !is_root() {
            println!("skipped: loop devices need root");
            return None;
        }
        let name = succeeds(Command::new("losetup").args(["--find", "--show", "--partscan"]).arg(image));
        Some(LoopDevice(name.trim().into()))
    }

    pub fn over_each(images: &[PathBuf]) -> Option<Vec<LoopDevice>> {
        images.iter().map(|image| LoopDevice::over(image)).collect()
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").arg("--detach").arg(&self.0).status();
    }
}
