//! Detaching from the terminal, and being told to stop.

use super::logging;
use anyhow::{Context, Result, bail};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::ExitCode;

const NICE: i32 = -10;

pub enum Role {
    /// The daemon is ready, or has ended and said why.
    Parent(ExitCode),
    Daemon(Launcher),
}

/// Whoever waits for the mount to answer.
pub struct Launcher {
    parent: Option<PipeWriter>,
}

/// Forks unless in the `foreground`. The daemon keeps the terminal until it is ready, so its errors show.
pub fn launch(foreground: bool) -> Result<Role> {
    if foreground {
        return Ok(Role::Daemon(Launcher { parent: None }));
    }
    let (mut readiness, parent) = io::pipe()?;
    let ForkResult::Parent { child } = crate::sys::fork().context("cannot start the daemon")? else {
        return Ok(Role::Daemon(Launcher { parent: Some(parent) }));
    };
    drop(parent);
    let mut code = [0];
    if readiness.read_exact(&mut code).is_ok() {
        return Ok(Role::Parent(code[0].into()));
    }
    match waitpid(child, None) {
        Ok(WaitStatus::Signaled(_, signal, _)) => bail!("the daemon was ended by {signal} while it started"),
        _ => bail!("the daemon ended while it started"),
    }
}

impl Launcher {
    /// The parent does not wait for the daemon's exit, which a hung disk can put off for ever.
    pub fn ending(self, code: u8) {
        let _ = self.parent.map(|mut parent| parent.write_all(&[code]));
    }

    pub fn ready(&mut self) -> Result<()> {
        let Some(mut parent) = self.parent.take() else {
            if let Err(error) = notify_systemd() {
                log::warn!("cannot tell systemd that the pool is ready: {error}");
            }
            return Ok(());
        };
        logging::detach();
        unistd::setsid()?;
        std::env::set_current_dir("/")?;
        let null = File::options().read(true).write(true).open("/dev/null")?;
        unistd::dup2_stdin(&null)?;
        unistd::dup2_stdout(&null)?;
        unistd::dup2_stderr(&null)?;
        Ok(parent.write_all(&[0])?)
    }
}

/// The protocol of sd_notify(3), for units of `Type=notify`.
fn notify_systemd() -> io::Result<()> {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(&socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address).map(drop)
}

/// Calls `stop` on SIGTERM and SIGINT. A terminal that hangs up is no reason to end anyone's film, and an
/// image that meets a limit on file size is a disk error like any other.
pub fn on_termination(stop: impl Fn() + Send + 'static) -> io::Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGXFSZ])?;
    let watch =
        move || signals.forever().filter(|&signal| matches!(signal, SIGTERM | SIGINT)).for_each(|_| stop());
    std::thread::Builder::new().name("signals".into()).spawn(watch).map(drop)
}

/// A disk whose worker waits for a core stands idle, and looks slow. Only root may ask for this.
pub fn raise_priority() {
    if let Err(error) = crate::sys::set_default_nice(NICE) {
        log::debug!("running at ordinary priority: {error}");
    }
}
