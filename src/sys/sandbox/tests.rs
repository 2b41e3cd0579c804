//! bash stands in for a program that misbehaves. It needs no other process for any of these scripts.

use super::{Limits, Outcome, policy, run};
use crate::units::{Bytes, MIB};
use nix::sys::signal::{SigSet, Signal};
use std::fs::{self, File, Permissions};
use std::io::{self, Seek, Write};
use std::net::TcpListener;
use std::ops::ControlFlow;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

const BASH: &str = "/bin/bash";
const AMPLE: Limits = Limits {
    cpu_time: Duration::from_secs(100),
    wall_time: Duration::from_secs(100),
    memory: Bytes(64 * MIB),
    output: Bytes(MIB),
};

fn script(text: &str, limits: Limits) -> (Outcome, String) {
    let (mut input, mut output) = (tempfile::tempfile().unwrap(), Vec::new());
    input.write_all(b"input\n").and_then(|()| input.rewind()).unwrap();
    let outcome = run(Path::new(BASH), &["-c", text], &input, limits, |bytes| {
        output.extend(bytes);
        ControlFlow::Continue(())
    });
    (outcome.unwrap(), String::from_utf8(output).unwrap())
}

/// Calls `inspect` with the folder in `/proc` of a confined process, and checks that it is gone afterwards.
fn while_running(mut inspect: impl FnMut(&Path)) {
    let mut folder = Path::new("/proc").to_owned();
    let input = File::open("/dev/null").unwrap();
    let outcome = run(Path::new(BASH), &["-c", "echo $$; while :; do :; done"], &input, AMPLE, |bytes| {
        folder.push(str::from_utf8(bytes).unwrap().trim());
        inspect(&folder);
        ControlFlow::Break(())
    });
    assert_eq!(outcome.unwrap(), Outcome::Stopped);
    assert!(!folder.exists());
}

#[test]
fn a_program_reads_its_input_and_is_heard() {
    assert_eq!(script("read line; echo $line; exit 3", AMPLE), (Outcome::Exited(3), "input\n".into()));
}

#[test]
fn a_program_that_cannot_start_is_an_error() {
    let not_a_program = tempfile::NamedTempFile::new().unwrap();
    assert!(
        run(not_a_program.path(), &[], not_a_program.as_file(), AMPLE, |_| ControlFlow::Break(())).is_err()
    );
}

#[test]
fn it_inherits_nothing() {
    let inheritable = nix::unistd::dup(File::open("/dev/null").unwrap()).unwrap();
    SigSet::from(Signal::SIGTERM).thread_block().unwrap();
    while_running(|process| {
        assert!(!process.join(format!("fd/{}", inheritable.as_raw_fd())).exists());
        let read = |name| fs::read_to_string(process.join(name)).unwrap();
        let status = read("status");
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim();
        assert_eq!((field("NoNewPrivs:"), field("Seccomp:")), ("1", "2"));
        assert_eq!(u64::from_str_radix(field("CapPrm:"), 16), Ok(0));
        assert_eq!(u64::from_str_radix(field("SigBlk:"), 16).unwrap() & 1 << (libc::SIGTERM - 1), 0);
        let has_other_users = !read("uid_map").trim_end().ends_with(" 1");
        assert!(!has_other_users || !field("Uid:").starts_with('0'));
        assert_eq!(read("oom_score_adj").trim(), "1000");
    });
    assert_eq!(script("echo ${CARGO-}${HOME-}", AMPLE).1, "\n");
}

#[test]
fn a_program_that_hangs_is_killed() {
    let brief = Limits { wall_time: Duration::from_millis(200), ..AMPLE };
    assert_eq!(script("while :; do :; done", brief).0, Outcome::Killed);
    assert_eq!(script("exec >&-; while :; do :; done", brief).0, Outcome::Killed);
    let one_second =
        Limits { cpu_time: Duration::from_secs(1), wall_time: Duration::from_secs(9999), ..AMPLE };
    assert_eq!(script("while :; do :; done", one_second).0, Outcome::Killed);
}

#[test]
fn a_flood_of_output_is_cut_off() {
    let (outcome, output) = script("while :; do printf %9999s; done", AMPLE);
    assert_eq!(outcome, Outcome::Killed);
    assert!(output.len() as u64 <= AMPLE.output.0);
}

#[test]
fn memory_runs_out() {
    let (outcome, output) = script("a=x; for i in {1..27}; do a=$a$a; echo $i; done", AMPLE);
    assert_ne!(outcome, Outcome::Exited(0));
    assert!((15..26).contains(&output.lines().count()), "{output}");
}

#[test]
fn other_files_are_out_of_reach() {
    let dir = tempfile::tempdir().unwrap();
    let (old, new) = (dir.path().join("old"), dir.path().join("new"));
    fs::write(&old, "private\n").unwrap();
    for path in [dir.path(), &old] {
        fs::set_permissions(path, Permissions::from_mode(0o777)).unwrap();
    }
    let text =
        format!("echo >{0}; echo >>{0}; echo >{1}; read line <{0}; echo $line", old.display(), new.display());
    let (_, output) = script(&text, AMPLE);
    assert_eq!(fs::read_to_string(&old).unwrap(), "private\n");
    assert!(!new.exists());
    match policy::files(Path::new(BASH)).unwrap() {
        Some(_) => assert_eq!(output, "\n"),
        None => eprintln!("skipping the test of reading: this kernel has no Landlock"),
    }
}

#[test]
fn there_is_no_network() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let text = format!("true </dev/tcp/127.0.0.1/{} || echo refused", listener.local_addr().unwrap().port());
    assert_eq!(script(&text, AMPLE).1, "refused\n");
    assert_eq!(listener.accept().unwrap_err().kind(), io::ErrorKind::WouldBlock);
}

#[test]
fn it_can_neither_fork_nor_signal() {
    assert_eq!(script("kill -0 $$ || echo refused; (echo forked); :", AMPLE).1, "refused\n");
}
