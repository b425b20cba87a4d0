//! Replacing files, so that a login sees either the old one or the new one.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use similar::TextDiff;

use crate::error::{Error, Result};
use crate::system::sshd::{dropin, reload};
use crate::ui::output::{Output, escape_lines};

/// One file's content before and after an edit. `None` means that the file does not exist.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Patch {
    pub path: PathBuf,
    pub before: Option<Vec<u8>>,
    pub after: Option<Vec<u8>>,
}

impl Patch {
    /// Returns the patch that gives `path` the content `after`, or `None` if it has that already.
    pub fn to(path: &Path, after: Option<Vec<u8>>) -> Result<Option<Self>> {
        let (before, path) = (read(path)?, path.into());
        Ok((before != after).then_some(Self { path, before, after }))
    }

    pub fn is_for_sshd(&self) -> bool {
        [dropin::PATH, dropin::MAIN].map(Path::new).contains(&self.path.as_path())
    }

    /// Returns the patch as a unified diff that is safe to show on a terminal.
    pub fn diff(&self) -> String {
        let path = self.path.to_string_lossy();
        let [(old_name, old), (new_name, new)] =
            [&self.before, &self.after].map(|text| match text {
                Some(text) => (&*path, String::from_utf8_lossy(text).replace('\t', " ")),
                None => ("/dev/null", String::new()),
            });
        let diff = TextDiff::from_lines(&old, &new);
        let diff = diff.unified_diff().context_radius(2).header(old_name, new_name).to_string();
        escape_lines(&diff)
    }

    /// Writes the file, and reloads sshd if the file is sshd's.
    fn apply(&self) -> Result<()> {
        if read(&self.path)? != self.before {
            let cause = format!("{} was changed by someone else just now", self.path.display());
            return Err(Error::failure(cause).hint("Run the command again."));
        }
        self.put(self.after.as_deref())
    }

    pub fn put(&self, text: Option<&[u8]>) -> Result<()> {
        write(&self.path, text)?;
        if self.is_for_sshd() {
            reload::reload()?;
        }
        Ok(())
    }
}

/// Applies all of the patches in their order, or none.
pub fn apply(patches: &[Patch]) -> Result<()> {
    for (index, patch) in patches.iter().enumerate() {
        let Err(error) = patch.apply() else { continue };
        for made in patches[..=index].iter().rev() {
            if read(&made.path)? == made.after {
                made.put(made.before.as_deref())?;
            }
        }
        return Err(error);
    }
    Ok(())
}

/// Whether one of `patches` needs sshd to be reloaded, and only the admin can do that.
pub fn need_reload_by_hand<'a>(patches: impl IntoIterator<Item = &'a Patch>) -> bool {
    patches.into_iter().any(Patch::is_for_sshd) && reload::is_out_of_reach()
}

pub fn remind_to_reload<'a>(out: Output, patches: impl IntoIterator<Item = &'a Patch>) {
    if need_reload_by_hand(patches) {
        out.warn(format!("{}\n{}", reload::NOT_FOUND, reload::BY_HAND));
    }
}

pub fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Ok(text) => Ok(Some(text)),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(cause) => Err(Error::file("read", path, cause)),
    }
}

/// Replaces or removes the file, and returns once that is on disk. It keeps its owner and mode.
pub fn write(path: &Path, text: Option<&[u8]>) -> Result<()> {
    let directory = path.parent().unwrap_or(path);
    let done = match text {
        Some(text) => replace(path, directory, text),
        None if path.symlink_metadata().is_err() => return Ok(()),
        None => fs::remove_file(path),
    };
    let synced = done.and_then(|()| File::open(directory)?.sync_all());
    synced.map_err(|cause| Error::file("write", path, cause))
}

fn replace(path: &Path, directory: &Path, text: &[u8]) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o755).create(directory)?;
    let mut file = tempfile::Builder::new().prefix(".tfactl").tempfile_in(directory)?;
    file.write_all(text)?;
    let old = fs::metadata(path).ok();
    if let Some(old) = &old {
        fchown(&file, Some(old.uid()), Some(old.gid()))?;
    }
    let mode = old.map_or(Permissions::from_mode(0o644), |old| old.permissions());
    file.as_file().set_permissions(mode)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}

pub fn to_json(patches: &[Patch]) -> serde_json::Value {
    let entry =
        |it: &Patch| serde_json::json!({ "file": it.path.to_string_lossy(), "diff": it.diff() });
    patches.iter().map(entry).collect()
}
