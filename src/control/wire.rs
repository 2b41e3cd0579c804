//! Messages on a socket, bounded in size and in time.

use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

/// A socket with one deadline for everything said on it, so that a trickle cannot hold it open.
pub struct Timed<S> {
    socket: S,
    deadline: Instant,
}

impl<S: AsFd> Timed<S> {
    pub fn new(socket: S, patience: Duration) -> Self {
        Timed { socket, deadline: Instant::now() + patience }
    }

    pub fn extend(&mut self, patience: Duration) {
        self.deadline = Instant::now() + patience;
    }

    fn arm(&self) -> io::Result<()> {
        use nix::sys::socket::{setsockopt, sockopt};
        use nix::sys::time::{TimeVal, TimeValLike};
        let left = match self.deadline.saturating_duration_since(Instant::now()).as_millis() {
            0 => return Err(ErrorKind::TimedOut.into()),
            millis => TimeVal::milliseconds(millis as i64),
        };
        setsockopt(&self.socket, sockopt::ReceiveTimeout, &left)?;
        Ok(setsockopt(&self.socket, sockopt::SendTimeout, &left)?)
    }
}

fn name_timeout(error: io::Error) -> io::Error {
    if error.kind() == ErrorKind::WouldBlock { ErrorKind::TimedOut.into() } else { error }
}

impl<S: AsFd + Read> Read for Timed<S> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.arm()?;
        self.socket.read(into).map_err(name_timeout)
    }
}

impl<S: AsFd + Write> Write for Timed<S> {
    fn write(&mut self, from: &[u8]) -> io::Result<usize> {
        self.arm()?;
        self.socket.write(from).map_err(name_timeout)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.socket.flush()
    }
}

pub fn send(to: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    to.write_all(&line)
}

/// Reads the only message that this side of a connection carries.
pub fn receive<T: DeserializeOwned>(from: &mut impl Read, limit: u64) -> io::Result<T> {
    let mut line = Vec::new();
    BufReader::new(from.take(limit)).read_until(b'\n', &mut line)?;
    match line.last() {
        Some(b'\n') => Ok(serde_json::from_slice(&line)?),
        _ if line.len() as u64 == limit => Err(io::Error::other(format!("message over {limit} bytes"))),
        _ => Err(ErrorKind::UnexpectedEof.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::net::UnixStream;

    #[test]
    fn bounds_the_size_of_a_message() {
        assert_eq!(receive::<u32>(&mut &b"1234\n"[..], 5).unwrap(), 1234);
        let error = receive::<u32>(&mut io::repeat(b'1'), 5).unwrap_err();
        assert_eq!(error.to_string(), "message over 5 bytes");
    }

    #[test]
    fn gives_up_on_a_silent_peer() {
        let (near, _far) = UnixStream::pair().unwrap();
        let error = receive::<u32>(&mut Timed::new(near, Duration::from_millis(20)), 5).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
    }
}
