//! mpv with little buffer, driven over its IPC socket.

use crate::common::*;
use serde_json::{Value, json};
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

/// Ended on drop.
pub struct Mpv {
    socket: BufReader<UnixStream>,
    log: PathBuf,
    player: Running,
}

impl Mpv {
    pub fn play(pool: &Pool, url: &str) -> Mpv {
        let (socket, log) = (pool.scratch("mpv.socket"), pool.scratch("mpv.log"));
        let mut mpv = Command::new("mpv");
        mpv.args(["--no-config", "--no-terminal", "--ytdl=no", "--vo=null", "--ao=null", "--keep-open"]);
        // By default it would have read the whole title before the pool is full.
        mpv.args(["--cache-secs=2", "--demuxer-max-bytes=8MiB", "--demuxer-max-back-bytes=0"]);
        // The filter logs a checksum of each frame.
        mpv.args(["--vf=showinfo", "--framedrop=no", "--hr-seek-framedrop=no"]);
        mpv.arg(format!("--input-ipc-server={}", socket.display()));
        mpv.arg(format!("--log-file={}", log.display()));
        let player = Running::spawn(mpv.arg(url).env_remove("http_proxy"));
        let mut connection = None;
        eventually("mpv listens", || {
            connection = UnixStream::connect(&socket).ok();
            connection.is_some()
        });
        let connection = connection.unwrap();
        connection.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        Mpv { socket: BufReader::new(connection), log, player }
    }

    fn ask(&mut self, command: &Value) -> Value {
        writeln!(self.socket.get_ref(), "{}", json!({ "command": command })).expect("mpv is running");
        let mut messages =
            (&mut self.socket).lines().map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
        messages.find(|message| message["event"].is_null()).expect("mpv is running")
    }

    #[track_caller]
    fn command(&mut self, command: Value) {
        assert_eq!(self.ask(&command)["error"], "success", "{command}");
    }

    /// Null while the property is unavailable.
    fn property(&mut self, name: &str) -> Value {
        self.ask(&json!(["get_property", name]))["data"].take()
    }

    pub fn seek(&mut self, second: usize) {
        self.command(json!(["seek", second, "absolute"]));
    }

    pub fn set_paused(&mut self, paused: bool) {
        self.command(json!(["set_property", "pause", paused]));
    }

    #[track_caller]
    pub fn play_until(&mut self, second: usize) {
        eventually(&format!("mpv reaches second {second}"), || {
            self.property("time-pos").as_f64().is_some_and(|at| at >= second as f64)
        });
    }

    /// Plays to the end. Returns a checksum of each frame that was decoded, as ffmpeg's `framecrc` gives it.
    #[track_caller]
    pub fn finish(mut self) -> Vec<String> {
        eventually("mpv reaches the end", || self.property("eof-reached") == true);
        // The log is complete only once mpv has exited.
        self.player.signal(nix::sys::signal::Signal::SIGTERM);
        self.player.wait();
        let log = fs::read_to_string(&self.log).unwrap();
        let checksums = log.lines().filter_map(|line| line.split_once(" checksum:")?.1.split(' ').next());
        checksums.map(|checksum| format!("0x{}", checksum.to_lowercase())).collect()
    }
}
