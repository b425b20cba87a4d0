//! The direct socket: peer-to-peer D-Bus, which works without a bus and is faster.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use data_encoding::HEXLOWER_PERMISSIVE;
use tfad_api::wire::{Received, Wire, invalid};
use zbus::Message;

use super::{Link, Replies, SEND_TIMEOUT};
use crate::daemon::Daemon;
use crate::host::caller::Caller;
use crate::random;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
const HANDSHAKE_LINES: usize = 16;
/// Threads that wait in `accept`, so that a login does not wait for one to start.
const SPARE_THREADS: usize = 4;

/// Listens at `path`. It replaces a socket that a dead daemon left, and nothing else.
pub fn bind(path: &Path) -> io::Result<UnixListener> {
    let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
    let is_dead =
        || UnixStream::connect(path).is_err_and(|it| it.kind() == ErrorKind::ConnectionRefused);
    if is_socket && is_dead() {
        fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    // Screen lockers call as their user. The daemon decides what each uid may do.
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok(listener)
}

struct Pool {
    daemon: Arc<Daemon>,
    listener: UnixListener,
    guid: String,
    spare: AtomicUsize,
}

pub fn start(daemon: Arc<Daemon>, listener: UnixListener) -> io::Result<()> {
    listener.set_nonblocking(false)?;
    let guid = random::token().map_err(io::Error::other)?;
    let pool = Arc::new(Pool { daemon, listener, guid, spare: AtomicUsize::new(0) });
    pool.add_thread()?;
    pool.daemon.on_socket.store(true, Ordering::Relaxed);
    Ok(())
}

impl Pool {
    fn add_thread(self: &Arc<Self>) -> io::Result<()> {
        self.spare.fetch_add(1, Ordering::SeqCst);
        let pool = self.clone();
        let started = std::thread::Builder::new().spawn(move || pool.work());
        started.map(drop).inspect_err(|_| {
            self.spare.fetch_sub(1, Ordering::SeqCst);
        })
    }

    /// Accepts connections, and serves each on the thread that accepted it.
    fn work(self: Arc<Self>) {
        loop {
            let Ok((stream, _)) = self.listener.accept() else {
                // Out of descriptors, most likely.
                std::thread::sleep(Duration::from_millis(50));
                continue;
            };
            let wire = Wire::new(stream);
            let Ok(peer) = wire.peer() else { continue };
            let caller = Caller {
                uid: peer.uid(),
                pid: peer.pid().try_into().ok().filter(|&pid| pid != 0),
                bus_name: None,
            };
            let Some(slot) = super::slot(&self.daemon, &caller) else {
                continue;
            };
            if self.spare.fetch_sub(1, Ordering::SeqCst) == 1
                && let Err(cause) = self.add_thread()
            {
                self.daemon.audit.problem(&format!("cannot start a thread: {cause}"));
            }
            let _ = catch_unwind(AssertUnwindSafe(|| self.serve(wire, &caller)));
            drop(slot);
            let rejoin = |spare| (spare < SPARE_THREADS).then_some(spare + 1);
            if self.spare.fetch_update(Ordering::SeqCst, Ordering::SeqCst, rejoin).is_err() {
                return;
            }
        }
    }

    fn serve(&self, wire: Wire, caller: &Caller) -> io::Result<()> {
        let mut peer = Peer { wire, unsent: Vec::new(), limit: super::message_limit(caller) };
        peer.handshake(caller.uid, &self.guid)?;
        super::serve(&self.daemon, caller, &mut peer)
    }
}

struct Peer {
    wire: Wire,
    /// Replies of the handshake. For a client that has not waited for them, they leave with the
    /// first real reply, which saves waking it twice.
    unsent: Vec<u8>,
    limit: usize,
}

impl Peer {
    /// The server's side of SASL EXTERNAL. The socket's credentials are all that counts.
    fn handshake(&mut self, uid: u32, guid: &str) -> io::Result<()> {
        let deadline = Instant::now() + HANDSHAKE_TIMEOUT;
        let is_own = |hex: &&str| {
            HEXLOWER_PERMISSIVE
                .decode(hex.as_bytes())
                .is_ok_and(|id| id == uid.to_string().as_bytes())
        };
        let (mut awaits_data, mut accepted) = (false, false);
        for number in 0..HANDSHAKE_LINES {
            self.flush_if_awaited()?;
            let line = self.wire.receive_line(deadline)?;
            let line = if number == 0 { line.strip_prefix(b"\0") } else { Some(line.as_slice()) };
            let line = line.and_then(|line| str::from_utf8(line).ok());
            let words: Vec<&str> =
                line.ok_or_else(|| invalid("not D-Bus"))?.split_whitespace().collect();
            let reply = match (words.as_slice(), std::mem::take(&mut awaits_data)) {
                (["BEGIN"], _) if accepted => return Ok(()),
                (["BEGIN"], _) => break,
                (["AUTH", "EXTERNAL"], false) if !accepted => {
                    awaits_data = true;
                    "DATA".into()
                }
                (["AUTH", "EXTERNAL", identity @ ..], false) | (["DATA", identity @ ..], true)
                    if !accepted && identity.iter().all(is_own) =>
                {
                    accepted = true;
                    format!("OK {guid}")
                }
                (["AUTH", ..], _) if accepted => "ERROR".into(),
                (["AUTH" | "CANCEL" | "ERROR", ..], _) | (["DATA", ..], true) => {
                    accepted = false;
                    "REJECTED EXTERNAL".into()
                }
                _ => "ERROR".into(),
            };
            self.unsent.extend([reply.as_bytes(), b"\r\n"].concat());
        }
        Err(invalid("the handshake failed"))
    }

    fn flush_if_awaited(&mut self) -> io::Result<()> {
        if self.wire.has_unread() {
            return Ok(());
        }
        self.wire.send(&std::mem::take(&mut self.unsent), Instant::now() + SEND_TIMEOUT)
    }
}

impl Link for Peer {
    fn receive(&mut self, deadline: Instant) -> io::Result<Message> {
        self.flush_if_awaited()?;
        match self.wire.receive(self.limit, deadline)? {
            Received::Message(message) => Ok(message),
            Received::Oversized(_) => Err(invalid("the message is too large")),
            Received::Malformed => Err(invalid("not D-Bus")),
        }
    }
}

impl Replies for Peer {
    fn send(&mut self, message: &Message) -> io::Result<()> {
        let mut bytes = zeroize::Zeroizing::new(std::mem::take(&mut self.unsent));
        bytes.extend(message.data().bytes());
        self.wire.send(&bytes, Instant::now() + SEND_TIMEOUT)
    }
}
