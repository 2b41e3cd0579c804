//! The daemon's log: standard error at first, the journal or syslog once detached.
//!
//! A thread of its own does the writing, so a stuck terminal or log service stalls no stream.

use crossbeam_channel::{Receiver, Sender, bounded};
use log::{Level, Log, Metadata, Record};
use std::io::Write;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Lines that may wait to be written. More are counted and dropped.
const BACKLOG: usize = 1024;
const PATIENCE: Duration = Duration::from_secs(2);
/// Both journald and syslog daemons listen here.
const SYSLOG: &str = "/dev/log";

static DETACHED: AtomicBool = AtomicBool::new(false);
static DROPPED: AtomicU64 = AtomicU64::new(0);

enum Message {
    Line(Level, String),
    Flush(Sender<()>),
}

struct Logger {
    filter: env_logger::Logger,
    queue: Sender<Message>,
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        self.filter.enabled(metadata)
    }

    fn log(&self, record: &Record) {
        if self.filter.matches(record)
            && self.queue.try_send(Message::Line(record.level(), record.args().to_string())).is_err()
        {
            DROPPED.fetch_add(1, Relaxed);
        }
    }

    fn flush(&self) {
        let (done, flushed) = bounded(1);
        if self.queue.send_timeout(Message::Flush(done), PATIENCE).is_ok() {
            let _ = flushed.recv_timeout(PATIENCE);
        }
    }
}

/// `CMFS_LOG` overrides the level, in the syntax of `env_logger`.
pub fn start(verbose: bool) -> anyhow::Result<()> {
    // fuser warns of every request that we leave to the kernel.
    let levels = if verbose { "debug,fuser=error" } else { "info,fuser=error" };
    let filter = env_logger::Builder::from_env(env_logger::Env::new().filter_or("CMFS_LOG", levels)).build();
    let (queue, messages) = bounded(BACKLOG);
    std::thread::Builder::new().name("log".into()).spawn(move || write_all(&messages))?;
    log::set_max_level(filter.filter());
    log::set_logger(Box::leak(Box::new(Logger { filter, queue }))).map_err(anyhow::Error::msg)
}

pub fn detach() {
    log::logger().flush();
    DETACHED.store(true, Relaxed);
}

pub fn is_detached() -> bool {
    DETACHED.load(Relaxed)
}

fn write_all(messages: &Receiver<Message>) {
    let terminal = env_logger::Builder::new()
        .filter_level(log::LevelFilter::Trace)
        .format(|out, record| writeln!(out, "{} {:5} {}", out.timestamp(), record.level(), record.args()))
        .build();
    let write = |level, line: &str| {
        if is_detached() {
            // With no log service there is nobody to tell.
            let _ = syslog(level, line);
        } else {
            terminal.log(&Record::builder().level(level).args(format_args!("{line}")).build());
        }
    };
    for message in messages {
        if let dropped @ 1.. = DROPPED.swap(0, Relaxed) {
            write(Level::Warn, &format!("{dropped} lines were dropped because the log was too slow"));
        }
        match message {
            Message::Line(level, line) => write(level, &line),
            Message::Flush(done) => drop(done.send(())),
        }
    }
}

fn syslog(level: Level, line: &str) -> std::io::Result<usize> {
    let severity = match level {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    };
    let datagram = format!("<{}>cmfs[{}]: {line}", libc::LOG_DAEMON | severity, std::process::id());
    UnixDatagram::unbound()?.send_to(datagram.as_bytes(), SYSLOG)
}
