//! Making a running sshd read its configuration again. Open sessions stay.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::Sshd;
use crate::error::{Error, Kind, Result};
use crate::system::systemd;

const UNITS: [&str; 2] = ["ssh.service", "sshd.service"];
const SOCKETS: [&str; 2] = ["ssh.socket", "sshd.socket"];
const LONGEST_RESTART: Duration = Duration::from_secs(20);

/// What to tell the admin if [`is_out_of_reach`].
pub const NOT_FOUND: &str = "no running sshd was found, by its PidFile or through systemd";
pub const BY_HAND: &str = "If one runs, reload it yourself: until then it keeps its old settings.";

enum Running<'a> {
    Listener {
        pid: Pid,
        pid_file: &'a Path,
    },
    Unit(&'static str),
    /// The unit has its port from systemd. On SIGHUP it would try to bind that port itself, and exit.
    UnitBehindSocket(&'static str),
    /// Only systemd listens. The sshd that it starts will read the files as they are then.
    Socket,
}

/// Reloads sshd, after validating the configuration, since a bad one makes sshd exit. An sshd that
/// is not found may be stopped, so that is no error: ask [`is_out_of_reach`], and tell the admin.
pub fn reload() -> Result<()> {
    let sshd = match Sshd::current() {
        Err(error) if error.kind == Kind::NotFound => return Ok(()),
        sshd => sshd?,
    };
    match find(&sshd) {
        Some(Running::Listener { pid, pid_file }) => hang_up(pid, pid_file),
        Some(Running::Unit(unit)) => systemd::reload(unit),
        Some(Running::UnitBehindSocket(unit)) => systemd::restart(unit),
        Some(Running::Socket) | None => Ok(()),
    }
}

/// Whether sshd is installed, and [`reload`] would find none that runs.
pub fn is_out_of_reach() -> bool {
    Sshd::current().is_ok_and(|sshd| find(&sshd).is_none())
}

fn find(sshd: &Sshd) -> Option<Running<'_>> {
    let pid_file = Path::new(sshd.settings.get("pidfile"));
    let unit = UNITS.into_iter().find(|unit| systemd::is_active(unit));
    let has_socket = SOCKETS.into_iter().any(systemd::is_active);
    match (unit, listener(pid_file)) {
        (Some(unit), _) if has_socket => Some(Running::UnitBehindSocket(unit)),
        (_, Some(pid)) => Some(Running::Listener { pid, pid_file }),
        (Some(unit), None) => Some(Running::Unit(unit)),
        (None, None) => has_socket.then_some(Running::Socket),
    }
}

/// Returns the listening sshd that `pid_file` names. A stale file may name any process, even one of
/// sshd's sessions.
fn listener(pid_file: &Path) -> Option<Pid> {
    let pid: i32 = fs::read_to_string(pid_file).ok()?.trim().parse().ok()?;
    let name = fs::read_to_string(format!("/proc/{pid}/comm")).ok()?;
    let title = fs::read_to_string(format!("/proc/{pid}/cmdline")).ok()?;
    (name == "sshd\n" && title.contains("[listener]")).then(|| Pid::from_raw(pid))
}

/// Sends SIGHUP and waits. sshd restarts on that signal, and writes its pid file once it listens
/// again.
fn hang_up(pid: Pid, pid_file: &Path) -> Result<()> {
    let written = || fs::metadata(pid_file).and_then(|file| file.modified()).ok();
    let (before, deadline) = (written(), Instant::now() + LONGEST_RESTART);
    let sent = kill(pid, Signal::SIGHUP);
    sent.map_err(|errno| Error::failure(format!("cannot reload sshd: {}", errno.desc())))?;
    while written() == before || listener(pid_file).is_none() {
        if Instant::now() > deadline {
            let error = Error::failure("sshd did not come back from its reload");
            return Err(error.hint("Keep this session open, and start sshd again."));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
