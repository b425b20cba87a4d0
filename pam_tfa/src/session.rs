//! The session that a login without a remote host comes from. `remember` holds for that session.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::sockopt::{PeerCredentials, PeerPidfd};
use nix::sys::socket::{UnixAddr, getsockname, getsockopt};
use nix::unistd::{geteuid, getuid};

/// Fields of `/proc/PID/stat`, numbered as in proc(5).
const SESSION: usize = 6;
const TERMINAL: usize = 7;
const START_TIME: usize = 22;

/// The session of this process, for a program that names its terminal.
pub fn own() -> Option<String> {
    session_of("self")
}

/// The session and terminal of whoever invoked a program that names no terminal, as polkit's helper
/// does not. A server that was started from a terminal has no invoker: that terminal is the
/// admin's, and must not stand in for each user's.
pub fn invokers() -> Option<String> {
    if geteuid().is_root() && !getuid().is_root() {
        return with_terminal("self");
    }
    of_peer(|pid| with_terminal(&pid.to_string()))
}

/// A process in the session of the user who is logging in.
pub fn users_process() -> u32 {
    let peer = getuid().is_root().then(|| of_peer(|pid| pid.try_into().ok())).flatten();
    peer.filter(|&pid| pid > 1).unwrap_or_else(std::process::id)
}

/// Whether this is a helper that systemd has started for one connection.
pub fn serves_a_peer() -> bool {
    of_peer(Some).is_some()
}

/// Looks at the process that has connected, where systemd starts a helper for each connection and
/// makes that its standard input.
fn of_peer<T>(look: impl FnOnce(i32) -> Option<T>) -> Option<T> {
    #[allow(unsafe_code, reason = "std's `stdin` would leave its buffer behind")]
    // SAFETY: the calls below only ask about the descriptor, and fail if it is not open.
    let input = unsafe { BorrowedFd::borrow_raw(libc::STDIN_FILENO) };
    // An accepted connection has a path. A socket pair, which a parent may use as a pipe, has none.
    getsockname::<UnixAddr>(input.as_raw_fd()).ok()?.path()?;
    let peer = getsockopt(&input, PeerPidfd).ok()?;
    let found = look(getsockopt(&input, PeerCredentials).ok()?.pid())?;
    // Once the peer has ended, its process id may be someone else's.
    let mut ended = [PollFd::new(peer.as_fd(), PollFlags::POLLIN)];
    (poll(&mut ended, PollTimeout::ZERO) == Ok(0)).then_some(found)
}

pub fn has_no_terminal() -> bool {
    field("self", TERMINAL).is_some_and(|number| number == "0")
}

fn with_terminal(process: &str) -> Option<String> {
    let terminal = field(process, TERMINAL).filter(|number| number != "0")?;
    Some(format!("{} on {terminal}", session_of(process)?))
}

/// Names the session that `process` is in. Process ids are reused, so the leader's start time is
/// part of a session's name.
fn session_of(process: &str) -> Option<String> {
    let leader = field(process, SESSION)?;
    let started = field(&leader, START_TIME)?;
    Some(format!("{leader}@{started}"))
}

fn field(process: &str, number: usize) -> Option<String> {
    let stat = std::fs::read(format!("/proc/{process}/stat")).ok()?;
    // The second field, the command's name, may hold anything.
    let after_name = stat.rsplit(|&byte| byte == b')').next()?;
    let mut fields = str::from_utf8(after_name).ok()?.split_ascii_whitespace();
    fields.nth(number - 3).map(str::to_owned)
}
