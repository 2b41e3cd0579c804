//! Fills in what a pool says about itself.

use super::pool::drive::{Condition, Drive};
use super::status::*;
use super::{Engine, Result};
use crate::layout::length;
use crate::meta::superblock::{Member, uuid_text};
use crate::stream::cursor::playing_time;
use crate::stream::state::{Standing, Stream};
use crate::text::printable;
use crate::units::{Bytes, Direction, DiskId, Ino, Rate};

/// 8, 25 and 80 Mbit/s.
const COMMON_RATES: [Rate; 3] = [Rate(1_000_000), Rate(3_125_000), Rate(10_000_000)];
const MAX_LISTED: usize = 10_000;
const HIDDEN: &str = "(hidden)";

impl Engine {
    /// For those who ask often: a whole status tries out many admissions.
    pub fn counters(&self) -> Counters {
        self.counters
    }

    pub fn cache_status(&self) -> CacheStatus {
        CacheStatus {
            budget: self.options.cache,
            used: Bytes(self.memory.used()),
            unwritten: Bytes(self.writeback.unwritten),
        }
    }

    /// A `viewer` sees only the file names of their own streams; None sees all.
    pub fn status(&mut self, viewer: Option<u32>) -> Status {
        let shown = |uid: u32, name: String| {
            if viewer.is_none_or(|viewer| viewer == uid) { name } else { HIDDEN.into() }
        };
        let reserved = self.demands(|stream| stream.standing == Standing::Reserved);
        let load = self.ask_gate(&reserved, |gate, situation| gate.load(situation)).min(1e6);
        let room = COMMON_RATES.map(|rate| Room { rate, streams: self.room_for_streams(rate) }).into();
        let mut streams: Vec<&Stream> =
            self.streams.all.values().filter(|stream| self.is_listed(stream)).collect();
        streams.sort_unstable_by_key(|stream| (!stream.is_running(), stream.id));
        let streams = streams
            .into_iter()
            .take(MAX_LISTED)
            .map(|stream| self.stream_status(stream, shown(stream.opener.uid, self.name_of(stream.ino))));
        let refusals = self.streams.refusals.iter().map(|refused| RefusalStatus {
            seconds_ago: self.now.since(refused.at).as_secs_f64(),
            program: printable(&refused.opener.program),
            uid: refused.opener.uid,
            file: shown(refused.opener.uid, refused.file.clone()),
            needed: refused.needed,
            short: refused.refusal.short.into(),
            detail: refused.refusal.detail.clone(),
        });
        let disks: Vec<DiskStatus> =
            self.pool.each_member().map(|(disk, member)| self.disk_status(disk, member)).collect();
        let unprotected_bytes = self.census.unprotected(|disk| self.drives.is_online(disk));
        let problems = self.problems(&disks, unprotected_bytes);
        let damaged = (self.damage.files().take(MAX_LISTED))
            .map(|ino| if viewer.is_none() { self.name_of(ino) } else { HIDDEN.into() });
        Status {
            label: printable(&self.pool.settings.label),
            uuid: uuid_text(self.pool.uuid),
            health: match problems.is_empty() {
                _ if !self.can_commit() && !self.options.read_only => Health::Failed,
                true => Health::Healthy,
                false => Health::Degraded,
            },
            problems,
            copies: self.pool.settings.copies,
            block_size: self.pool.settings.block,
            admission: self.options.admission.policy.to_string(),
            load,
            space: self.space(),
            cache: self.cache_status(),
            counters: self.counters,
            disks,
            streams: streams.collect(),
            room,
            jobs: self.jobs.statuses(self.now),
            refusals: refusals.collect(),
            damaged_files: damaged.collect(),
            unprotected_bytes,
        }
    }

    fn problems(&self, disks: &[DiskStatus], unprotected: Bytes) -> Vec<String> {
        let problem = |&DiskStatus { id, state, slowdown, .. }: &DiskStatus| {
            let (name, replace) =
                (self.disk_name(id), format!("`cmfs disk replace MOUNTPOINT {} NEW`", id.0));
            match state {
                DiskState::Missing => {
                    Some(format!("{name} is missing; mount the pool with it, or use {replace}"))
                }
                DiskState::Failed => Some(format!("{name} has failed; check its cable, or use {replace}")),
                DiskState::Slow => {
                    Some(format!("{name} is {slowdown:.0} times slower than it was; check it with smartctl"))
                }
                DiskState::Online | DiskState::Leaving => None,
            }
        };
        let failing = disks.iter().filter_map(|disk| self.failing_message(disk.id));
        let remedy = if !self.drives.each().all(|(_, drive)| drive.is_online()) {
            "bring back or replace the disks that do not work"
        } else if self.jobs.is_tidying() {
            "the others are being made"
        } else if self.options.read_only {
            "they are made once the pool may be written"
        } else {
            "make room or add a disk, then run `cmfs scrub`"
        };
        let lacking = (unprotected.0 > 0)
            .then(|| format!("{unprotected} of files have fewer copies than they should; {remedy}"));
        let damaged = Some(self.damage.count())
            .filter(|&count| count > 0)
            .map(|count| format!("{count} files have unreadable parts; restore or delete them"));
        let stopped = self.check_recorded().err().map(|error| error.to_string());
        stopped
            .into_iter()
            .chain(disks.iter().filter_map(problem))
            .chain(failing)
            .chain(lacking)
            .chain(damaged)
            .collect()
    }

