//! System calls that have no safe wrapper. All of the crate's `unsafe` is here.

use nix::unistd::ForkResult;
use std::io;

/// A scheduling class of ionice(1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoClass {
    Realtime,
    BestEffort,
    Idle,
}

/// Best effort if the thread has set no class, or is gone.
pub fn io_class(thread: u32) -> IoClass {
    const WHO_PROCESS: libc::c_long = 1;
    const CLASS_SHIFT: u32 = 13;
    // SAFETY: ioprio_get takes two integers and touches no memory.
    let priority = unsafe { libc::syscall(libc::SYS_ioprio_get, WHO_PROCESS, thread as libc::c_long) };
    match priority >> CLASS_SHIFT {
        1 => IoClass::Realtime,
        3 => IoClass::Idle,
        _ => IoClass::BestEffort,
    }
}

/// Forks, unless the process has already started a thread.
pub fn fork() -> io::Result<ForkResult> {
    if std::fs::read_dir("/proc/self/task")?.count() != 1 {
        return Err(io::Error::other("cannot fork a process that has threads"));
    }
    // SAFETY: this is the only thread, so the child inherits no lock that another one holds.
    Ok(unsafe { nix::unistd::fork() }?)
}

/// Whether this thread's id is also that of its process. Far cheaper than asking `/proc`.
pub fn leads_process(thread: u32) -> bool {
    let id = thread as libc::c_long;
    // SAFETY: tgkill takes three integers, and with signal zero it only looks the thread up.
    let outcome = unsafe { libc::syscall(libc::SYS_tgkill, id, id, 0 as libc::c_long) };
    outcome == 0 || nix::errno::Errno::last() == nix::errno::Errno::EPERM
}

/// Hands free heap pages back to the kernel, which the C library otherwise keeps.
pub fn trim_heap() {
    // SAFETY: it takes no pointer, and may be called from any thread at any time.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Gives this thread, and those that it starts later, this nice value, unless someone has chosen one already.
pub fn set_default_nice(value: i32) -> io::Result<()> {
    // SAFETY: both calls take integers and touch no memory.
    let failed = unsafe {
        libc::getpriority(libc::PRIO_PROCESS, 0) == 0 && libc::setpriority(libc::PRIO_PROCESS, 0, value) != 0
    };
    if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
}
