use super::*;
use nix::sys::signal::Signal;

#[test]
fn says_who_was_refused_and_why() {
    let pool = small_pool("cinema", "");
    let room = |pool: &Pool| pool.status()["room"][0]["streams"].as_u64().unwrap();
    let room_when_idle = room(&pool);
    let admitted = open_until_refused(&pool, "film");
    let refused = format!("film{}.wav", admitted.len());

    let status = pool.status();
    let refusal = status["refusals"].as_array().unwrap().last().unwrap();
    assert!(refusal["file"].as_str().unwrap().ends_with(&refused), "{refusal}");
    assert!(refusal["needed"].as_u64().unwrap().abs_diff(TITLE_RATE) < 100, "{refusal}");
    assert!(room(&pool) < room_when_idle);

    let playing = format!("{} playing", admitted.len());
    let program = refusal["program"].as_str().unwrap();
    assert_mentions(
        &succeeds(&mut on(&pool, &["status"])),
        &["cinema is healthy", &playing, "more at 8 Mbit/s", "disk0.img", "Last refusals", program, &refused],
    );
    assert_mentions(&succeeds(&mut on(&pool, &["status"])), &["needed 16 Mbit/s", "short of disk time"]);
}

#[test]
fn the_exit_code_tells_healthy_from_degraded() {
    let mut pool = Pool::mounted("");
    std::fs::write(pool.path("file"), noise(1, MIB)).unwrap();
    succeeds(cmfs().arg("status").arg(pool.path("file")));
    pool.disks.remove(1);
    pool.remount("");
    for words in [&["status"][..], &["status", "--json"]] {
        let output = on(&pool, words).output().unwrap();
        assert_eq!(output.status.code(), Some(3));
        assert_mentions(&String::from_utf8_lossy(&output.stdout), &["degraded", "missing"]);
    }
}

#[test]
fn says_what_a_dead_disk_would_do_unless_it_would_lose_data() {
    let mut pool = Pool::format(&[GIB; 2], &["--assume", "quantum-viking"]);
    pool.mount("");
    assert_eq!(pool.status()["if_a_disk_dies"]["postponed"], 0);
    assert_mentions(&succeeds(&mut on(&pool, &["status"])), &["if a disk dies, every stream plays on"]);

    // Each disk carries four of these.
    let title = wav(TITLE_RATE, TITLE_SECONDS);
    let paths: Vec<_> = (0..6).map(|number| pool.store(format!("{number}.wav"), &title)).collect();
    let playing: Vec<_> = paths.iter().map(|path| File::open(path).unwrap()).collect();
    let postponed = pool.status()["if_a_disk_dies"]["postponed"].as_u64().unwrap();
    assert!((1..6).contains(&postponed), "{postponed}");
    assert_mentions(&succeeds(&mut on(&pool, &["status"])), &["would be postponed", "reserve_disks=1"]);
    drop(playing);

    pool.disks.remove(1);
    pool.remount("degraded");
    let status: serde_json::Value =
        serde_json::from_slice(&on(&pool, &["status", "--json"]).output().unwrap().stdout).unwrap();
    assert!(status["if_a_disk_dies"].is_null(), "{status}");
}

#[test]
fn says_what_to_do_where_no_pool_answers() {
    let mut pool = Pool::mounted("");
    assert_mentions(
        &fails(cmfs().arg("status").arg(&pool.disks[0])),
        &["disk0.img", "not in a mounted cmfs pool"],
    );
    assert_mentions(&fails(cmfs().arg("status").arg(pool.path("absent"))), &["absent", "No such file"]);
    pool.stop(Signal::SIGKILL);
    assert_mentions(&fails(&mut on(&pool, &["status"])), &["daemon has ended", "mount the pool again"]);
    pool.mount("");
    succeeds(&mut on(&pool, &["status"]));
}

#[test]
fn each_mount_reaches_its_own_daemon() {
    let pools = ["first", "second"].map(|label| small_pool(label, ""));
    assert_eq!(pools.each_ref().map(|pool| pool.status()["label"].clone()), ["first", "second"]);
}
