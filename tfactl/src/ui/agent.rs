//! polkit's password prompt, for a terminal that has no desktop around it.

use std::io::{self, IsTerminal, Read};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// `pkttyagent`, answering for this process until it is dropped.
pub struct Agent(Child);

impl Agent {
    /// Starts the agent. Returns `None` without a terminal, or without the program.
    pub fn start() -> Option<Self> {
        if !io::stdin().is_terminal() {
            return None;
        }
        let mut command = Command::new("/usr/bin/pkttyagent");
        command.args(["--process", &std::process::id().to_string()]);
        // It talks on /dev/tty, and closes this descriptor once polkit knows of it.
        command.args(["--notify-fd", "1"]).stdout(Stdio::piped());
        let mut agent = Self(command.spawn().ok()?);
        agent.0.stdout.take()?.read_to_end(&mut Vec::new()).ok()?;
        Some(agent)
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        // Not SIGKILL, which would leave the terminal without its echo.
        let _ = kill(Pid::from_raw(self.0.id().cast_signed()), Signal::SIGTERM);
        let _ = self.0.wait();
    }
}
