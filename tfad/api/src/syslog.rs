//! Writes to the local syslog's `authpriv`. Unlike syslog(3), it tells when a line was not taken.

use std::io::{self, Write};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::Path;

const AUTHPRIV: u8 = 10 << 3;

#[derive(Clone, Copy)]
pub enum Severity {
    Critical = 2,
    Error,
    Warning,
    Notice,
    Info,
}

pub struct Syslog {
    program: &'static str,
    /// Stays open, so that a daemon that has run out of descriptors can still log.
    socket: Option<UnixDatagram>,
}

impl Syslog {
    pub fn new(program: &'static str) -> Self {
        Self { program, socket: None }
    }

    /// Sends one line. The syslog daemon adds the time and the host.
    pub fn send(&mut self, severity: Severity, line: &str) -> io::Result<()> {
        self.send_to(Path::new("/dev/log"), severity, line)
    }

    fn send_to(&mut self, path: &Path, severity: Severity, line: &str) -> io::Result<()> {
        let (priority, pid) = (AUTHPRIV | severity as u8, std::process::id());
        let message = format!("<{priority}>{}[{pid}]: {line}", self.program);
        let socket = self.socket.take().map_or_else(UnixDatagram::unbound, Ok)?;
        match self.socket.insert(socket).send_to(message.as_bytes(), path) {
            Ok(_) => Ok(()),
            // syslog-ng may listen on a stream.
            Err(_) => UnixStream::connect(path)?.write_all((message + "\0").as_bytes()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::net::UnixListener;

    use super::*;

    #[test]
    fn a_line_reaches_whichever_syslog_listens_now() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("log");
        let mut syslog = Syslog::new("tfad");
        let mut send = || syslog.send_to(&path, Severity::Warning, "hello");
        let expected = format!("<84>tfad[{}]: hello", std::process::id());
        assert!(send().is_err());

        for _restart in 0..2 {
            let daemon = UnixDatagram::bind(&path).unwrap();
            send().unwrap();
            let mut buffer = [0; 64];
            let length = daemon.recv(&mut buffer).unwrap();
            assert_eq!(&buffer[..length], expected.as_bytes());
            fs::remove_file(&path).unwrap();
        }

        let daemon = UnixListener::bind(&path).unwrap();
        send().unwrap();
        assert_eq!(io::read_to_string(daemon.accept().unwrap().0).unwrap(), expected + "\0");
    }
}
