//! The device node of one key. libfido2 reads and writes through this, so that the node can be opened
//! ahead of it, every wait has a deadline, and a failure has a cause.

use std::cell::Cell;
use std::fs::{File, OpenOptions, TryLockError};
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tfad_api::key::Trouble;

use crate::parent::Parent;

/// How long another program may keep the key locked. libfido2 takes the same lock.
const LOCK_WAIT: Duration = Duration::from_secs(1);

pub struct Port<'a> {
    file: File,
    parent: &'a Parent,
    deadline: Cell<Instant>,
    /// Why a read or a write has failed since the deadline was set.
    trouble: Cell<Option<Trouble>>,
}

impl<'a> Port<'a> {
    pub fn open(path: &Path, parent: &'a Parent) -> Result<Self, Trouble> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY);
        let file = options.open(path).map_err(|cause| match cause.kind() {
            ErrorKind::NotFound => Trouble::Absent,
            _ => Trouble::Inaccessible,
        })?;
        if !file.metadata().is_ok_and(|it| it.file_type().is_char_device()) {
            return Err(Trouble::Inaccessible);
        }
        Ok(Self { file, parent, deadline: Instant::now().into(), trouble: None.into() })
    }

    pub fn lock(&self) -> Result<(), Trouble> {
        let deadline = Instant::now() + LOCK_WAIT;
        while let Err(TryLockError::WouldBlock) = self.file.try_lock() {
            if Instant::now() > deadline {
                return Err(Trouble::Busy);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        // The kernel has queued the replies to the last holder for this descriptor too.
        while Instant::now() < deadline && matches!((&self.file).read(&mut [0; 64]), Ok(1..)) {}
        Ok(())
    }

    /// Gives the exchanges that follow this much time together.
    pub fn allow(&self, time: Duration) {
        self.deadline.set(Instant::now() + time);
        self.trouble.set(None);
    }

    pub fn take_trouble(&self) -> Option<Trouble> {
        self.trouble.take()
    }

    /// Reads one report. Returns whether it could.
    pub fn read(&self, mut report: &mut [u8]) -> bool {
        while !report.is_empty() {
            if let Err(trouble) = self.wait() {
                return self.fail(trouble);
            }
            match (&self.file).read(report) {
                Ok(length @ 1..) => report = &mut report[length..],
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => {}
                _ => return self.fail(Trouble::Unplugged),
            }
        }
        true
    }

    /// Writes one report. Returns whether it could.
    pub fn write(&self, report: &[u8]) -> bool {
        match (&self.file).write_all(report) {
            Ok(()) => true,
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => self.fail(Trouble::Silent),
            Err(_) => self.fail(Trouble::Unplugged),
        }
    }

    fn wait(&self) -> Result<(), Trouble> {
        // A key that sends without end is always readable, so the time is checked first.
        let left = self.deadline.get().checked_duration_since(Instant::now());
        let timeout =
            left.and_then(|left| PollTimeout::try_from(left).ok()).ok_or(Trouble::Silent)?;
        let [parent, signals] = self.parent.alarms();
        let mut ready =
            [self.file.as_fd(), parent, signals].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match poll(&mut ready, timeout) {
            Ok(_) if ready[1..].iter().any(|it| it.any() == Some(true)) => {
                Err(Trouble::Interrupted)
            }
            Ok(1..) | Err(Errno::EINTR) => Ok(()),
            _ => Err(Trouble::Silent),
        }
    }

    fn fail(&self, trouble: Trouble) -> bool {
        self.trouble.set(Some(trouble));
        false
    }
}
