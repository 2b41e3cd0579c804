//! Block devices for tests.

use super::is_root;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Detached on drop, together with any partitions.
pub struct LoopDevice(pub PathBuf);

impl LoopDevice {
    /// None, which is said, where there can be no loop devices.
    pub fn over(image: &Path) -> Option<LoopDevice> {
        let attach = || Command::new("losetup").args(["--find", "--show", "--partscan"]).arg(image).output();
        let output = is_root().then(attach).and_then(Result::ok);
        let Some(output) = output.filter(|output| output.status.success()) else {
            println!("skipped: no loop device can be made here");
            return None;
        };
        Some(LoopDevice(String::from_utf8(output.stdout).unwrap().trim().into()))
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
