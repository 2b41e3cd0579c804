//! Words and figures as `status` and `top` show them.

use crate::control::word;
use crate::meta::superblock;
use crate::units::Bytes;
use crate::volume::status::{
    Class, DiskState, DiskStatus, FlashStatus, JobStatus, Power, Status, StreamStatus,
};
use nix::unistd::User;
use std::collections::HashMap;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// Looks each user up once: the answer may come from a directory server.
#[derive(Default)]
pub struct UserNames(HashMap<u32, String>);

impl UserNames {
    pub fn of(&mut self, uid: u32) -> &str {
        self.0.entry(uid).or_insert_with(|| match User::from_uid(uid.into()) {
            Ok(Some(user)) => crate::text::printable(user.name),
            _ => uid.to_string(),
        })
    }
}

pub fn percent(part: f64) -> String {
    format!("{:.0}%", part * 100.0)
}

pub fn share(part: Bytes, whole: Bytes) -> String {
    percent(part.as_f64() / whole.as_f64().max(1.0))
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn ago(seconds: f64) -> String {
    match seconds {
        ..120.0 => format!("{seconds:.0} s ago"),
        ..7200.0 => format!("{:.0} min ago", seconds / 60.0),
        ..172_800.0 => format!("{:.0} h ago", seconds / 3600.0),
        _ => format!("{:.0} days ago", seconds / 86_400.0),
    }
}

pub fn pool_name(status: &Status) -> &str {
    if status.label.is_empty() { "pool" } else { &status.label }
}

pub fn is_running(stream: &StreamStatus) -> bool {
    matches!(stream.class, Class::Guaranteed | Class::Stream)
}

pub fn is_flash(disk: &DiskStatus) -> bool {
    disk.class == superblock::Class::Flash
}

pub fn width(disks: Option<u16>) -> String {
    disks.map_or("all".into(), |count| count.to_string())
}

/// Sleep is no fault, so any other state comes before it.
pub fn disk_state(disk: &DiskStatus) -> String {
    match (disk.state, disk.power) {
        (DiskState::Online, Power::Asleep | Power::Waking) => word(disk.power),
        (state, _) => word(state),
    }
}

/// "4 of 5 disks asleep, 7 spin-ups". None until a disk has slept.
pub fn sleep(status: &Status) -> Option<String> {
    let disks = || status.disks.iter().filter(|disk| disk.state.works() && !is_flash(disk));
    let asleep = disks().filter(|disk| disk.power == Power::Asleep).count();
    let spin_ups = status.disks.iter().map(|disk| disk.spin_ups).fold(0, u64::saturating_add);
    (asleep > 0 || spin_ups > 0).then(|| {
        format!(
            "{asleep} of {} asleep, {}",
            counted(disks().count() as u64, "disk"),
            counted(spin_ups, "spin-up")
        )
    })
}

pub fn flash_writes(flash: &FlashStatus) -> String {
    format!("{} of {} written today", flash.written_today, flash.daily_limit)
}

/// "213 more at 8 Mbit/s, 68 at 25 Mbit/s".
pub fn room(status: &Status) -> String {
    let rates = status.room.iter().enumerate();
    let more = |nth| if nth == 0 { " more" } else { "" };
    let parts: Vec<_> =
        rates.map(|(nth, room)| format!("{}{} at {}", room.streams, more(nth), room.rate)).collect();
    parts.join(", ")
}

pub fn job(job: &JobStatus) -> String {
    let mut text = match (&job.error, job.finished) {
        (Some(error), _) => format!("{} stopped: {error}", job.kind),
        (None, true) => format!("{} done: {}", job.kind, job.done),
        (None, false) => {
            format!("{} {}: {} of {}", job.kind, share(job.done, job.total), job.done, job.total)
        }
    };
    for (count, what) in [(job.repaired, "repaired"), (job.lost, "lost")] {
        if count > 0 {
            text += &format!(", {count} {what}");
        }
    }
    text
}

/// Exactly `width` terminal cells, keeping the start.
pub fn head(text: &str, width: usize) -> String {
    match text.width() <= width {
        true => pad(text.to_owned(), width),
        false => pad(fitting(text.chars(), width).into_iter().chain(['…']).collect(), width),
    }
}

/// Exactly `width` terminal cells, keeping the end, where paths differ.
pub fn tail(text: &str, width: usize) -> String {
    match text.width() <= width {
        true => pad(text.to_owned(), width),
        false => pad(fitting(text.chars().rev(), width).into_iter().chain(['…']).rev().collect(), width),
    }
}

/// As many as leave one cell free.
fn fitting(chars: impl Iterator<Item = char>, width: usize) -> Vec<char> {
    let mut used = 0;
    let fits = |c: &char| {
        used += c.width().unwrap_or(0);
        used < width
    };
    chars.take_while(fits).collect()
}

fn pad(text: String, width: usize) -> String {
    let gap = width.saturating_sub(text.width());
    text + &" ".repeat(gap)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sleep_shows_but_hides_no_fault() {
        let shown = |(state, power)| {
            let disk = serde_json::json!({
                "id": 0, "name": "", "state": state, "power": power, "size": 0, "used": 0, "load": 0, "queued": 0,
                "service_ms": 0, "slowdown": 1, "busy_seconds": 0, "read_bytes": 0, "written_bytes": 0,
                "io_errors": 0, "checksum_errors": 0,
            });
            disk_state(&serde_json::from_value(disk).unwrap())
        };
        let disks = [("online", "awake"), ("online", "waking"), ("online", "asleep"), ("failed", "asleep")];
        assert_eq!(disks.map(shown), ["online", "waking", "asleep", "failed"]);
    }

    #[test]
    fn cuts_by_terminal_cells() {
        assert_eq!(head("abc", 5), "abc  ");
        assert_eq!(head("abcdefg", 5), "abcd…");
        assert_eq!(tail("/films/七人の侍.mkv", 10), "…の侍.mkv ");
    }
}
