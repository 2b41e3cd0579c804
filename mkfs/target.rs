//! Prepares disks for a pool. Each is locked and checked before anything is written to it.

use super::measure::Profiler;
use crate::disk::model::Model;
use crate::disk::profile::Profile;
use crate::disk::{Access, Device, Disk, device, signature};
use crate::text::printable_path;
use crate::units::Bytes;
use crate::volume::{self, MIN_DISK_SIZE};
use anyhow::{Context, Result, anyhow, ensure};
use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

/// Opens a disk for formatting, if that may be done. Writes nothing.
pub fn claim(path: &Path, force: bool) -> Result<Device> {
    let device = Device::open(path, Access::ReadWrite)?;
    let name = device.name();
    ensure_large_enough(name, Bytes(device.size()))?;
    if !force && let Some(contents) = volume::contents(&device)? {
        anyhow::bail!("{name}: it holds {contents}; to erase that for good, use --force");
    }
    Ok(device)
}

fn ensure_large_enough(name: &str, size: Bytes) -> Result<()> {
    let least = Bytes(MIN_DISK_SIZE);
    ensure!(size >= least, "{name}: {size} is too small; a disk needs at least {least}");
    Ok(())
}

fn broken(name: &str, action: &str, error: &std::io::Error) -> anyhow::Error {
    let remedy = match error.kind() {
        std::io::ErrorKind::StorageFull => "make room on the filesystem that holds the image",
        _ => "check its cable and the kernel's log, or use another disk",
    };
    anyhow!("{name}: cannot {action} it: {error}; {remedy}")
}

/// Erases a claimed disk and finds out its timing, unless that is to be a model's.
pub fn erase_and_measure(device: &Device, model: Option<Model>, progress: &dyn Fn(f64)) -> Result<Profile> {
    let name = device.name();
    signature::wipe(device).map_err(|error| broken(name, "write", &error))?;
    if let Some(model) = model {
        return Ok(model.profile());
    }
    let (was_sparse, mut profiler) = (device.is_sparse(), Profiler::new(device, progress));
    let measured = profiler.measure(device.may_rotate());
    if was_sparse {
        profiler.written.into_iter().for_each(|range| device.punch(range));
    }
    let profile = measured.map_err(|error| broken(name, "measure", &error))?;
    ensure!(profile.is_sane(), "{name}: it took over a minute to answer; check it, or use another disk");
    Ok(profile)
}

/// The disks of a new pool. Images made for it are removed again unless it is finished.
pub struct Targets {
    pub devices: Vec<Device>,
    created: Vec<PathBuf>,
}

impl Targets {
    /// Every disk that exists is checked before any image is created.
    pub fn claim(paths: &[PathBuf], force: bool, size: Option<Bytes>) -> Result<Targets> {
        device::ensure_distinct(paths)?;
        let (mut existing, mut places) = (Vec::new(), Vec::new());
        for path in paths {
            let name = printable_path(path);
            let is_missing = matches!(path.try_exists(), Ok(false));
            let is_empty = fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() == 0);
            if !is_missing && !is_empty {
                existing.push(Some(claim(path, force)?));
                continue;
            }
            let problem = if is_missing { "there is no such device or image file" } else { "it is empty" };
            let size = size.with_context(|| {
                format!("{name}: {problem}; check the path, or make an image with --size")
            })?;
            ensure_large_enough(&name, size)?;
            let place = place_of_image(path).with_context(|| name.clone())?;
            ensure!(!places.contains(&place), "{name}: it is named twice; name each disk once");
            places.push(place);
            existing.push(None);
        }
        let mut targets = Targets { devices: Vec::new(), created: Vec::new() };
        for (path, device) in paths.iter().zip(existing) {
            if let (None, Some(size)) = (&device, size) {
                let name = printable_path(path);
                targets
                    .create(path, size)
                    .with_context(|| format!("{name}: cannot make an image of {size}"))?;
            }
            targets.devices.push(device.map_or_else(|| claim(path, force), Ok)?);
        }
        Ok(targets)
    }

    fn create(&mut self, path: &Path, size: Bytes) -> std::io::Result<()> {
        let is_new = !path.exists();
        // Whoever can read an image can read every file in the pool.
        let image = File::options().write(true).create_new(is_new).mode(0o600).open(path)?;
        self.created.extend(is_new.then(|| path.into()));
        image.set_len(size.0)?;
        File::open(directory_of(path))?.sync_all()
    }

    pub fn keep(&mut self) {
        self.created.clear();
    }
}

impl Drop for Targets {
    fn drop(&mut self) {
        for image in &self.created {
            let _ = fs::remove_file(image);
        }
    }
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Where an image that is yet to be made would lie, whatever the spelling of its path.
fn place_of_image(path: &Path) -> Result<PathBuf> {
    let directory = directory_of(path)
        .canonicalize()
        .map_err(|_| anyhow!("its directory does not exist; make that first"))?;
    let is_mistyped_device = directory.starts_with("/dev") && !directory.starts_with("/dev/shm");
    ensure!(
        !is_mistyped_device,
        "there is no such device, and an image does not belong in /dev; check the path"
    );
    Ok(directory.join(path.file_name().unwrap_or_default()))
}
