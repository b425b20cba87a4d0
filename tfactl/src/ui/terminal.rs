//! Asking the person at the terminal, or the program at the other end of a pipe.

use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::termios::{LocalFlags, SetArg, Termios, tcgetattr, tcsetattr};
use tfad_api::limits;
use tfad_api::secret::Secret;
use zeroize::Zeroizing;

use crate::error::{Error, Kind, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Echo {
    On,
    Off,
}

/// Shows `prompt` on standard error and reads one line of standard input. Returns `None` at the end
/// of the input.
pub fn ask(prompt: &str, echo: Echo) -> Result<Option<Secret>> {
    let interrupts = Interrupts::defer()?;
    let hidden = (echo == Echo::Off).then(Hidden::begin).flatten();
    let _ = io::stderr().write_all(prompt.as_bytes());
    let line = read_line(&interrupts);
    let echoed = hidden.is_none() && io::stdin().is_terminal();
    if !(echoed && matches!(line, Ok(Some(_)))) {
        let _ = io::stderr().write_all(b"\n");
    }
    line
}

/// Shows what the user must do now, where prompts go.
pub fn instruct(text: &str) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// Reads byte by byte, so that no copy stays in a buffer and later lines stay in the pipe.
fn read_line(interrupts: &Interrupts) -> Result<Option<Secret>> {
    let signals = SignalFd::with_flags(&interrupts.deferred, SfdFlags::SFD_CLOEXEC);
    let (stdin, signals) = (io::stdin(), signals.map_err(unreadable)?);
    let mut line = Zeroizing::new(Vec::with_capacity(limits::ANSWER + 1));
    loop {
        let mut ready =
            [signals.as_fd(), stdin.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match poll(&mut ready, PollTimeout::NONE) {
            Err(Errno::EINTR) => continue,
            polled => polled.map_err(unreadable)?,
        };
        if ready[0].any() == Some(true) {
            return Err(Error::failure("interrupted"));
        }
        let mut byte = [0];
        match nix::unistd::read(&stdin, &mut byte) {
            Ok(0) if line.is_empty() => return Ok(None),
            Ok(0) => break,
            Ok(_) if byte == *b"\n" => break,
            Ok(_) if line.len() == limits::ANSWER => {
                let cause = format!("the answer is longer than {} bytes", limits::ANSWER);
                return Err(Error::new(Kind::Invalid, cause));
            }
            Ok(_) => line.extend(byte),
            Err(Errno::EINTR | Errno::EAGAIN) => {}
            Err(errno) => return Err(unreadable(errno)),
        }
    }
    let line = line.strip_suffix(b"\r").unwrap_or(&line);
    Ok(Some(String::from_utf8_lossy(line).into()))
}

fn unreadable(errno: Errno) -> Error {
    Error::failure(format!("cannot read the answer: {}", errno.desc()))
}

/// The signals with which a person or the system asks a program to end.
pub fn ending_signals() -> SigSet {
    use Signal::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
    SigSet::from_iter([SIGHUP, SIGINT, SIGQUIT, SIGTERM])
}

/// Holds back the signals that end a program. One that arrives makes [`ask`] fail, and takes
/// effect when this is dropped: after whatever was declared later has cleaned up.
pub struct Interrupts {
    deferred: SigSet,
    before: SigSet,
}

impl Interrupts {
    pub fn defer() -> Result<Self> {
        let deferred = ending_signals();
        let before = deferred.thread_swap_mask(SigmaskHow::SIG_BLOCK);
        let before = before.map_err(unreadable)?;
        Ok(Self { deferred, before })
    }
}

impl Drop for Interrupts {
    fn drop(&mut self) {
        let _ = self.before.thread_set_mask();
    }
}

/// Keeps the terminal from showing what is typed.
struct Hidden(Termios);

impl Hidden {
    fn begin() -> Option<Self> {
        let before = tcgetattr(io::stdin()).ok()?;
        let mut quiet = before.clone();
        quiet.local_flags.remove(LocalFlags::ECHO);
        tcsetattr(io::stdin(), SetArg::TCSANOW, &quiet).ok()?;
        Some(Self(before))
    }
}

impl Drop for Hidden {
    fn drop(&mut self) {
        let _ = tcsetattr(io::stdin(), SetArg::TCSANOW, &self.0);
    }
}
