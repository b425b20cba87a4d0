//! Which uid an override that was made with `touch` is for.
//!
//! Such a file holds only a name, and a name can pass to someone else. So the daemon watches the
//! directories, and notes who has the name when it first sees a file.

use std::collections::BTreeMap;
use std::fs::{self, Metadata};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use tfad_api::paths;

use super::Overrides;
use crate::host::users::{User, Users};
use crate::locks::lock;

/// How often to look without being told, in case a directory was replaced or inotify is used up.
const LOOK_EVERY_MILLIS: u16 = 5000;

/// For each file, the uid that had its name. `None`: NSS did not know the name, and the first user
/// to log in under it becomes the owner.
type Notes = BTreeMap<String, Option<u32>>;

pub struct Owners {
    path: PathBuf,
    notes: Mutex<Notes>,
}

impl Owners {
    pub fn read(state_dir: &Path) -> Self {
        let path = state_dir.join(paths::OVERRIDE_OWNERS_FILE);
        let notes = serde_json::from_slice(&fs::read(&path).unwrap_or_default());
        let notes = Mutex::new(notes.unwrap_or_default());
        Self { path, notes }
    }

    /// The uid that `file` is for. `user` has its name now.
    pub fn of(&self, file: &Metadata, user: &User) -> u32 {
        let mut notes = lock(&self.notes);
        let note = notes.entry(key(file, &user.name)).or_default();
        *note.get_or_insert(user.uid)
    }

    /// Saves the notes. A failure is not fatal, because the override must work on a read-only disk:
    /// the notes then last until a restart.
    fn write(&self, notes: &Notes) -> std::io::Result<()> {
        if notes.is_empty() {
            return fs::remove_file(&self.path);
        }
        let draft = self.path.with_extension("new");
        fs::write(&draft, serde_json::to_vec(notes)?)?;
        fs::rename(draft, &self.path)
    }
}

impl Overrides {
    /// Notes the owner of each file as it appears. Never returns.
    pub fn watch(&self, users: &dyn Users) {
        let inotify = Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK);
        let changes = AddWatchFlags::IN_CREATE
            | AddWatchFlags::IN_ATTRIB
            | AddWatchFlags::IN_MOVED_TO
            | AddWatchFlags::IN_DELETE;
        let mut written = lock(&self.owners.notes).clone();
        loop {
            for directory in &self.directories {
                let _ = inotify.as_ref().map(|it| it.add_watch(directory, changes));
            }
            let notes = self.note_owners(users);
            if notes != written && self.owners.write(&notes).is_ok() {
                written = notes;
            }
            let Ok(inotify) = &inotify else {
                std::thread::sleep(Duration::from_millis(LOOK_EVERY_MILLIS.into()));
                continue;
            };
            let readable = PollFd::new(inotify.as_fd(), PollFlags::POLLIN);
            let _ = poll(&mut [readable], LOOK_EVERY_MILLIS);
            let _ = inotify.read_events();
        }
    }

    /// Adds a note for each new file, and drops the notes of files that are gone.
    fn note_owners(&self, users: &dyn Users) -> Notes {
        let keyed = || {
            let files = self.list().into_iter();
            files.filter_map(|it| Some((key(&it.path.symlink_metadata().ok()?, &it.user), it.user)))
        };
        // Twice, because a listing can miss a file that a login is renaming.
        let files: BTreeMap<String, String> = keyed().chain(keyed()).collect();
        for (key, name) in &files {
            // No lock is held while NSS thinks.
            if !lock(&self.owners.notes).contains_key(key) {
                let uid = users.by_name(name).ok().flatten().map(|user| user.uid);
                lock(&self.owners.notes).entry(key.clone()).or_insert(uid);
            }
        }
        let mut notes = lock(&self.owners.notes);
        notes.retain(|key, _| files.contains_key(key));
        notes.clone()
    }
}

/// Identifies an override file. The key stays the same when a login renames the file, and changes
/// when root touches it again.
fn key(file: &Metadata, user: &str) -> String {
    let (inode, seconds, nanos) = (file.ino(), file.mtime(), file.mtime_nsec());
    format!("{inode} {seconds}.{nanos:09} {user}")
}
