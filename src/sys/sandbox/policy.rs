//! The files that a confined program may open, and the system calls that it may make.

use landlock::{ABI, Access, AccessFs, Ruleset, RulesetAttr, RulesetCreatedAttr, path_beneath_rules};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};
use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

const LIBRARIES: &[&str] = &[
    "/etc/ld.so.cache",
    "/lib",
    "/lib64",
    "/usr/lib",
    "/usr/lib64",
    "/usr/local/lib",
    "/usr/local/lib64",
    "/nix/store",
    "/gnu/store",
];

/// A Landlock ruleset that lets `program` and libraries be read, and nothing else. None if the kernel has no
/// Landlock.
pub fn files(program: &Path) -> io::Result<Option<OwnedFd>> {
    // A program installed as PREFIX/bin/NAME may keep its libraries in PREFIX/lib.
    let own_libraries = program.ancestors().nth(2).map(|prefix| prefix.join("lib"));
    let paths = LIBRARIES.iter().map(PathBuf::from).chain(own_libraries).chain([program.to_owned()]);
    let ruleset = Ruleset::default()
        .handle_access(AccessFs::from_all(ABI::V5))
        .and_then(Ruleset::create)
        .and_then(|set| set.add_rules(path_beneath_rules(paths, AccessFs::ReadFile | AccessFs::Execute)));
    ruleset.map(Into::into).map_err(io::Error::other)
}

/// What loading a program, reading a file and printing take.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64", target_arch = "riscv64"))]
const HARMLESS: &[libc::c_long] = &[
    #[cfg(target_arch = "x86_64")]
    libc::SYS_access,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_arch_prctl,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_dup2,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_readlink,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_stat,
    libc::SYS_brk,
    libc::SYS_clock_gettime,
    libc::SYS_clock_nanosleep,
    libc::SYS_close,
    libc::SYS_dup3,
    libc::SYS_execve,
    libc::SYS_exit,
    libc::SYS_exit_group,
    libc::SYS_faccessat,
    libc::SYS_fstat,
    libc::SYS_futex,
    libc::SYS_getegid,
    libc::SYS_geteuid,
    libc::SYS_getgid,
    libc::SYS_getpid,
    libc::SYS_getrandom,
    libc::SYS_gettid,
    libc::SYS_gettimeofday,
    libc::SYS_getuid,
    libc::SYS_lseek,
    libc::SYS_madvise,
    libc::SYS_mmap,
    libc::SYS_mprotect,
    libc::SYS_mremap,
    libc::SYS_munmap,
    libc::SYS_nanosleep,
    libc::SYS_newfstatat,
    libc::SYS_pread64,
    libc::SYS_read,
    libc::SYS_readlinkat,
    libc::SYS_readv,
    libc::SYS_rseq,
    libc::SYS_rt_sigaction,
    libc::SYS_rt_sigprocmask,
    libc::SYS_rt_sigreturn,
    libc::SYS_sched_yield,
    libc::SYS_set_robust_list,
    libc::SYS_set_tid_address,
    libc::SYS_statx,
    libc::SYS_uname,
    libc::SYS_write,
    libc::SYS_writev,
];
/// seccompiler knows no other architecture, so no program is run there.
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64", target_arch = "riscv64")))]
const HARMLESS: &[libc::c_long] = &[];

/// A seccomp filter that leaves no way to make a socket or a process, to send a signal or to change a file.
/// Other calls fail with ENOSYS, which libraries take as a reason to do without.
pub fn system_calls() -> Result<BpfProgram, BackendError> {
    let when = |argument: u8, mask: i32, value: i32| {
        let masked = SeccompCmpOp::MaskedEq(u64::from(mask as u32));
        SeccompRule::new(vec![SeccompCondition::new(
            argument,
            SeccompCmpArgLen::Dword,
            masked,
            value as u64,
        )?])
    };
    let read_only = |flags| when(flags, libc::O_ACCMODE | libc::O_CREAT | libc::O_TRUNC, libc::O_RDONLY);
    let commands = [libc::F_DUPFD, libc::F_GETFD, libc::F_SETFD, libc::F_GETFL];
    let conditional = [
        #[cfg(target_arch = "x86_64")]
        (libc::SYS_open, vec![read_only(1)?]),
        (libc::SYS_openat, vec![read_only(2)?]),
        // Some libraries start threads as they load. Threads share the process's limits, and die with it.
        (libc::SYS_clone, vec![when(0, libc::CLONE_THREAD, libc::CLONE_THREAD)?]),
        (
            libc::SYS_fcntl,
            commands.into_iter().map(|command| when(1, !0, command)).collect::<Result<_, _>>()?,
        ),
        // Its own limits only.
        (libc::SYS_prlimit64, vec![when(0, !0, 0)?]),
    ];
    let rules = HARMLESS.iter().map(|&call| (call, Vec::new())).chain(conditional);
    let rules: BTreeMap<i64, _> = rules.map(|(call, rules)| (call as _, rules)).collect();
    let refuse = SeccompAction::Errno(libc::ENOSYS as u32);
    SeccompFilter::new(rules, refuse, SeccompAction::Allow, std::env::consts::ARCH.try_into()?)?.try_into()
}
