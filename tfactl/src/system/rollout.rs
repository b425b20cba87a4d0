//! Turning the factor on and off: what has to change, changing it, and trying it out first.

pub mod forecast;
pub mod journal;
pub mod patch;
pub mod plan;
pub mod record;
pub mod removal;
pub mod trial;
pub mod witness;

use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use nix::unistd::geteuid;

use crate::error::{Error, Kind, Result};

/// The directory for files that need not survive a reboot.
const RUN_DIR: &str = "/run/tfactl";
/// The directory of the trial's journal and of the record. It is outside the daemon's directory,
/// since whoever writes the journal chooses what root writes.
const STATE_DIR: &str = "/var/lib/tfactl";

/// The right to change PAM's and sshd's files, which one process has at a time.
pub struct Lock {
    _directory: File,
}

impl Lock {
    pub fn take() -> Result<Self> {
        require_root()?;
        let path = Path::new(RUN_DIR);
        make_private_directory(path)?;
        let directory = File::open(path).and_then(|file| file.lock().map(|()| file));
        let _directory = directory.map_err(|cause| Error::file("lock", path, cause))?;
        Ok(Self { _directory })
    }
}

pub fn require_root() -> Result<()> {
    if geteuid().is_root() {
        Ok(())
    } else {
        Err(Error::new(Kind::Denied, "only root may do this").hint("Run it with sudo."))
    }
}

fn make_private_directory(path: &Path) -> Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.map_err(|cause| Error::file("create", path, cause))
}
