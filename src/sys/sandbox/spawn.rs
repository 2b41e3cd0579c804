//! Starts a process and confines it before it runs its program.
//!
//! `fork` would copy the page tables of a cache of gigabytes, and stall every thread meanwhile. So the child
//! shares our memory until `execve`, as with `posix_spawn`, while only the calling thread waits. Until then it
//! must not allocate, lock or panic: it makes bare system calls from a `Plan` that was drawn up beforehand.

use super::{Child, Limits, policy};
use libc::{c_char, c_int, c_long};
use nix::errno::Errno;
use nix::sched::{CloneFlags, clone};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::unistd::{Pid, geteuid, getpid, getppid};
use parking_lot::Mutex;
use std::cell::Cell;
use std::convert::Infallible;
use std::ffi::CString;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{io, ptr};

const NOBODY: usize = 65534;
/// Low, but not so low that a busy machine starves the child into its limit of wall time.
const NICE: c_int = 10;
const STACK: usize = 256 << 10;

/// A change of user marks the shared memory as not dumpable, which keeps that user from tracing the child.
/// The mark may be taken off only when no child shares the memory, so they start one at a time.
static STARTING: Mutex<()> = Mutex::new(());

struct Plan {
    /// Ends with a null pointer. The first is the program.
    arguments: Vec<*const c_char>,
    /// Each is numbered 3 or above, so that putting one in place cannot close another.
    stdio: [OwnedFd; 3],
    limits: [(Resource, libc::rlim_t); 5],
    files: Option<OwnedFd>,
    system_calls: seccompiler::BpfProgram,
    parent: Pid,
}

pub fn spawn(program: &Path, arguments: &[&str], stdio: [BorrowedFd; 3], limits: Limits) -> io::Result<Pid> {
    let program = program.canonicalize()?;
    let words =
        [program.as_os_str().as_bytes()].into_iter().chain(arguments.iter().map(|word| word.as_bytes()));
    let words = words.map(CString::new).collect::<Result<Vec<_>, _>>()?;
    let [input, output, errors] = stdio.map(|fd| fd.try_clone_to_owned());
    let plan = Plan {
        arguments: words.iter().map(|word| word.as_ptr()).chain([ptr::null()]).collect(),
        stdio: [input?, output?, errors?],
        limits: [
            (Resource::RLIMIT_CPU, limits.cpu_time.as_secs() as _),
            (Resource::RLIMIT_AS, limits.memory.0 as _),
            (Resource::RLIMIT_FSIZE, 0),
            (Resource::RLIMIT_CORE, 0),
            (Resource::RLIMIT_NOFILE, 64),
        ],
        files: policy::files(&program)?,
        system_calls: policy::system_calls().map_err(io::Error::other)?,
        parent: getpid(),
    };
    let (mut stack, failure) = (vec![0; STACK], Cell::new(None));
    let child = Box::new(|| {
        let Err(error) = plan.execute();
        failure.set(Some(error));
        127
    });

    let _alone = STARTING.lock();
    let dumpable = prctl::get_dumpable()?;
    // Our signal handlers must not run in the child.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let flags = CloneFlags::CLONE_VM | CloneFlags::CLONE_VFORK;
    // SAFETY: this thread sleeps until the child has run `execve` or ended, so the stack and the plan outlive
    // their use. The child writes only its stack, `failure` and this thread's errno.
    let started = unsafe { clone(child, &mut stack, flags, Some(libc::SIGCHLD)) };
    let _ = mask.thread_set_mask();
    let _ = prctl::set_dumpable(dumpable);
    let pid = started?;
    if let Some(error) = failure.get() {
        drop(Child(Some(pid)));
        return Err(io::Error::other(format!("cannot start {} confined: {error}", program.display())));
    }
    Ok(pid)
}

/// A system call whose arguments are all numbers. The C library's wrappers for changing user would signal
/// the parent's threads.
///
/// # Safety
/// The call must take none of `arguments` for an address, and close no descriptor that is still in use.
unsafe fn call(number: c_long, [a, b, c]: [usize; 3]) -> nix::Result<()> {
    // SAFETY: left to the caller.
    Errno::result(unsafe { libc::syscall(number, a, b, c) }).map(drop)
}

impl Plan {
    fn execute(&self) -> nix::Result<Infallible> {
        self.drop_privileges()?;
        // A change of user clears this, so it comes after.
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        if getppid() != self.parent {
            return Err(Errno::ESRCH);
        }
        if let Some(files) = &self.files {
            // SAFETY: it takes a descriptor and flags.
            unsafe { call(libc::SYS_landlock_restrict_self, [files.as_raw_fd() as usize, 0, 0]) }?;
        }
        self.keep_only_stdio()?;
        for (resource, most) in self.limits {
            let most = most.min(getrlimit(resource)?.1);
            setrlimit(resource, most, most)?;
        }
        // SAFETY: both take numbers, and change only this process. Either may be refused without harm.
        unsafe {
            libc::setpriority(libc::PRIO_PROCESS, 0, NICE);
            for signal in 1..=libc::SIGRTMAX() {
                libc::signal(signal, libc::SIG_DFL);
            }
        }
        SigSet::empty().thread_set_mask()?;
        seccompiler::apply_filter(&self.system_calls).map_err(|_| Errno::last())?;
        let environment = [ptr::null()];
        // SAFETY: both arrays end with a null pointer, and `spawn` keeps the strings alive.
        unsafe { libc::execve(*self.arguments.as_ptr(), self.arguments.as_ptr(), environment.as_ptr()) };
        Err(Errno::last())
    }

    fn drop_privileges(&self) -> nix::Result<()> {
        prctl::set_no_new_privs()?;
        if geteuid().is_root() {
            // SAFETY: these take numbers, and an empty list of groups is not read.
            let changed = unsafe {
                call(libc::SYS_setgroups, [0; 3])
                    .and(call(libc::SYS_setresgid, [NOBODY; 3]))
                    .and(call(libc::SYS_setresuid, [NOBODY; 3]))
            };
            // Some containers have no other user. Root without capabilities still owns the system's files,
            // so it will do only if Landlock hides them.
            if self.files.is_none() {
                changed?;
            }
        }
        const CAPABILITY_VERSION_3: u32 = 0x2008_0522;
        let (mut header, none) = ([CAPABILITY_VERSION_3, 0], [0_u32; 6]);
        // SAFETY: in this version the header has two words, and the sets have six.
        Errno::result(unsafe { libc::syscall(libc::SYS_capset, header.as_mut_ptr(), none.as_ptr()) })
            .map(drop)
    }

    fn keep_only_stdio(&self) -> nix::Result<()> {
        // SAFETY: these take numbers. The child has its own table of descriptors, and needs no others from it.
        unsafe {
            for (to, from) in self.stdio.iter().enumerate() {
                call(libc::SYS_dup3, [from.as_raw_fd() as usize, to, 0])?;
            }
            // Linux has close_range since 5.9.
            if call(libc::SYS_close_range, [3, u32::MAX as usize, 0]).is_err() {
                for fd in 3..getrlimit(Resource::RLIMIT_NOFILE)?.0 {
                    let _ = call(libc::SYS_close, [fd as usize, 0, 0]);
                }
            }
        }
        Ok(())
    }
}