    fn disk_status(&self, id: DiskId, member: &Member) -> DiskStatus {
        let drive: &Drive = &self.drives[id];
        DiskStatus {
            id,
            name: drive.name.clone(),
            device: drive.path.clone(),
            drive_id: drive.history.drive_id.clone(),
            keeps_failing: self.keeps_failing(id).is_some(),
            state: match drive.condition {
                Condition::Missing => DiskState::Missing,
                Condition::Failed => DiskState::Failed,
                Condition::Online if drive.slow => DiskState::Slow,
                Condition::Online if self.is_leaving(id) => DiskState::Leaving,
                Condition::Online => DiskState::Online,
            },
            size: member.size,
            used: Bytes(length(&member.area()) - drive.unused()),
            load: drive.load.0,
            queued: drive.queue.count() as u64,
            service_ms: drive.timing.service().as_secs_f64() * 1e3,
            slowdown: drive.timing.slowdown(),
            busy_seconds: drive.timing.busy.as_secs_f64(),
            read_bytes: drive.read_bytes,
            written_bytes: drive.written_bytes,
            io_errors: drive.history.io_errors,
            checksum_errors: drive.history.checksum_errors,
        }
    }

    /// Leaves out the traces of probes, and handles that have neither a rate nor moved anything.
    fn is_listed(&self, stream: &Stream) -> bool {
        stream.is_running() || (stream.closed.is_none() && (stream.index.is_some() || stream.moved > 0))
    }

    fn stream_status(&self, stream: &Stream, file: String) -> StreamStatus {
        let at = stream.position();
        let held = match stream.direction {
            Direction::Read => self
                .cache
                .of(stream.ino)
                .and_then(|cached| cached.gaps(&(at..u64::MAX)).next())
                .map_or(at, |gap| gap.start),
            Direction::Write => self.files.get(&stream.ino).map_or(0, |file| file.unwritten_bytes()),
        };
        StreamStatus {
            program: printable(&stream.opener.program),
            pid: stream.opener.pid,
            uid: stream.opener.uid,
            file,
            direction: stream.direction,
            class: match stream.standing {
                Standing::Reserved if stream.closed.is_some() => Class::Lingering,
                Standing::Reserved if stream.is_guaranteed() => Class::Guaranteed,
                Standing::Reserved => Class::Stream,
                Standing::Postponed => Class::Postponed,
                Standing::Idle => Class::Idle,
                Standing::Unrated | Standing::Background => Class::Background,
            },
            rate: stream.rate().unwrap_or_else(|| stream.pace.recent()),
            buffered_s: stream
                .index
                .as_ref()
                .map_or(0.0, |index| playing_time(index, at..held).as_secs_f64()),
            from_cache: stream.supply.from_memory,
            late_reads: stream.late,
        }
    }

    pub fn describe(&self, ino: Ino) -> Result<FileStatus> {
        let inode = self.inode(ino)?;
        let rated = inode.extents().and_then(|_| self.rate_index(ino));
        let (index, inherited) = (rated.as_ref().map(|(index, _)| &**index), self.declared_rate(ino));
        let blocks =
            inode.extents().into_iter().flat_map(|extents| extents.from(0)).map(|extent| BlockStatus {
                offset: extent.offset,
                length: Bytes(u64::from(extent.len)),
                seconds: index.map(|index| playing_time(index, extent.range()).as_secs_f64()),
                copies: (extent.places.iter())
                    .map(|place| CopyStatus {
                        disk: place.disk(),
                        name: self.drives[place.disk()].name.clone(),
                        address: place.address(),
                    })
                    .collect(),
            });
        Ok(FileStatus {
            size: Bytes(self.size(ino)),
            copies: inode.attributes.copies,
            layout: inode.attributes.layout.name().into(),
            format: self.title(ino).map(|title| printable(&title.format)),
            duration_s: index.map(|index| index.duration().as_secs_f64()),
            mean_rate: index.map(|index| index.mean()).or(inherited),
            peak_rate: index.map(|index| index.peak()),
            declared: rated.as_ref().map_or(inherited.is_some(), |(_, declared)| *declared),
            blocks: blocks.collect(),
        })
    }
}
