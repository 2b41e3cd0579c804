//! `-o on_event=PROGRAM`: runs a program when something happens that people should hear of.

use crate::text::{printable, printable_path};
use crate::volume::{Event, EventKind, Volume};
use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// A program that runs longer is ended, so that later events are not held up.
const LONGEST_RUN: Duration = Duration::from_secs(60);
/// How long the daemon's exit waits for the last events to be told.
const LAST_WORDS: Duration = Duration::from_secs(10);
/// A dying disk can damage thousands of files, and must not send a mail for each. So the pause between runs
/// for one kind of event doubles while they keep coming.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// Of one run's messages. That much fits in a pipe, so a program that does not read them blocks nothing.
const MAX_TEXT: usize = 4000;

pub struct Hook {
    ended: Receiver<()>,
}

struct Runner {
    program: PathBuf,
    environment: [(&'static str, OsString); 3],
    kinds: BTreeMap<EventKind, Backlog>,
}

/// The events of one kind that have not been told.
struct Backlog {
    text: String,
    count: u64,
    not_before: Instant,
    pause: Duration,
}

impl Hook {
    pub fn start(program: PathBuf, volume: &Volume, mountpoint: &Path) -> io::Result<Hook> {
        let status = volume.with(|engine| engine.report().status(None));
        let name = if status.label.is_empty() { status.uuid.clone() } else { status.label };
        let environment = [
            ("CMFS_POOL", name.into()),
            ("CMFS_UUID", status.uuid.into()),
            ("CMFS_MOUNTPOINT", mountpoint.into()),
        ];
        let (events, (running, ended)) = (volume.events(), bounded(0));
        std::thread::Builder::new().name("hook".into()).spawn(move || {
            crate::sys::drop_raised_priority();
            Runner { program, environment, kinds: BTreeMap::new() }.serve(&events);
            drop::<crossbeam_channel::Sender<()>>(running);
        })?;
        Ok(Hook { ended })
    }

    /// The volume has closed.
    pub fn finish(self) {
        let _ = self.ended.recv_timeout(LAST_WORDS);
    }
}

impl Backlog {
    fn new(now: Instant) -> Backlog {
        Backlog { text: String::new(), count: 0, not_before: now, pause: FIRST_PAUSE }
    }

    fn add(&mut self, message: &str, now: Instant) {
        if self.count == 0 && now > self.not_before + self.pause * 4 {
            self.pause = FIRST_PAUSE;
        }
        if self.count == 0 || self.text.len() + message.len() < MAX_TEXT {
            self.text += &message[..message.floor_char_boundary(MAX_TEXT)];
            self.text.push('\n');
        }
        self.count += 1;
    }

    fn due(&self) -> Option<Instant> {
        (self.count > 0).then_some(self.not_before)
    }

    fn take(&mut self, now: Instant) -> (String, u64) {
        (self.not_before, self.pause) = (now + self.pause, LONGEST_PAUSE.min(self.pause * 2));
        (std::mem::take(&mut self.text), std::mem::take(&mut self.count))
    }
}

impl Runner {
    fn serve(mut self, events: &Receiver<Event>) {
        loop {
            let first = match self.kinds.values().filter_map(Backlog::due).min() {
                Some(due) => events.recv_deadline(due),
                None => events.recv().map_err(|_| RecvTimeoutError::Disconnected),
            };
            let (is_last, now) = (matches!(first, Err(RecvTimeoutError::Disconnected)), Instant::now());
            for Event { kind, message } in first.into_iter().chain(events.try_iter().take(events.len())) {
                self.kinds.entry(kind).or_insert_with(|| Backlog::new(now)).add(&message, now);
            }
            let is_due = |backlog: &Backlog| backlog.due().is_some_and(|due| due <= now || is_last);
            let due = self.kinds.iter_mut().filter(|(_, backlog)| is_due(backlog));
            for (kind, (text, count)) in
                due.map(|(&kind, backlog)| (kind, backlog.take(now))).collect::<Vec<_>>()
            {
                if let Err(error) = self.run(kind, &text, count) {
                    let program = printable_path(&self.program);
                    log::error!(
                        "on_event={program} failed for {}: {}",
                        kind.name(),
                        printable(error.to_string())
                    );
                }
            }
            if is_last {
                return;
            }
        }
    }

    /// No shell is involved, so a file's name in a message stays text.
    fn run(&self, kind: EventKind, text: &str, count: u64) -> io::Result<()> {
        let (first, (input, mut writer)) = (text.lines().next().unwrap_or_default(), io::pipe()?);
        writer.write_all(text.as_bytes())?;
        drop(writer);
        let mut child = Command::new(&self.program)
            .args([kind.name(), first])
            .envs(self.environment.clone())
            .envs([("CMFS_EVENT", kind.name()), ("CMFS_MESSAGE", first), ("CMFS_COUNT", &count.to_string())])
            .env_remove("NOTIFY_SOCKET")
            .current_dir("/")
            .stdin(input)
            .stdout(Stdio::null())
            .process_group(0)
            .spawn()?;
        let began = Instant::now();
        loop {
            match child.try_wait()? {
                Some(status) if status.success() => return Ok(()),
                Some(status) => return Err(io::Error::other(status.to_string())),
                None if began.elapsed() > LONGEST_RUN => break,
                None => {
                    std::thread::sleep((began.elapsed() / 4).clamp(Duration::from_millis(5), FIRST_PAUSE))
                }
            }
        }
        killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL)?;
        child.wait()?;
        Err(io::Error::other(format!("it was ended after {LONGEST_RUN:?}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_of_damage_is_a_few_dozen_runs_and_a_later_event_is_told_at_once() {
        let start = Instant::now();
        let (mut backlog, mut runs) = (Backlog::new(start), Vec::new());
        for now in (0..24 * 3600).map(|second| start + Duration::from_secs(second)) {
            backlog.add("/films/one.mkv: no good copy of byte 0", now);
            runs.extend(backlog.due().filter(|&due| due <= now).map(|_| backlog.take(now)));
        }
        assert!((24..48).contains(&runs.len()), "{} runs", runs.len());
        assert!(runs.iter().all(|(text, _)| text.len() <= MAX_TEXT + 1));
        assert_eq!(runs.iter().map(|(_, count)| count).sum::<u64>() + backlog.count, 24 * 3600);

        backlog.take(start + Duration::from_secs(25 * 3600));
        let next_week = start + Duration::from_secs(7 * 24 * 3600);
        backlog.add("again", next_week);
        assert!(backlog.due().unwrap() <= next_week && backlog.pause == FIRST_PAUSE);
    }
}
