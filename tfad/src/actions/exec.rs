//! The `exec` action.

use std::fs::File;
use std::io::{self, PipeReader, Read, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Instant;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use tfad_config::{Exec, Text};
use zeroize::Zeroizing;

use super::Values;
use super::{Error, Output};

const LARGEST_OUTPUT: usize = 64 << 10;
const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

pub fn run(exec: &Exec, values: &Values<'_>) -> Result<Output, Error> {
    let deadline = Instant::now() + exec.timeout;
    let (program, texts) =
        exec.command.split_first().ok_or_else(|| Error("`command` is empty".into()))?;
    let program = program.prefix();
    let cannot = |cause: io::Error| match cause.kind() {
        io::ErrorKind::TimedOut => Error::late(program, exec.timeout),
        io::ErrorKind::FileTooLarge => Error(format!("{program} printed more than 64 KiB")),
        _ => Error(format!("cannot run {program}: {cause}")),
    };

    let (stdout, its_stdout) = io::pipe().map_err(cannot)?;
    let mut child = Command::new(program)
        .args(arguments(texts, values)?)
        .env_clear()
        .envs([("PATH", PATH), ("LANG", "C.UTF-8")])
        .current_dir("/")
        .process_group(0)
        .stdin(request(values).map_err(cannot)?)
        .stdout(its_stdout)
        .stderr(Stdio::null())
        .spawn()
        .map_err(cannot)?;
    let printed = read_until_exit(&child, stdout, deadline);

    // The program is not reaped yet, so its number still names this group and no other.
    let _ = killpg(pid(&child), Signal::SIGKILL);
    let printed = match printed {
        Ok(printed) => printed,
        Err(cause) => {
            abandon(child);
            return Err(cannot(cause));
        }
    };
    match child.wait().map_err(cannot)? {
        status if status.success() => parse(&printed).ok_or_else(|| {
            Error(format!(
                "{program} must print nothing, or one JSON object with only `storage` (strings), \
                 `message` (a string) and `verified` (true or false)"
            ))
        }),
        status => Err(Error(format!("{program} ended with {status}"))),
    }
}

fn arguments(texts: &[Text], values: &Values<'_>) -> Result<Vec<String>, Error> {
    let mut arguments: Vec<String> = Vec::new();
    for text in texts {
        let argument = values.expand(text)?;
        let becomes_option = argument.starts_with('-') && text.prefix().is_empty();
        if becomes_option && !arguments.iter().any(|earlier| earlier == "--") {
            return Err(Error(
                "a value in `command` would pass for an option; put \"--\" before it".into(),
            ));
        }
        arguments.push(argument);
    }
    Ok(arguments)
}

/// Makes the program's standard input. It is a file in memory rather than a pipe, so that a program
/// that never reads cannot block us.
fn request(values: &Values<'_>) -> io::Result<File> {
    let mut file = File::from(memfd_create("tfad-request", MFdFlags::MFD_CLOEXEC)?);
    let mut line = Zeroizing::new(serde_json::to_vec(values)?);
    line.push(b'\n');
    file.write_all(&line)?;
    file.rewind()?;
    Ok(file)
}

/// Reads the program's output until the program exits. It does not wait for the end of the output,
/// which a child of the program may hold open.
fn read_until_exit(
    child: &Child,
    mut stdout: PipeReader,
    deadline: Instant,
) -> io::Result<Zeroizing<Vec<u8>>> {
    let exit = closed_at_exit(pid(child))?;
    let mut printed = Zeroizing::new(vec![0; LARGEST_OUTPUT + 1]);
    let mut length = 0;
    while first_ready(&[&stdout, &exit], deadline)? == 0 {
        match stdout.read(&mut printed[length..])? {
            0 => break,
            count => length += count,
        }
        if length > LARGEST_OUTPUT {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
    }
    first_ready(&[&exit], deadline)?;
    printed.truncate(length);
    Ok(printed)
}

/// A pipe that closes when the process has ended. It leaves the process unreaped.
fn closed_at_exit(pid: Pid) -> io::Result<PipeReader> {
    let (reader, writer) = io::pipe()?;
    thread::Builder::new().name("exec".into()).spawn(move || {
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT;
        while waitid(Id::Pid(pid), flags) == Err(Errno::EINTR) {}
        drop(writer);
    })?;
    Ok(reader)
}

/// The index of the first pipe that has data or is closed.
fn first_ready(pipes: &[&PipeReader], deadline: Instant) -> io::Result<usize> {
    let mut polled: Vec<_> =
        pipes.iter().map(|pipe| PollFd::new(pipe.as_fd(), PollFlags::POLLIN)).collect();
    while let Some(left) = deadline.checked_duration_since(Instant::now()) {
        let left = PollTimeout::try_from(left.as_millis() + 1).unwrap_or(PollTimeout::MAX);
        // The kernel looks at the pipes in turn, so the first may fill just after its turn. The
        // second look sees all that was written before a later pipe became ready.
        match poll(&mut polled, left).and_then(|_| poll(&mut polled, PollTimeout::ZERO)) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(cause) => return Err(cause.into()),
        }
        if let Some(index) = polled.iter().position(|pipe| pipe.any() != Some(false)) {
            return Ok(index);
        }
    }
    Err(io::ErrorKind::TimedOut.into())
}

/// Gives up on a program without waiting for it, because a process that is stuck in the kernel
/// outlasts even SIGKILL.
fn abandon(mut child: Child) {
    // It may have left its group.
    let _ = child.kill();
    let _ = thread::Builder::new().spawn(move || child.wait());
}

fn pid(child: &Child) -> Pid {
    Pid::from_raw(child.id().cast_signed())
}

fn parse(printed: &[u8]) -> Option<Output> {
    match printed.trim_ascii() {
        [] => Some(Output::default()),
        // serde would also take a list for the fields in order.
        object @ [b'{', ..] => serde_json::from_slice(object).ok(),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_well_formed_object_verifies() {
        assert!(parse(b" {\"verified\": true}\n").unwrap().verified);
        assert!(!parse(b"\n").unwrap().verified);
        for junk in [
            "true",
            "[{}, null, true]",
            r#"{"verified": "true"}"#,
            r#"{"verified": 1}"#,
            r#"{"verified": true, "verfied": false}"#,
            r#"{"verified": false, "verified": true}"#,
            r#"{"verified": true} {"verified": false}"#,
            r#"{"verified": true, "storage": {"n": 1}}"#,
        ] {
            assert!(parse(junk.as_bytes()).is_none(), "{junk}");
        }
    }
}
