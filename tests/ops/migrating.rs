//! Runs the commands of docs/migrating.md as they are written, on loop devices under the page's names.

use super::*;
use std::fs;

const DISK: u64 = 128 * MIB;
/// Of each old disk. A pool of one disk this small holds only 93% of it.
const FULL_PERCENT: u64 = 90;

fn commands(page: &str) -> String {
    let blocks = page.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    // The shell's -e overlooks a failure before `&&`.
    blocks.map(|block| format!("{block}test $? = 0\n")).collect()
}

#[test]
fn three_full_mergerfs_disks_become_a_pool_that_outlives_a_disk() {
    if Command::new("mergerfs").arg("--version").output().is_err() {
        return println!("skipped: mergerfs is not installed");
    }
    let pool = Pool::blank(&[DISK; 4]);
    let Some(loops) = LoopDevice::over_each(&pool.disks) else { return };
    fs::write(pool.scratch("page.sh"), commands(include_str!("../../docs/migrating.md"))).unwrap();
    let names = Vec::from_iter(loops.iter().map(|device| device.0.to_str().unwrap())).join(" ");
    let film = DISK * FULL_PERCENT / 100 / 5;
    let script =
        format!("LOOPS='{names}' DISK_BYTES={DISK} FILM_BYTES={film}\n{}", include_str!("migrating.sh"));
    assert_mentions(
        &in_private_dev(&pool, &script),
        &["media is healthy", "parity 1", "every byte is there"],
    );
}
