//! `cmfs export`.

use super::*;
use std::fs::Permissions;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

#[test]
fn export_recreates_the_tree_and_stays_inside_its_directory() {
    let (mut pool, _) = pool_with_film("2");
    let outside = pool.image("outside", 5);
    let before = fs::metadata(&outside).unwrap();
    pool.mount("");
    fs::create_dir_all(pool.path("a/b")).unwrap();
    fs::hard_link(pool.path("film"), pool.path("a/b/again")).unwrap();
    symlink(&outside, pool.path("a/escape")).unwrap();
    fs::hard_link(pool.path("a/escape"), pool.path("a/b/escape")).unwrap();
    File::create(pool.path("sparse")).unwrap().write_all_at(b"end", 1 << 34).unwrap();
    xattr::set(pool.path("film"), "user.title", b"Film").unwrap();
    fs::set_permissions(pool.path("film"), Permissions::from_mode(0o4750)).unwrap();
    fs::set_permissions(pool.path("a"), Permissions::from_mode(0o711)).unwrap();
    let modified = |path: PathBuf| fs::metadata(path).unwrap().modified().unwrap();
    let times = ["film", "a"].map(|name| modified(pool.path(name)));
    pool.unmount();

    let (out, images) = (pool.scratch("out"), fingerprint(&pool.disks));
    succeeds(&mut export(&pool.disks[1..], &out));
    let stat = |name: &str| fs::symlink_metadata(out.join(name)).unwrap();
    assert!(fs::read(out.join("film")).unwrap() == film());
    assert_eq!(stat("film").ino(), stat("a/b/again").ino());
    assert_eq!([stat("film").mode() & 0o7777, stat("a").mode() & 0o7777], [0o750, 0o711]);
    assert_eq!(["film", "a"].map(|name| modified(out.join(name))), times);
    assert!(stat("sparse").len() == (1 << 34) + 3 && stat("sparse").blocks() < 2048);
    if xattr::set(&out, "user.probe", b"").is_ok() {
        assert_eq!(xattr::get(out.join("film"), "user.title").unwrap().unwrap(), b"Film");
    }
    assert_eq!(fs::read_link(out.join("a/b/escape")).unwrap(), outside);
    let after = fs::metadata(&outside).unwrap();
    assert_eq!((after.nlink(), after.ctime(), after.ctime_nsec()), (1, before.ctime(), before.ctime_nsec()));
    assert_eq!(fingerprint(&pool.disks), images);
    assert!(fails(&mut export(&pool.disks, &out)).contains("not empty"));
}

#[test]
fn export_rescues_everything_around_a_lost_range() {
    let (pool, places) = pool_with_film("1");
    rot(&places[0]);
    let said = fails(&mut export(&pool.disks, &pool.scratch("out")));
    assert!(said.contains("/film") && said.contains("lost: bytes 0-524287\n"), "{said}");
    let mut expected = film();
    expected[..512 * KIB as usize].fill(0);
    assert!(fs::read(pool.scratch("out/film")).unwrap() == expected);
}
