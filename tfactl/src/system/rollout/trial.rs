//! A change that undoes itself unless it proves good.
//!
//! A second process, the watcher, keeps the time and looks out for logins. It is started before
//! anything changes and belongs to no terminal, so a dropped connection does not touch it.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::Signal;
use nix::sys::signalfd::{SfdFlags, SignalFd};
use tfad_api::client::Endpoints;

use super::Lock;
use super::journal::{Journal, Outcome};
use super::patch::{self, Patch};
use super::plan::Plan;
use super::witness::{self, Witness};
use crate::error::{Error, Result};
use crate::system::systemd;
use crate::ui::{terminal, time};

const PULSE_MILLISECONDS: u16 = 200;
/// How long after its end a trial is left to the watcher, before the admin's process steps in.
const GRACE: Duration = Duration::from_secs(5);

/// Applies the patches of `plan` for `length`, and returns when the trial began.
pub fn start(lock: &Lock, plan: &Plan, length: Duration, daemon: &Endpoints) -> Result<Timestamp> {
    let journal = Journal {
        started: Timestamp::now(),
        seconds: length.as_secs(),
        services: plan.services.clone(),
        patches: with_session_rules(plan)?,
    };
    let program = std::env::current_exe().map_err(Error::failure)?;
    let mut command: Vec<OsString> = vec![program.clone().into(), "protect".into()];
    command.extend(["--watch".into(), journal.started.to_string().into()]);
    for (flag, path) in [("--socket", &daemon.socket), ("--bus", &daemon.bus)] {
        if let Some(path) = path {
            command
                .extend([flag.into(), std::path::absolute(path).map_err(Error::failure)?.into()]);
        }
    }
    let begun = journal
        .open(lock, &program)
        .and_then(|()| start_watcher(&command))
        .and_then(|()| patch::apply(&journal.patches));
    if begun.is_err() {
        journal.undo(lock, "it could not begin")?;
    }
    begun.map(|()| journal.started)
}

fn with_session_rules(plan: &Plan) -> Result<Vec<Patch>> {
    let mut patches = plan.patches.clone();
    for file in plan.services.iter().map(|service| plan.tree.own_file(service)) {
        if let Ok(text) = plan.tree.read(&file) {
            patches.retain(|patch| patch.path != file);
            patches.extend(Patch::to(&file, Some(witness::with_session_rule(&text)))?);
        }
    }
    Ok(patches)
}

fn start_watcher(command: &[OsString]) -> Result<()> {
    // systemd may end all that a session started, however detached.
    if systemd::is_running() && systemd::start("Trial of tfactl protect", command).is_ok() {
        return Ok(());
    }
    let failed = |cause| Error::failure(format!("cannot start the trial's watcher: {cause}"));
    let (mut detached, writer) = io::pipe().map_err(failed)?;
    Command::new(&command[0])
        .args(&command[1..])
        .current_dir("/")
        .stdin(Stdio::null())
        .stdout(writer)
        .stderr(Stdio::null())
        .spawn()
        .map_err(failed)?;
    detached.read_exact(&mut [0]).map_err(failed)
}

/// Runs the watcher process, until the trial has ended.
pub fn watch(started: Timestamp, daemon: Endpoints) -> Result<()> {
    // It fails under systemd, where this is a session already.
    let _ = nix::unistd::setsid();
    let mut events = Events::new(false)?;
    let mut witness = Witness::new(daemon);
    let _ = io::stdout().write_all(b"\n");
    // The trial's time runs from when the changes are made, which is done under the lock.
    drop(Lock::take()?);
    let open = || Ok::<_, Error>(Journal::load()?.filter(|journal| journal.started == started));
    let Some(journal) = open()? else {
        return Ok(());
    };
    let deadline = Instant::now() + Duration::from_secs(journal.seconds);
    let (mut unproven, mut proofs) = (journal.services, Vec::new());

    while open()?.is_some() {
        let stopped =
            matches!(events.next(), Some(Event::Signal(signal)) if signal != Signal::SIGHUP);
        // A daemon that is out of reach proves nothing, and the time runs on.
        for (service, user) in witness.logins().unwrap_or_default() {
            if unproven.contains(&service) {
                unproven.retain(|name| *name != service);
                proofs.push(format!("{user} logged in to {service} with a code"));
            }
        }
        if unproven.is_empty() {
            return end(started, true, &proofs.join(", and "));
        } else if stopped {
            return end(started, false, "its watcher was stopped");
        } else if Instant::now() >= deadline {
            let (services, span) = (unproven.join(" or "), time::span(journal.seconds));
            return end(
                started,
                false,
                &format!("nobody logged in to {services} with a code in {span}"),
            );
        }
    }
    Ok(())
}

