//! The shipped HAProxy and nginx configurations, in front of two pools on loopback.

pub mod common;

use common::*;
use std::fs::{self, File};
use std::net::TcpStream;
use std::process::{Command, Stdio};

const RATE: u64 = 16 * MBIT;
const SECONDS: u64 = 11;
const TITLES: usize = 7;

/// An example configuration, with each of these pieces replaced.
fn example(name: &str, edits: &[(&str, &str)]) -> String {
    let text =
        fs::read_to_string(format!("{}/packaging/examples/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    edits.iter().fold(text, |text, (from, to)| {
        assert!(text.contains(from), "{name} no longer has {from}");
        text.replace(from, to)
    })
}

fn serve(program: &str, arguments: &[&str], address: &str) -> Running {
    let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
    let server =
        Running::spawn(Command::new(program).env("PATH", path).args(arguments).stderr(Stdio::null()));
    eventually(&format!("{program} listens"), || TcpStream::connect(address).is_ok());
    server
}

struct Node {
    name: &'static str,
    address: String,
    _nginx: Running,
    pool: Pool,
}

impl Node {
    fn start(name: &'static str, title: &[u8]) -> Node {
        let mut pool = Pool::format(&[GIB], &["--assume", "quantum-viking"]);
        pool.mount(if is_root() { "admission=trac,allow_other" } else { "admission=trac" });
        for number in 0..TITLES {
            pool.store(format!("{number}.wav"), title);
        }

        let (address, home) = (format!("127.0.0.1:{}", free_port()), pool.scratch("").display().to_string());
        let edits = [("127.0.0.1:8080", &*address), ("/srv/media", pool.mountpoint.to_str().unwrap())];
        let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|use_| format!("{use_}_temp_path {use_};"));
        let (site, scratch) = (example("nginx.conf", &edits), scratch.concat());
        let whole =
            format!("daemon off; pid nginx.pid; events {{}} http {{ access_log off; {scratch}\n{site} }}");
        fs::write(pool.scratch("nginx.conf"), whole).unwrap();
        let nginx = serve("nginx", &["-p", &home, "-c", "nginx.conf", "-e", "stderr"], &address);
        Node { name, address, _nginx: nginx, pool }
    }

    /// Opens titles after the first until one is refused.
    fn fill_up(&self) -> Vec<File> {
        let opened = (1..TITLES).map_while(|number| File::open(self.pool.path(format!("{number}.wav"))).ok());
        let viewers: Vec<_> = opened.collect();
        assert!((1..TITLES - 1).contains(&viewers.len()), "{} admitted", viewers.len());
        viewers
    }

    fn refused(&self) -> u64 {
        self.pool.status()["counters"]["refused"].as_u64().unwrap()
    }
}

#[test]
fn a_viewer_whom_one_node_refuses_plays_from_the_other() {
    let title = wav(RATE, SECONDS);
    let nodes = ["node1", "node2"].map(|name| Node::start(name, &title));
    let (front, config) = (format!("127.0.0.1:{}", free_port()), nodes[0].pool.scratch("haproxy.cfg"));
    let edits = [
        ("127.0.0.1:8000", &*front),
        ("127.0.0.1:8001", &nodes[0].address),
        ("127.0.0.1:8002", &nodes[1].address),
    ];
    fs::write(&config, example("haproxy.cfg", &edits)).unwrap();
    let _haproxy = serve("haproxy", &["-db", "-f", config.to_str().unwrap()], &front);

    let body = nodes[0].pool.scratch("body");
    let fetch = |target: &str, range: &str| {
        let mut curl = Command::new("curl");
        curl.args(["-sS", "--noproxy", "*", "--max-time", "60", "-w", "%{http_code} %header{x-served-by}"]);
        succeeds(curl.args(["--range", range, "-o"]).arg(&body).arg(format!("http://{front}/{target}")))
    };

    let first = fetch("0.wav", "0-99");
    for viewer in 0..4 {
        assert_eq!(fetch(&format!("0.wav?viewer={viewer}"), "0-99"), first, "a title stays on its node");
    }
    let home = nodes.iter().position(|node| first == format!("206 {}", node.name)).expect(&first);
    let (home, other) = (&nodes[home], &nodes[1 - home]);

    eventually("the probes' reservations end", || home.pool.status()["load"] == 0.0);
    let _at_home = home.fill_up();
    let elsewhere = other.fill_up();
    assert!(fetch("0.wav", "0-").starts_with("503"), "both nodes are full");

    drop(elsewhere);
    eventually("the other node has room", || other.pool.status()["load"] == 0.0);
    let refused = home.refused();
    assert_eq!(fetch("0.wav", "0-"), format!("206 {}", other.name));
    assert!(fs::read(&body).unwrap() == title);
    assert_eq!(home.refused(), refused + 1);
}
