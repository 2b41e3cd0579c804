//! Writes down every disk request and every answer of the tests' runs, if `CMFS_TRACE` names a directory.
//!
//! The runs are seeded, so a change that should not alter behaviour must leave these files as they were.

use crate::units::Time;
use std::cell::RefCell;
use std::fmt::Arguments;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

thread_local! {
    /// One file for each test, since a test's thread bears its name.
    static FILE: RefCell<Option<BufWriter<File>>> = RefCell::new(create());
}

fn create() -> Option<BufWriter<File>> {
    let path = Path::new(&std::env::var_os("CMFS_TRACE")?).join(std::thread::current().name()?);
    Some(BufWriter::new(File::create(path).expect("CMFS_TRACE names a directory")))
}

pub fn note(now: Time, what: Arguments) {
    FILE.with_borrow_mut(|file| file.iter_mut().for_each(|file| writeln!(file, "{} {what}", now.0).unwrap()));
}
