//! The one-time lockout override: files that root places, and that a login claims by renaming.
//!
//! Nothing here needs the configuration, the key or the store.

mod owners;

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use nix::libc::{O_NOFOLLOW, O_NONBLOCK};
use nix::unistd::geteuid;
use tfad_api::override_file::{self, Terms};
use tfad_api::paths::{CLAIM_PREFIX, OVERRIDE_PREFIX};

use self::owners::Owners;
use crate::host::users::User;
use crate::random;

pub struct Overrides {
    directories: Vec<PathBuf>,
    owners: Owners,
}

/// An override that one login holds. It is spent unless it is put back.
pub struct Claim {
    original: PathBuf,
    renamed: PathBuf,
}

/// The override files of one account.
#[derive(Default)]
pub struct Standing {
    valid: Vec<PathBuf>,
    /// Files that do not count, and why.
    pub ignored: Vec<String>,
}

/// An override or a claim, as found in a directory.
struct Listed {
    path: PathBuf,
    user: String,
    is_claim: bool,
}

impl Overrides {
    pub fn new(directories: Vec<PathBuf>, state_dir: &Path) -> Self {
        let owners = Owners::read(state_dir);
        Self { directories, owners }
    }

    pub fn standing(&self, user: &User, now: Timestamp) -> Standing {
        let mut standing = Standing::default();
        for directory in self.directories.iter().filter(|_| !user.name.contains('/')) {
            let path = directory.join(format!("{OVERRIDE_PREFIX}{}", user.name));
            match self.examine(&path, user, now) {
                Ok(()) => standing.valid.push(path),
                Err(cause) if cause.kind() == ErrorKind::NotFound => {}
                Err(cause) => standing.ignored.push(format!("{}: {cause}", path.display())),
            }
        }
        standing
    }

    /// Takes the user's override. Of several logins that race, the rename succeeds for one.
    pub fn claim(&self, user: &User, now: Timestamp) -> io::Result<Claim> {
        let random = random::token().map_err(io::Error::other)?;
        let name = format!("{CLAIM_PREFIX}{}_{}", &random[..12], user.name);
        let mut failure = io::Error::from(ErrorKind::NotFound);
        for original in self.standing(user, now).valid {
            let renamed = original.with_file_name(&name);
            let claim = Claim { original, renamed };
            if let Err(cause) = fs::rename(&claim.original, &claim.renamed) {
                failure = cause;
                continue;
            }
            // What was renamed may not be what was examined. And without the sync, a power cut
            // would bring the file back.
            let examined = self.examine(&claim.renamed, user, now);
            match examined.and_then(|()| claim.sync()) {
                Ok(()) => return Ok(claim),
                Err(cause) => failure = claim.put_back().err().unwrap_or(cause),
            }
        }
        Err(failure)
    }

    /// Removes the user's override, and the claims that could be put back. Tells whether there
    /// was any.
    pub fn revoke(&self, user: &str) -> io::Result<bool> {
        let mut revoked = false;
        // Twice, because a login may rename one into the other between listing and removing.
        for _ in 0..2 {
            for file in self.list().iter().filter(|file| file.user == user) {
                match fs::remove_file(&file.path).and_then(|()| sync_directory_of(&file.path)) {
                    Ok(()) => revoked = true,
                    Err(cause) if cause.kind() == ErrorKind::NotFound => {}
                    Err(cause) => return Err(cause),
                }
            }
        }
        Ok(revoked)
    }

    /// Removes the claims that the last run of the daemon left. Their logins may have passed.
    pub fn use_up_old_claims(&self) {
        for claim in self.list().iter().filter(|file| file.is_claim) {
            let _ = fs::remove_file(&claim.path);
        }
    }

    fn list(&self) -> Vec<Listed> {
        let listings = self.directories.iter().flat_map(fs::read_dir);
        let listed = |path: PathBuf| {
            let name = path.file_name()?.to_str()?;
            let claimant = || Some(name.strip_prefix(CLAIM_PREFIX)?.split_once('_')?.1);
            let user = name.strip_prefix(OVERRIDE_PREFIX).or_else(claimant)?.into();
            let is_claim = name.starts_with(CLAIM_PREFIX);
            Some(Listed { path, user, is_claim })
        };
        let entries = listings.flatten().flatten();
        entries.filter_map(|entry| listed(entry.path())).collect()
    }

    /// Fails with the reason why the file does not count for this user.
    fn examine(&self, path: &Path, user: &User, now: Timestamp) -> io::Result<()> {
        let refuse = |cause: &str| Err(io::Error::other(cause));
        let file = path.symlink_metadata()?;
        if !file.is_file() || file.nlink() != 1 {
            return refuse("it is a link, or not a regular file");
        }
        if file.uid() != 0 {
            return refuse("root does not own it");
        }
        // Whoever can write to the directory can move some empty file of root's into it.
        let directory = path.with_file_name(".").metadata()?;
        if ![0, geteuid().as_raw()].contains(&directory.uid()) || directory.mode() & 0o022 != 0 {
            return refuse("others than root and tfad can write to its directory");
        }
        let Some(terms) = read_terms(path, &file)? else {
            return refuse("it is neither empty nor written by `tfactl override`");
        };
        if terms.expires.is_some_and(|time| time <= now.as_second()) {
            return refuse("it has expired");
        }
        match terms.uid.unwrap_or_else(|| self.owners.of(&file, user)) {
            uid if uid == user.uid => Ok(()),
            uid => refuse(&format!("it was placed while uid {uid} had that name")),
        }
    }
}

impl Standing {
    pub fn is_offered(&self) -> bool {
        !self.valid.is_empty()
    }
}

impl Claim {
    /// Fails if the override was revoked meanwhile.
    pub fn use_up(self) -> io::Result<()> {
        fs::remove_file(&self.renamed)
    }

    /// Makes the override count again, unless root has placed another since.
    pub fn put_back(self) -> io::Result<()> {
        match self.original.symlink_metadata() {
            Ok(_) => fs::remove_file(&self.renamed),
            Err(_) => fs::rename(&self.renamed, &self.original).and_then(|()| self.sync()),
        }
    }

    fn sync(&self) -> io::Result<()> {
        sync_directory_of(&self.renamed)
    }
}

fn sync_directory_of(file: &Path) -> io::Result<()> {
    File::open(file.with_file_name("."))?.sync_all()
}

fn read_terms(path: &Path, file: &Metadata) -> io::Result<Option<Terms>> {
    let mut text = String::new();
    // `touch` under umask 077 leaves a file that the daemon cannot open, and need not.
    if file.len() > 0 {
        let mut options = OpenOptions::new();
        let opened = options.read(true).custom_flags(O_NOFOLLOW | O_NONBLOCK).open(path)?;
        let one_too_many = override_file::LONGEST as u64 + 1;
        opened.take(one_too_many).read_to_string(&mut text)?;
    }
    Ok(Terms::parse(&text))
}
