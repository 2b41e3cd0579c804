//! Which panics end the daemon.
//!
//! A daemon that lost a thread would leave programs waiting for ever, and might commit half a change. One that is
//! gone gives them an error, and the next mount recovers as after a power cut. So a panic ends it, except in code
//! that shares no state, such as the parsers of users' files.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

thread_local! {
    static IS_CONTAINED: Cell<bool> = const { Cell::new(false) };
}

pub fn abort_unless_contained() {
    std::panic::set_hook(Box::new(|panic| {
        if IS_CONTAINED.get() {
            return log::error!(
                "{}; this is a bug in cmfs, which goes on",
                crate::text::printable(panic.to_string())
            );
        }
        log::error!("{panic}; this is a bug in cmfs, mount the pool again");
        log::logger().flush();
        std::process::abort();
    }));
}

/// None if `work` panics.
pub fn contain<T>(work: impl FnOnce() -> T) -> Option<T> {
    let outer = IS_CONTAINED.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(work)).ok();
    IS_CONTAINED.set(outer);
    outcome
}

/// For a call from contained code into code that does share state.
pub fn uncontained<T>(work: impl FnOnce() -> T) -> T {
    let outer = IS_CONTAINED.replace(false);
    let result = work();
    IS_CONTAINED.set(outer);
    result
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::process::ExitStatusExt;

    /// The hook belongs to the whole process, so this runs itself again in one of its own.
    #[test]
    fn only_a_contained_panic_is_survived() {
        const IN_CHILD: &str = "CMFS_TEST_PANICS";
        if std::env::var_os(IN_CHILD).is_some() {
            nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_CORE, 0, 0).unwrap();
            abort_unless_contained();
            println!("parser: {:?}", contain(|| panic!("in a parser")));
            println!("engine: {:?}", contain(|| uncontained(|| panic!("in the engine"))));
            return;
        }
        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        child.args(["--exact", "--nocapture", "panics::tests::only_a_contained_panic_is_survived"]);
        let output = child.env(IN_CHILD, "1").output().unwrap();
        let said = String::from_utf8_lossy(&output.stdout);
        assert!(said.contains("parser: None") && !said.contains("engine:"), "{said}");
        assert_eq!(output.status.signal(), Some(libc::SIGABRT));
    }
}
