//! D-Bus messages over a blocking Unix socket, with a deadline on every wait.
//!
//! zbus builds and parses the messages. Its own connection is not used: that needs an async
//! runtime, which has no place inside sshd, and it buffers up to 128 MiB for any peer.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, UnixAddr, sockopt};
use zbus::Message;
use zbus::message::{PrimaryHeader, Type};
use zeroize::Zeroizing;

const FIXED_HEADER: usize = 16;
const LONGEST_LINE: usize = 512;
const READ_SIZE: usize = 4096;
const LARGEST_READ: usize = 64 << 10;

/// One end of a connection.
pub struct Wire {
    stream: UnixStream,
    unread: Zeroizing<Vec<u8>>,
}

/// What [`Wire::receive`] found.
pub enum Received {
    Message(Message),
    /// A message of this many bytes, over the limit. None of it has been consumed.
    Oversized(usize),
    /// A message whose header breaks a rule, and which has been dropped. A bus relays some that
    /// zbus refuses, and a stranger must not end the connection that way.
    Malformed,
}

impl Wire {
    pub fn new(stream: UnixStream) -> Self {
        let unread = Zeroizing::new(Vec::with_capacity(READ_SIZE));
        Self { stream, unread }
    }

    pub fn connect(path: &Path, deadline: Instant) -> io::Result<Self> {
        let address = UnixAddr::new(path)?;
        let flags = SockFlag::SOCK_CLOEXEC;
        let socket = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
        let stream = UnixStream::from(socket);
        loop {
            // The send timeout also bounds the wait for room in the listener's backlog.
            stream.set_write_timeout(Some(time_left(deadline)?))?;
            match socket::connect(stream.as_raw_fd(), &address) {
                Ok(()) => return Ok(Self::new(stream)),
                Err(Errno::EINTR | Errno::EAGAIN) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
    }

    pub fn stream(&self) -> &UnixStream {
        &self.stream
    }

    /// The process at the other end, as the kernel saw it when the connection was made.
    pub fn peer(&self) -> io::Result<socket::UnixCredentials> {
        Ok(socket::getsockopt(&self.stream, sockopt::PeerCredentials)?)
    }

    /// Whether the peer has sent more than was asked for so far.
    pub fn has_unread(&self) -> bool {
        !self.unread.is_empty()
    }

    pub fn send(&self, bytes: &[u8], deadline: Instant) -> io::Result<()> {
        send(&self.stream, bytes, deadline)
    }

    /// One line of the authentication handshake, without its CRLF.
    pub fn receive_line(&mut self, deadline: Instant) -> io::Result<Vec<u8>> {
        loop {
            if let Some(end) = self.unread.windows(2).position(|pair| pair == b"\r\n") {
                let mut line: Vec<u8> = self.unread.drain(..end + 2).collect();
                line.truncate(end);
                return Ok(line);
            }
            if self.unread.len() > LONGEST_LINE {
                return Err(invalid("the handshake has an endless line"));
            }
            self.fill(self.unread.len() + 1, deadline)?;
        }
    }

    pub fn receive(&mut self, limit: usize, deadline: Instant) -> io::Result<Received> {
        self.fill(FIXED_HEADER, deadline)?;
        let (_, length) = PrimaryHeader::parse_with_len(&self.unread).map_err(invalid)?;
        if length > limit {
            return Ok(Received::Oversized(length));
        }
        self.fill(length, deadline)?;
        let bytes = self.unread.drain(..length).collect();
        let message = Message::from_parts(bytes, &mut Vec::new());
        Ok(message.map_or(Received::Malformed, Received::Message))
    }

    /// Whether the message that [`Received::Oversized`] told of is a reply or an error reply.
    pub fn oversized_is_reply(&self) -> bool {
        let replies = [Type::MethodReturn as u8, Type::Error as u8];
        self.unread.get(1).is_some_and(|kind| replies.contains(kind))
    }

    /// Drops the next `length` bytes without keeping them in memory.
    pub fn skip(&mut self, mut length: usize, deadline: Instant) -> io::Result<()> {
        while length > 0 {
            self.fill(length.min(LARGEST_READ), deadline)?;
            let dropped = length.min(self.unread.len());
            self.unread.drain(..dropped);
            length -= dropped;
        }
        Ok(())
    }

    /// Reads until `wanted` bytes are at hand.
    fn fill(&mut self, wanted: usize, deadline: Instant) -> io::Result<()> {
        let missing = wanted.saturating_sub(self.unread.len());
        // All at once, since each growth would leave a copy behind that is not wiped.
        self.unread.reserve_exact(missing);
        while self.unread.len() < wanted {
            wait(&self.stream, PollFlags::POLLIN, deadline)?;
            let held = self.unread.len();
            let end = wanted.max(READ_SIZE).min(held + LARGEST_READ);
            self.unread.resize(end, 0);
            let room = &mut self.unread[held..];
            let read = socket::recv(self.stream.as_raw_fd(), room, MsgFlags::MSG_DONTWAIT);
            self.unread.truncate(held + read.unwrap_or(0));
            match read {
                Ok(0) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "it hung up")),
                Ok(_) | Err(Errno::EINTR | Errno::EAGAIN) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(())
    }
}

/// Writes all of `bytes`, and never raises SIGPIPE.
pub fn send(stream: &UnixStream, mut bytes: &[u8], deadline: Instant) -> io::Result<()> {
    let flags = MsgFlags::MSG_NOSIGNAL | MsgFlags::MSG_DONTWAIT;
    while !bytes.is_empty() {
        match socket::send(stream.as_raw_fd(), bytes, flags) {
            Ok(sent) => bytes = &bytes[sent..],
            Err(Errno::EINTR | Errno::EAGAIN) => wait(stream, PollFlags::POLLOUT, deadline)?,
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

fn wait(stream: &UnixStream, until: PollFlags, deadline: Instant) -> io::Result<()> {
    loop {
        let rounded_up = time_left(deadline)? + Duration::from_millis(1);
        let timeout = PollTimeout::try_from(rounded_up).unwrap_or(PollTimeout::MAX);
        match poll(&mut [PollFd::new(stream.as_fd(), until)], timeout) {
            Ok(0) | Err(Errno::EINTR) => {}
            Ok(_) => return Ok(()),
            Err(errno) => return Err(errno.into()),
        }
    }
}

fn time_left(deadline: Instant) -> io::Result<Duration> {
    deadline
        .checked_duration_since(Instant::now())
        .filter(|left| !left.is_zero())
        .ok_or_else(|| io::Error::new(ErrorKind::TimedOut, "it did not answer in time"))
}

/// An error for bytes that are not the protocol.
pub fn invalid(cause: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.to_string())
}
