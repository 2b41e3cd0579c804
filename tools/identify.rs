//! `cmfs identify`.

use crate::disk::{Access, Device};
use crate::text::{printable, printable_path};
use crate::volume;
use anyhow::{Context, Result};
use std::path::PathBuf;
use std::process::ExitCode;

/// Show which pool a disk belongs to, mounted or not
///
/// blkid does not know cmfs, so udev runs this to make the links that UUID= and LABEL= stand for.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmfs identify /dev/sdb")]
pub struct Args {
    /// Print udev properties, as `blkid -o udev` does
    #[arg(long)]
    udev: bool,
    /// A block device or an image file
    disk: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let name = printable_path(&args.disk);
    let identity =
        volume::identify(&Device::open(&args.disk, Access::Peek)?).with_context(|| name.clone())?;
    let uuid = volume::uuid_text(identity.uuid);
    if args.udev {
        println!("ID_FS_TYPE=cmfs\nID_FS_USAGE=filesystem\nID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}");
        if !identity.label.is_empty() {
            let label = encode(&identity.label);
            println!("ID_FS_LABEL={label}\nID_FS_LABEL_ENC={label}");
        }
    } else {
        println!("{name}: UUID={uuid} LABEL=\"{}\" DISK={}", printable(&identity.label), identity.disk.0);
    }
    Ok(ExitCode::SUCCESS)
}

/// As libblkid spells a label when it looks in /dev/disk/by-label.
fn encode(label: &str) -> String {
    let spell = |c: char| match c.is_ascii_alphanumeric() || "#+-.:=@_".contains(c) || !c.is_ascii() {
        true => c.to_string(),
        false => format!("\\x{:02x}", c as u32),
    };
    label.chars().map(spell).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_label_cannot_forge_a_property_or_leave_its_directory() {
        assert_eq!(super::encode("my films/é\nX=1"), r"my\x20films\x2fé\x0aX=1");
    }
}
