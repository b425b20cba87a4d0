//! Reads a file at a path that a user controls, without lending that user root's rights.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{self, Path};

use nix::fcntl::OFlag;
use nix::unistd::{Uid, User, geteuid};
use zeroize::Zeroizing;

use crate::formats::text::read_up_to;
use crate::system::rights::with_rights_of;
use crate::ui::output::shell_word;

/// The most links that are followed, so that a loop of links ends.
const MOST_LINKS: usize = 8;

/// The first owner along `path` who is neither root nor the caller. They decide what it leads to.
pub fn keeper(path: &Path) -> Option<Uid> {
    keeper_within(&path::absolute(path).ok()?, MOST_LINKS)
}

fn keeper_within(path: &Path, links: usize) -> Option<Uid> {
    let steps: Vec<&Path> = path.ancestors().collect();
    steps.into_iter().rev().find_map(|step| {
        let owner = Uid::from_raw(fs::symlink_metadata(step).ok()?.uid());
        if !is_trusted(owner) {
            return Some(owner);
        }
        let target = step.parent()?.join(fs::read_link(step).ok()?);
        keeper_within(&target, links.checked_sub(1)?)
    })
}

fn is_trusted(uid: Uid) -> bool {
    uid.is_root() || uid == geteuid()
}

/// Opens `path` with the rights of `keeper`, and takes only a regular file of theirs. Without a
/// keeper it may be a pipe, as from `<(gpg -d FILE)`. The checks are on the open file, so that
/// changing a link meanwhile gains nothing.
pub fn read(
    path: &Path,
    keeper: Option<Uid>,
    largest: u64,
) -> io::Result<(Zeroizing<Vec<u8>>, Metadata)> {
    // This also opens a home on NFS, which is closed to root.
    let read = with_rights_of(keeper, || {
        let mut flags = OFlag::O_NOCTTY;
        flags.set(OFlag::O_NONBLOCK, keeper.is_some());
        let file = File::options().read(true).custom_flags(flags.bits()).open(path)?;
        let metadata = file.metadata()?;
        let owner = Uid::from_raw(metadata.uid());
        if !(metadata.is_file() || (keeper.is_none() && metadata.file_type().is_fifo())) {
            return Err(io::Error::other("it is not a regular file"));
        }
        if !keeper.map_or(is_trusted(owner), |keeper| keeper == owner) {
            let (owner, keeper) = (name(owner), name(keeper.unwrap_or_else(geteuid)));
            let cause = format!("it leads to a file that belongs to {owner}, not {keeper}");
            return Err(io::Error::other(cause));
        }
        Ok((read_up_to(file, largest)?, metadata))
    });
    read.map_err(|cause| match (cause.kind(), keeper) {
        (kind @ io::ErrorKind::PermissionDenied, Some(uid)) if geteuid().is_root() => {
            io::Error::new(kind, format!("{cause}, with the rights of {}", name(uid)))
        }
        _ => cause,
    })
}

/// Like [`read`], for a file that nobody but its owner may write to.
pub fn read_unshared(
    path: &Path,
    keeper: Option<Uid>,
    largest: u64,
) -> io::Result<Zeroizing<Vec<u8>>> {
    let (bytes, metadata) = read(path, keeper, largest)?;
    if metadata.mode() & 0o022 != 0 {
        // chmod follows links, and the user can swap one in. So root runs it with their rights.
        let user = keeper.filter(|uid| !uid.is_root()).or_else(|| self::keeper(path));
        let as_user = match user.filter(|_| geteuid().is_root()) {
            Some(uid) => format!("runuser -u {} -- ", shell_word(&name(uid))),
            None => String::new(),
        };
        return Err(io::Error::other(format!(
            "others may write to it, so it may not be its owner's; \
             check what it holds, run {as_user}chmod 600 {}, and import again",
            shell_word(&path.to_string_lossy())
        )));
    }
    Ok(bytes)
}

pub fn name(uid: Uid) -> String {
    match User::from_uid(uid) {
        Ok(Some(user)) => user.name,
        _ => format!("uid {uid}"),
    }
}