/// Waits in the admin's terminal for the trial to end, and ends it if the admin says so.
pub fn attend(started: Timestamp, length: Duration) -> Result<Outcome> {
    let deadline = Instant::now() + length + GRACE;
    let mut events = Events::new(true)?;
    loop {
        if let Some(outcome) = Outcome::of(started) {
            return Ok(outcome);
        }
        match events.next() {
            Some(Event::Line(line)) => match line.trim().to_ascii_lowercase().as_str() {
                "y" | "yes" => end(started, true, "you confirmed it")?,
                "n" | "no" => end(started, false, "you declined it")?,
                _ => _ = io::stderr().write_all(b"Type yes or no: "),
            },
            Some(Event::Signal(Signal::SIGHUP)) => {
                return Err(Error::failure("the terminal is gone; the trial goes on without it"));
            }
            Some(Event::Signal(_)) => end(started, false, "it was interrupted")?,
            None if Instant::now() >= deadline => {
                end(started, false, "its time ran out")?;
                let gone = || Error::failure("the trial's journal is gone\nRun: tfactl doctor");
                return Outcome::of(started).ok_or_else(gone);
            }
            None => {}
        }
    }
}

/// Keeps or undoes the trial's edits. Does nothing if someone else has ended the trial.
fn end(started: Timestamp, keep: bool, why: &str) -> Result<()> {
    let lock = Lock::take()?;
    match Journal::load()?.filter(|journal| journal.started == started) {
        Some(journal) if keep => journal.keep(&lock, why),
        Some(journal) => journal.undo(&lock, why),
        None => Ok(()),
    }
}

enum Event {
    Signal(Signal),
    Line(String),
}

struct Events {
    signals: SignalFd,
    /// What has been typed of a line. `None` once there is no input to wait for.
    typed: Option<Vec<u8>>,
}

impl Events {
    fn new(with_input: bool) -> Result<Self> {
        let ending = terminal::ending_signals();
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        let signals = ending.thread_block().and_then(|()| SignalFd::with_flags(&ending, flags));
        let signals = signals.map_err(Error::failure)?;
        let typed = with_input.then(Vec::new);
        Ok(Self { signals, typed })
    }

    /// Returns the next event, waiting for one pulse at most.
    fn next(&mut self) -> Option<Event> {
        let stdin = io::stdin();
        let sources = [Some(self.signals.as_fd()), self.typed.as_ref().map(|_| stdin.as_fd())];
        let mut ready: Vec<_> =
            sources.into_iter().flatten().map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        poll(&mut ready, PULSE_MILLISECONDS).ok()?;
        let has_input = ready.get(1).and_then(PollFd::any) == Some(true);
        if let Ok(Some(signal)) = self.signals.read_signal() {
            return Signal::try_from(signal.ssi_signo.cast_signed()).ok().map(Event::Signal);
        }
        let (typed, mut byte) = (self.typed.as_mut().filter(|_| has_input)?, [0]);
        match nix::unistd::read(&stdin, &mut byte) {
            Ok(1) if byte != *b"\n" => typed.push(byte[0]),
            Ok(1) => {
                return Some(Event::Line(String::from_utf8_lossy(&std::mem::take(typed)).into()));
            }
            _ => self.typed = None,
        }
        None
    }
}
