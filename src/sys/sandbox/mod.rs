//! Runs a program on untrusted input, with no privileges, no network and no files but that input.
//!
//! `policy` says what the program may do, and `spawn` starts it under those rules.

mod policy;
mod spawn;
#[cfg(test)]
mod tests;

use crate::units::Bytes;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use std::fs::{self, File};
use std::io::{self, PipeReader, Read};
use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Counted in whole seconds.
    pub cpu_time: Duration,
    pub wall_time: Duration,
    /// Address space, including the program's libraries.
    pub memory: Bytes,
    pub output: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Exited(i32),
    /// The caller wanted no more output.
    Stopped,
    /// It passed a limit, or crashed.
    Killed,
}

/// Runs `program` with `input` as its standard input, and hands `consume` its output as it comes. The process
/// is gone when this returns. An error means that it could not be confined or started.
pub fn run(
    program: &Path, arguments: &[&str], input: &File, limits: Limits,
    mut consume: impl FnMut(&[u8]) -> ControlFlow<()>,
) -> io::Result<Outcome> {
    let deadline = Instant::now() + limits.wall_time;
    let (mut output, writer) = io::pipe()?;
    let null = File::options().write(true).open("/dev/null")?;
    let stdio = [input.as_fd(), writer.as_fd(), null.as_fd()];
    let mut child = Child(Some(spawn::spawn(program, arguments, stdio, limits)?));
    drop(writer);
    child.prefer_as_oom_victim();

    let (mut buffer, mut total) = (vec![0; 64 << 10], Bytes(0));
    loop {
        let Some(len) = read_until(&mut output, &mut buffer, deadline)? else { return Ok(Outcome::Killed) };
        total.0 += len as u64;
        if len == 0 {
            return child.wait_until(deadline);
        } else if total > limits.output {
            return Ok(Outcome::Killed);
        } else if consume(&buffer[..len]).is_break() {
            return Ok(Outcome::Stopped);
        }
    }
}

/// None once the deadline has passed.
fn read_until(pipe: &mut PipeReader, into: &mut [u8], deadline: Instant) -> io::Result<Option<usize>> {
    while let Some(left) = deadline.checked_duration_since(Instant::now()) {
        let timeout = PollTimeout::try_from(left).unwrap_or(PollTimeout::MAX);
        match poll(&mut [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)], timeout) {
            Ok(0) | Err(Errno::EINTR) => {}
            Ok(_) => return pipe.read(into).map(Some),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(None)
}

/// A process that is killed and reaped when dropped. None once it has been reaped.
struct Child(Option<Pid>);

impl Child {
    /// The child inherits the daemon's protection from the out-of-memory killer, and must not keep it.
    fn prefer_as_oom_victim(&self) {
        if let Some(pid) = self.0 {
            let _ = fs::write(format!("/proc/{pid}/oom_score_adj"), "1000");
        }
    }

    /// Polls, because a program can close its output and go on running.
    fn wait_until(&mut self, deadline: Instant) -> io::Result<Outcome> {
        while Instant::now() < deadline {
            let outcome = match waitpid(self.0, Some(WaitPidFlag::WNOHANG)) {
                Ok(WaitStatus::StillAlive) => {
                    std::thread::sleep(Duration::from_millis(2));
                    continue;
                }
                Ok(WaitStatus::Exited(_, status)) => Ok(Outcome::Exited(status)),
                Ok(_) => Ok(Outcome::Killed),
                Err(error) => Err(error.into()),
            };
            self.0 = None;
            return outcome;
        }
        Ok(Outcome::Killed)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if let Some(pid) = self.0 {
            let _ = kill(pid, Signal::SIGKILL);
            while waitpid(pid, None) == Err(Errno::EINTR) {}
        }
    }
}
