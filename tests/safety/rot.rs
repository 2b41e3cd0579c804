//! Bytes that change on the disks.

use super::*;

#[test]
fn scrub_mends_rot_so_that_the_other_copy_may_go() {
    let (mut pool, places) = pool_with_film("2");
    rot(&places[0]);
    pool.mount("");
    succeeds(cmfs().arg("scrub").arg(&pool.mountpoint));
    assert_eq!(pool.status()["counters"]["repairs"], 1);
    pool.unmount();
    rot(&places[1]);
    pool.mount("");
    assert!(fs::read(pool.path("film")).unwrap() == film());
}

#[test]
fn with_no_good_copy_a_range_gives_eio_and_the_file_is_named() {
    let (mut pool, places) = pool_with_film("2");
    places.iter().for_each(rot);
    pool.mount("");
    let (file, mut page) = (File::open(pool.path("film")).unwrap(), [0; 4096]);
    assert_eq!(file.read_exact_at(&mut page, 0).unwrap_err().raw_os_error(), Some(libc::EIO));
    file.read_exact_at(&mut page, 8 * MIB).unwrap();
    assert!(page == film()[8 * MIB as usize..][..4096]);
    assert!(pool.log().contains("/film") && pool.status()["damaged_files"].to_string().contains("/film"));
    fails(cmfs().arg("scrub").arg(&pool.mountpoint));
    drop(file);
    pool.unmount();
    assert_fsck(&["--repair"], &pool.disks, 4, "/film");
}

#[test]
fn fsck_finds_rot_without_writing_and_repairs_it_when_told() {
    let (pool, places) = pool_with_film("2");
    assert_fsck(&[], &pool.disks, 0, "clean");
    for place in [&places[1], &(pool.disks[0].clone(), 0)] {
        rot(place);
        let before = fingerprint(&pool.disks);
        assert_fsck(&["-n"], &pool.disks, 4, "--repair");
        assert_fsck(&["-a"], &pool.disks, 0, "");
        assert_eq!(fingerprint(&pool.disks), before);
        assert_fsck(&["-y"], &pool.disks, 1, "mended");
        assert_fsck(&["-f"], &pool.disks, 0, "clean");
    }
}

#[test]
fn fsck_tells_a_pool_that_will_mount_from_one_that_will_not() {
    let (mut pool, _) = pool_with_film("2");
    let list =
        format!("{}:{}:{}", pool.disks[0].display(), pool.disks[1].display(), pool.scratch("gone").display());
    assert_fsck(&["-p", &list], &[], 0, "missing");
    assert_fsck(&[&list], &[], 4, "missing");
    assert_fsck(&["-p"], &pool.disks[..1], 4, "degraded");
    assert_fsck(&[], &[pool.image("blank.img", DISK)], 8, "no cmfs pool");
    assert_fsck(&["-n", "--repair"], &pool.disks, 16, "");
    pool.mount("");
    assert_fsck(&[], &pool.disks, 8, "unmount");
}
