use super::*;
use std::fs;
use std::time::Duration;

/// How often the daemon's threads have gone to sleep, which they do once for each time that they woke.
fn wakings(pool: &Pool) -> u64 {
    let threads = fs::read_dir(format!("/proc/{}/task", pool.pid())).unwrap().flatten();
    let status: String =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("status")).ok()).collect();
    let counts = status.lines().filter_map(|line| line.split_once("ctxt_switches:"));
    counts.map(|(_, count)| count.trim().parse::<u64>().unwrap()).sum()
}

/// The bytes that the kernel has moved between the daemon and storage.
fn disk_traffic(pool: &Pool) -> Vec<String> {
    let io = fs::read_to_string(format!("/proc/{}/io", pool.pid())).unwrap();
    let mut traffic: Vec<_> = io.lines().filter(|line| line.contains("_bytes")).map(str::to_owned).collect();
    traffic
        .extend(pool.disks.iter().map(|disk| format!("{:?}", disk.metadata().unwrap().modified().unwrap())));
    traffic
}

#[test]
fn an_idle_pool_never_wakes_and_looking_at_it_touches_no_disk() {
    let address = format!("127.0.0.1:{}", free_port());
    let pool = Pool::mounted(&format!("metrics={address}"));
    write_wav(pool.path("film.wav"), 8 * MBIT, 12);
    fs::read(pool.path("film.wav")).unwrap();

    // Longer than the time between commits, the longest period in a pool that works.
    eventually("the daemon sleeps through 6 s", || {
        let before = wakings(&pool);
        (0..24).all(|_| {
            std::thread::sleep(Duration::from_millis(250));
            wakings(&pool) == before
        })
    });

    let before = disk_traffic(&pool);
    succeeds(&mut on(&pool, &["status"]));
    succeeds(&mut on(&pool, &["top"]));
    succeeds(cmfs().arg("get").arg(pool.path("film.wav")));
    succeeds(Command::new("ls").arg("-lR").arg(&pool.mountpoint));
    succeeds(Command::new("df").arg(&pool.mountpoint));
    curl(&["--fail", &format!("http://{address}/metrics")]);
    std::thread::sleep(Duration::from_secs(6));
    assert_eq!(disk_traffic(&pool), before);
}
