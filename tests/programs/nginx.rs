//! nginx in front of a pool, and the requests that it has answered.

use crate::common::*;
use crate::stage::*;
use serde::Deserialize;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

/// The User-Agent of someone who is expected to be refused. The example tells viewers apart by it.
pub const NEWCOMER: &str = "newcomer";

const PLAIN_SITE: &str = "server {
    listen 127.0.0.1:8080;
    root /srv/media;
    aio threads;
    error_page 500 =503 @full;
    location @full { return 503; }
}";

const LOG_FORMAT: &str = concat!(
    r#"{"ended":$msec,"took":$request_time,"connection":$connection,"status":$status,"#,
    r#""uri":"$request_uri","range":"$http_range","bytes":$body_bytes_sent,"agent":"$http_user_agent"}"#
);

#[derive(Clone, Copy, PartialEq)]
pub enum Site {
    /// The sample configuration, which names each viewer to cmfs.
    Example,
    /// A site that knows nothing of viewers.
    Plain,
}

/// Stopped on drop. It prints its access log then, which a failed test shows.
pub struct Nginx {
    pub site: Site,
    port: u16,
    access_log: PathBuf,
    _server: Running,
}

#[derive(Debug, Deserialize)]
pub struct Request {
    pub uri: String,
    pub status: u16,
    pub agent: String,
}

impl Nginx {
    pub fn start(pool: &Pool, site: Site) -> Nginx {
        let port = free_port();
        let text = match site {
            Site::Example => include_str!("../../packaging/examples/nginx.conf"),
            Site::Plain => PLAIN_SITE,
        };
        let text = sample(text, pool).replace(":8080", &format!(":{port}"));
        let temporary =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path tmp;"));
        let config = format!(
            "daemon off; pid nginx.pid; events {{}}
             http {{ log_format json escape=json '{LOG_FORMAT}'; access_log access.log json; {}\n{text}\n}}",
            temporary.concat()
        );
        fs::write(pool.scratch("nginx.conf"), config).unwrap();
        let mut nginx = Command::new("/usr/sbin/nginx");
        nginx.arg("-p").arg(pool.scratch("")).args(["-c", "nginx.conf", "-e", "nginx.log"]);
        Nginx { site, port, access_log: pool.scratch("access.log"), _server: listening(&mut nginx, port) }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}/{path}", self.port)
    }

    /// Returns the response's head, with the connection that holds its body. Each of `headers` ends in CRLF.
    pub fn get(&self, agent: &str, path: &str, headers: &str) -> (String, TcpStream) {
        let mut connection = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        connection.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        write!(connection, "GET /{path} HTTP/1.0\r\nUser-Agent: {agent}\r\n{headers}\r\n").unwrap();
        let (mut head, mut byte) = (String::new(), [0]);
        while !head.ends_with("\r\n\r\n") {
            connection.read_exact(&mut byte).unwrap();
            head.push(byte[0].into());
        }
        (head, connection)
    }

    /// The requests that have ended, in that order.
    pub fn requests(&self) -> Vec<Request> {
        let log = fs::read_to_string(&self.access_log).unwrap();
        let whole_lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        whole_lines.map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub fn assert_refuses_newcomer(&self, path: &str) {
        let (head, _) = self.get(NEWCOMER, path, "");
        assert!(head.starts_with("HTTP/1.1 503"), "{path}: {head}");
    }

    /// Checks that only newcomers were refused, and stops.
    #[track_caller]
    pub fn finish(self) {
        let mut requests = self.requests();
        requests.retain(|request| request.agent != NEWCOMER);
        assert!(!requests.is_empty());
        requests.retain(|request| request.status >= 500);
        assert!(requests.is_empty(), "{requests:?}");
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        println!("--- access log ---\n{}", fs::read_to_string(&self.access_log).unwrap_or_default());
    }
}
