//! `CMFS_TEST_STRAIN` runs the same tests where the daemon is short of something.
//!
//! - `tiny-cache`: the least `cache=`, unless a test gives its own, and the least share of dirty pages.
//! - `nearly-full`: [`Pool::with_room`] has only the room that the test asks for, in scattered pieces. This run
//!   also mounts images as `fuseblk`, the type of real pools.

use super::{KIB, MIB, Pool, eventually, seed};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Mutex;

/// The directory that takes up a nearly full pool.
pub const BALLAST: &str = "ballast";
const DISKS: [u64; 3] = [256 * MIB; 3];
const PIECE: usize = 64 << 10;

#[derive(PartialEq)]
pub enum Strain {
    None,
    TinyCache,
    NearlyFull,
}

/// The pieces of an image that are not zeros, by address. The ballast is zeros, so these are few.
type Image = Vec<(u64, Vec<u8>)>;

/// Full pools, by their `mkfs` arguments. Filling one for each test would take minutes.
static FULL_POOLS: Mutex<BTreeMap<String, Vec<Image>>> = Mutex::new(BTreeMap::new());

pub fn strain() -> Strain {
    match std::env::var("CMFS_TEST_STRAIN").unwrap_or_default().as_str() {
        "" => Strain::None,
        "tiny-cache" => Strain::TinyCache,
        "nearly-full" => Strain::NearlyFull,
        other => panic!("CMFS_TEST_STRAIN={other}: say tiny-cache or nearly-full"),
    }
}

/// An unmounted pool with little more than `room` bytes free.
pub fn nearly_full(room: u64, arguments: &[&str]) -> Pool {
    let mut pool = Pool::blank(&DISKS);
    let mut known = FULL_POOLS.lock().unwrap();
    for (path, image) in
        pool.disks.iter().zip(known.entry(arguments.join(" ")).or_insert_with(|| fill(arguments)))
    {
        let disk = File::options().write(true).open(path).unwrap();
        image.iter().for_each(|(address, bytes)| disk.write_all_at(bytes, *address).unwrap());
    }
    drop(known);

    pool.mount("");
    let mut files: Vec<_> =
        fs::read_dir(pool.path(BALLAST)).unwrap().map(|file| file.unwrap().path()).collect();
    fastrand::Rng::with_seed(seed(1)).shuffle(&mut files);
    let mut freed = 0;
    while freed < room + MIB {
        let file = files.pop().expect("the test needs less room than the pool has");
        freed += file.metadata().unwrap().len();
        fs::remove_file(file).unwrap();
    }
    eventually("the room is free", || pool.available() >= room);
    pool.unmount();
    pool
}

fn fill(arguments: &[&str]) -> Vec<Image> {
    let (mut pool, mut rng) = (Pool::format(&DISKS, arguments), fastrand::Rng::with_seed(seed(1)));
    pool.mount("");
    fs::create_dir(pool.path(BALLAST)).unwrap();
    let mut add = |number: u32| {
        let zeros = vec![0; rng.u64(64 * KIB..3 * MIB) as usize];
        File::create(pool.path(BALLAST).join(number.to_string()))?.write_all(&zeros)
    };
    assert_eq!((0..).find_map(|number| add(number).err()).unwrap().kind(), ErrorKind::StorageFull);
    pool.unmount();
    pool.disks.iter().map(|disk| without_zeros(disk)).collect()
}

fn without_zeros(path: &Path) -> Image {
    let bytes = fs::read(path).unwrap();
    let pieces = (0..).step_by(PIECE).zip(bytes.chunks(PIECE));
    pieces.filter(|(_, piece)| **piece != [0; PIECE]).map(|(at, piece)| (at, piece.to_vec())).collect()
}
