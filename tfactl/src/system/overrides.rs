//! A directory of override files.
//!
//! Root works here in a directory that belongs to the daemon's user. So it is opened once, without
//! following a link, and every name is then used relative to that descriptor.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{OFlag, open, openat, renameat};
use nix::sys::stat::Mode;
use nix::unistd::{UnlinkatFlags, fsync, mkdir, unlinkat};
use tfad_api::override_file::Terms;
use tfad_api::paths::{CLAIM_PREFIX, OVERRIDE_DIR, OVERRIDE_PREFIX};

const DIRECTORY: OFlag = OFlag::O_DIRECTORY.union(OFlag::O_NOFOLLOW).union(OFlag::O_CLOEXEC);
const NEW_FILE: OFlag =
    OFlag::O_WRONLY.union(OFlag::O_CLOEXEC).union(OFlag::O_CREAT).union(OFlag::O_EXCL);

pub struct Overrides {
    dir: OwnedFd,
    /// The directory's path. It is used only to list names, which does no harm if it leads
    /// elsewhere by then.
    path: PathBuf,
}

pub fn file_name(user: &str) -> String {
    format!("{OVERRIDE_PREFIX}{user}")
}

impl Overrides {
    /// Opens the directory of overrides in `parent`, which is the state directory or the run
    /// directory.
    pub fn open(parent: &Path) -> io::Result<Self> {
        let path = parent.join(OVERRIDE_DIR);
        match open(&path, DIRECTORY, Mode::empty()) {
            Err(Errno::ELOOP | Errno::ENOTDIR) => Err(io::Error::other(format!(
                "{OVERRIDE_DIR} is a link or a file, and not a directory"
            ))),
            opened => Ok(Self { dir: opened?, path }),
        }
    }

    /// Opens the directory, and creates it if needed. A new one gets the owner of `parent`, since
    /// the daemon must rename files in it.
    pub fn open_or_create(parent: &Path) -> io::Result<Self> {
        match Self::open(parent) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
            opened => return opened,
        }
        mkdir(&parent.join(OVERRIDE_DIR), Mode::S_IRWXU)?;
        let (created, owner) = (Self::open(parent)?, parent.metadata()?);
        fchown(&created.dir, Some(owner.uid()), Some(owner.gid()))?;
        Ok(created)
    }

    /// Writes the user's override file. It appears in one step, since an empty file would never
    /// expire.
    pub fn place(&self, user: &str, terms: Terms) -> io::Result<()> {
        let draft = format!(".draft_{}", std::process::id());
        let draft = draft.as_str();
        self.remove(draft)?;
        let mut file = File::from(openat(&self.dir, draft, NEW_FILE, Mode::S_IRUSR)?);
        let placed = write!(file, "{terms}")
            .and_then(|()| file.set_permissions(Permissions::from_mode(0o644)))
            .and_then(|()| file.sync_all())
            .and_then(|()| Ok(renameat(&self.dir, draft, &self.dir, file_name(user).as_str())?));
        if placed.is_err() {
            let _ = self.remove(draft);
        }
        placed.and_then(|()| Ok(fsync(&self.dir)?))
    }

    /// Removes the user's file, and the claims that could be put back. Tells whether there was any.
    pub fn revoke(&self, user: &str) -> io::Result<bool> {
        let mut revoked = false;
        // Twice, because a login may rename one into the other between listing and removing.
        for _ in 0..2 {
            for name in self.names()?.iter().filter(|name| is_for(name, user)) {
                revoked |= self.remove(name)?;
            }
        }
        if revoked {
            fsync(&self.dir)?;
        }
        Ok(revoked)
    }

    fn names(&self) -> io::Result<Vec<String>> {
        let entries = fs::read_dir(&self.path)?;
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect()
    }

    fn remove(&self, name: &str) -> io::Result<bool> {
        match unlinkat(&self.dir, name, UnlinkatFlags::NoRemoveDir) {
            Ok(()) => Ok(true),
            Err(Errno::ENOENT) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }
}

fn is_for(name: &str, user: &str) -> bool {
    let claimant = || Some(name.strip_prefix(CLAIM_PREFIX)?.split_once('_')?.1);
    name.strip_prefix(OVERRIDE_PREFIX).or_else(claimant) == Some(user)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_link_in_place_of_the_directory_is_refused() {
        let (state, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        symlink(elsewhere.path(), state.path().join("backup")).unwrap();
        let error = Overrides::open_or_create(state.path()).err().unwrap();
        assert!(error.to_string().contains("link"), "{error}");
    }

    #[test]
    fn links_in_the_directory_are_replaced_and_never_written_through() {
        let state = tempfile::tempdir().unwrap();
        let overrides = Overrides::open_or_create(state.path()).unwrap();
        let (victim, backup) = (state.path().join("victim"), state.path().join("backup"));
        fs::write(&victim, "kept").unwrap();
        symlink(&victim, backup.join("skip_tfa_for_alice")).unwrap();
        symlink(&victim, backup.join(format!(".draft_{}", std::process::id()))).unwrap();

        overrides.place("alice", Terms { expires: Some(7), uid: Some(1000) }).unwrap();

        assert_eq!(fs::read_to_string(victim).unwrap(), "kept");
        let placed = fs::read_to_string(backup.join("skip_tfa_for_alice"));
        assert_eq!(placed.unwrap(), "expires=7\nuid=1000\n");
        assert_eq!(fs::read_dir(backup).unwrap().count(), 1);
    }

    #[test]
    fn revoking_takes_the_users_claims_and_nothing_of_a_similar_name() {
        let state = tempfile::tempdir().unwrap();
        let overrides = Overrides::open_or_create(state.path()).unwrap();
        let kept = ["claimed_2f_mary_ann", "skip_tfa_for_anna"];
        for name in kept.iter().chain(&["claimed_1f_ann", "skip_tfa_for_ann"]) {
            fs::write(state.path().join("backup").join(name), "").unwrap();
        }
        assert!(overrides.revoke("ann").unwrap());
        assert!(!overrides.revoke("ann").unwrap());
        let mut left = overrides.names().unwrap();
        left.sort();
        assert_eq!(left, kept);
    }
}
