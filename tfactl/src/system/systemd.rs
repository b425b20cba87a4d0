//! The few things that are asked of systemd, where it runs.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::error::{Error, Result};

pub fn is_running() -> bool {
    Path::new("/run/systemd/system").is_dir()
}

pub fn is_active(unit: &str) -> bool {
    is_running() && run(Command::new("systemctl").args(["is-active", unit])).is_ok()
}

pub fn main_pid(unit: &str) -> Option<i32> {
    let answer =
        run(Command::new("systemctl").args(["show", "--property=MainPID", "--value", unit]));
    answer.ok()?.trim().parse().ok()
}

pub fn reload(unit: &str) -> Result<()> {
    run(Command::new("systemctl").args(["reload", unit])).map(drop)
}

/// Restarts `unit` if it runs.
pub fn restart(unit: &str) -> Result<()> {
    // This clears the count of starts. At the sixth in 10 s, systemd gives up on the unit's socket.
    run(Command::new("systemctl").args(["reset-failed", unit]))?;
    run(Command::new("systemctl").args(["try-restart", unit])).map(drop)
}

/// Runs `command` as a service of its own, which the end of the caller's session does not end.
pub fn start(description: &str, command: &[OsString]) -> Result<()> {
    let mut runner = Command::new("systemd-run");
    runner.args(["--quiet", "--collect", "--service-type=exec", "--description", description]);
    run(runner.arg("--").args(command)).map(drop)
}

/// What the kernel says of its clock, whichever program sets it.
pub fn clock_is_synchronised() -> Option<bool> {
    let arguments = ["show", "--property=NTPSynchronized", "--value"];
    let answer = is_running().then(|| run(Command::new("timedatectl").args(arguments)))?;
    Some(answer.ok()?.trim() == "yes")
}

fn run(command: &mut Command) -> Result<String> {
    let output = command.stdin(Stdio::null()).output();
    let program = Path::new(command.get_program());
    let output = output.map_err(|cause| Error::file("run", program, cause))?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(Error::failure(format!("{} failed: {complaint}", program.display())));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
