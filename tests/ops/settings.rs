use super::*;
use serde_json::Value;
use std::fs;
use std::path::Path;

fn get(path: &Path) -> Value {
    json(cmfs().args(["get", "--json"]).arg(path))
}

fn set(path: &Path, flags: &[&str]) -> Command {
    let mut command = cmfs();
    command.arg("set").args(flags).arg(path);
    command
}

#[test]
fn settings_pass_down_and_get_says_from_where() {
    let pool = Pool::mounted("");
    let (cameras, door, film) = (pool.path("cameras"), pool.path("cameras/door"), pool.path("film.wav"));
    fs::create_dir_all(&door).unwrap();
    succeeds(&mut set(&cameras, &["--rate", "8 Mb/s", "--copies", "1", "--layout", "ctl"]));
    let found = get(&door);
    assert_eq!(
        (&found["rate"], &found["copies"], &found["layout"]),
        (&1_000_000.into(), &1.into(), &"ctl".into())
    );
    assert_eq!(found["copies_from"], cameras.to_str().unwrap());
    assert_mentions(&succeeds(cmfs().arg("get").arg(&door)), &["8 Mbit/s", "set on"]);

    fs::write(door.join("clip"), "").unwrap();
    fs::rename(door.join("clip"), pool.path("clip")).unwrap();
    let moved = get(&pool.path("clip"));
    assert_eq!((&moved["copies"], &moved["copies_from"]), (&1.into(), &"moved".into()));

    succeeds(&mut set(&cameras, &["--unset", "rate,copies"]));
    succeeds(&mut set(&cameras, &["--unset", "rate"]));
    let found = get(&door);
    assert_eq!(
        (&found["rate"], &found["copies"], &found["copies_from"]),
        (&Value::Null, &2.into(), &"default".into())
    );

    write_wav(&film, MBIT, 20);
    eventually("the film is indexed", || get(&film)["rate_from"] == "container");
    succeeds(&mut set(&film, &["--rate", "3MB/s"]));
    assert_eq!((&get(&film)["rate"], &get(&film)["rate_from"]), (&3_000_000.into(), &film.to_str().into()));
}

#[test]
fn when_set_returns_the_copies_are_on_the_disks() {
    let mut pool = Pool::format(&[GIB; 3], &["--copies", "1", "--block-size", "1M"]);
    pool.mount("");
    let (film, bytes) = (pool.path("films/one"), noise(1, 9 * MIB));
    fs::create_dir(pool.path("films")).unwrap();
    fs::write(&film, &bytes).unwrap();
    File::open(&film).unwrap().sync_all().unwrap();
    succeeds(&mut set(&pool.path("films"), &["--copies", "2"]));
    pool.disks.remove(0);
    pool.remount("");
    assert!(fs::read(&film).unwrap() == bytes);
}

#[test]
fn refuses_what_cannot_be_with_the_remedy() {
    let mut pool = Pool::format(&[64 * MIB; 2], &["--copies", "1", "--block-size", "1M"]);
    pool.mount("");
    let big = pool.path("big");
    fs::write(&big, noise(1, 72 * MIB)).unwrap();
    File::open(&big).unwrap().sync_all().unwrap();
    assert_mentions(
        &fails(&mut set(&big, &["--copies", "2", "--rate", "1Mbit"])),
        &["big", "no room", "add a disk"],
    );
    assert_eq!((&get(&big)["copies"], &get(&big)["rate"]), (&1.into(), &Value::Null));
    assert_mentions(&fails(&mut set(&big, &["--copies", "3"])), &["fewer"]);
    assert_mentions(&fails(&mut set(&big, &["--rate", "25M"])), &["25M", "ambiguous"]);
    assert_mentions(&fails(&mut set(&big, &["--rate", "1Mbit", "--unset", "rate"])), &["choose one"]);
    assert_mentions(&fails(&mut set(&big, &[])), &["--rate"]);
    assert_mentions(&fails(&mut set(&pool.disks[0], &["--rate", "1Mbit"])), &["not in a mounted cmfs pool"]);
}

#[test]
fn parity_and_copies_replace_each_other() {
    let mut pool = Pool::format(&[64 * MIB; 3], &["--block-size", "1M"]);
    pool.mount("");
    let (root, films, extras) = (&pool.mountpoint, pool.path("films"), pool.path("films/extras"));
    fs::create_dir_all(&extras).unwrap();
    let shown = |path: &Path| {
        let found = get(path);
        (found["parity"].as_u64().unwrap(), found["parity_from"].as_str().unwrap().to_owned())
    };
    let from = |path: &Path| path.to_str().unwrap().to_owned();
    succeeds(&mut set(root, &["--copies", "2"]));
    succeeds(&mut set(&films, &["--parity", "1"]));
    assert_eq!(shown(&extras), (1, from(&films)));
    assert_mentions(&succeeds(cmfs().arg("get").arg(&extras)), &["parity  1", "set on"]);
    assert_mentions(&succeeds(cmfs().arg("stat").arg(&extras)), &["parity     1"]);
    assert_mentions(&fails(&mut set(&films, &["--unset", "copies"])), &["--unset parity"]);

    succeeds(&mut set(&films, &["--copies", "1"]));
    assert_eq!(shown(&extras), (0, from(&films)));
    succeeds(&mut set(root, &["--parity", "2"]));
    assert_eq!((shown(&extras).0, &pool.status()["parity"]), (0, &2.into()));
    succeeds(&mut set(&films, &["--unset", "parity,copies"]));
    assert_eq!(shown(&extras), (2, from(root)));
    succeeds(&mut set(root, &["--unset", "parity"]));
    assert_eq!(shown(&extras), (0, "default".into()));

    assert_mentions(&fails(&mut set(root, &["--parity", "3"])), &["needs 4 disks", "add a disk"]);
    assert_mentions(&fails(&mut set(root, &["--parity", "0"])), &["1..=3"]);
    assert_mentions(&fails(&mut set(root, &["--parity", "1", "--copies", "2"])), &["cannot be used with"]);
}
