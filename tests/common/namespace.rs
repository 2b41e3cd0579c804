//! Scripts that need a /dev of their own.

use super::{Pool, succeeds};
use std::process::Command;
use std::sync::{PoisonError, RwLock, RwLockWriteGuard};

static NAMESPACES: RwLock<()> = RwLock::new(());

/// A new namespace begins with a copy of every mount, and `umount` waits only for a mount's last copy.
pub fn without_namespaces() -> RwLockWriteGuard<'static, ()> {
    NAMESPACES.write().unwrap_or_else(PoisonError::into_inner)
}

/// Runs a script as root in a mount namespace of its own, where /dev holds only what cmfs needs and
/// anyone may open /dev/fuse. `$SCRATCH` is a directory for the script, with a copy of cmfs in its path.
pub fn in_private_dev(pool: &Pool, script: &str) -> String {
    let prelude = r#"
        mount -t tmpfs -o mode=755 none /dev
        mknod -m 666 /dev/fuse c 10 229
        mknod -m 666 /dev/null c 1 3
        mknod -m 666 /dev/urandom c 1 9
        mknod /dev/loop-control c 10 237
        ln -s "$SCRATCH/syslog" /dev/log
        cd "$SCRATCH"
        PATH=$SCRATCH:$PATH
        trap 'umount -l "$SCRATCH/pool" 2>/dev/null || true' EXIT
    "#;
    // Copied by this process, it could still be open for writing in another thread's fork, and would not run.
    succeeds(Command::new("install").arg(env!("CARGO_BIN_EXE_cmfs")).arg(pool.scratch("cmfs")));
    let _shared = NAMESPACES.read().unwrap_or_else(PoisonError::into_inner);
    let mut unshare = Command::new("unshare");
    unshare.args(["--mount", "--propagation", "private", "sh", "-ec"]);
    // A copy of another test's mount would keep its daemon alive.
    let shed = "findmnt -rn -t fuse.cmfs,fuseblk.cmfs -o TARGET | xargs -r umount -lc || true";
    succeeds(
        unshare.arg(format!("{shed}{prelude}{script}")).env("SCRATCH", pool.mountpoint.parent().unwrap()),
    )
}
