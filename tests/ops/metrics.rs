use super::*;
use std::net::TcpStream;

const RULES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/examples/prometheus-alerts.yml");

/// The metrics, once promtool has passed them.
pub fn checked_page(pool: &Pool, address: &str) -> String {
    let (page, saved) = (curl(&["--fail", &format!("http://{address}/metrics")]), pool.scratch("metrics"));
    std::fs::write(&saved, &page).unwrap();
    succeeds(Command::new("promtool").args(["check", "metrics"]).stdin(File::open(saved).unwrap()));
    page
}

#[test]
fn metrics_follow_the_pool_and_hold_all_that_the_alerts_use() {
    let address = format!("127.0.0.1:{}", free_port());
    let pool = small_pool("media", &format!("metrics={address}"));
    let _silent = TcpStream::connect(&address).unwrap();
    assert_mentions(&checked_page(&pool, &address), &["cmfs_refused_total{pool=\"media\"} 0\n"]);

    let admitted = open_until_refused(&pool, "film");
    let page = checked_page(&pool, &address);
    let streams = format!("cmfs_streams{{pool=\"media\",class=\"stream\"}} {}\n", admitted.len());
    let health = "cmfs_health{pool=\"media\",state=\"healthy\"} 1\n";
    assert_mentions(&page, &["cmfs_refused_total{pool=\"media\"} 1\n", &streams, health]);

    let rules = std::fs::read_to_string(RULES).unwrap();
    let words = rules.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    words
        .filter(|word| word.starts_with("cmfs_"))
        .for_each(|name| assert_mentions(&page, &[&format!("\n{name}{{")]));
    assert_eq!(curl(&["-o", "/dev/null", "-w", "%{http_code}", &format!("http://{address}/other")]), "404");
}

#[test]
fn a_taken_port_fails_the_mount_by_name() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let option = format!("metrics={}", taken.local_addr().unwrap());
    let mut pool = Pool::format(&[GIB], &[]);
    assert_mentions(&pool.try_mount(&option).unwrap_err(), &[&option, "choose another"]);
    assert!(!is_mounted(&pool.mountpoint));
}

#[test]
fn no_port_is_open_by_default() {
    let ports = |pool: &Pool| {
        let table = ["tcp", "tcp6"]
            .map(|name| std::fs::read_to_string(format!("/proc/net/{name}")).unwrap_or_default());
        let table = table.concat();
        let sockets: Vec<_> = table.lines().filter_map(|line| line.split_whitespace().nth(9)).collect();
        let open = std::fs::read_dir(format!("/proc/{}/fd", pool.pid())).unwrap().flatten();
        let targets = open.filter_map(|entry| entry.path().read_link().ok());
        targets
            .filter(|target| sockets.iter().any(|inode| target.as_os_str() == &*format!("socket:[{inode}]")))
            .count()
    };
    let mut pool = Pool::mounted("");
    assert_eq!(ports(&pool), 0);
    pool.remount(&format!("metrics=127.0.0.1:{}", free_port()));
    eventually("the port shows", || ports(&pool) > 0);
}

#[test]
fn the_alerts_fire_at_their_marks() {
    succeeds(Command::new("promtool").args(["check", "rules", RULES]));
    succeeds(Command::new("promtool").args([
        "test",
        "rules",
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/ops/alerts.yml"),
    ]));
}
