//! Lets root see files as another user does.

use std::ffi::CString;
use std::io;

use nix::unistd::{self, Gid, Uid, User, geteuid};

/// Runs `work` with the file rights of `uid`. Without a `uid`, or for a caller who is not root, it
/// runs with the caller's rights.
pub fn with_rights_of<T>(uid: Option<Uid>, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let Some(uid) = uid.filter(|uid| !uid.is_root() && geteuid().is_root()) else {
        return work();
    };
    let (gid, groups) = match User::from_uid(uid)? {
        Some(User { name, gid, .. }) => (gid, unistd::getgrouplist(&CString::new(name)?, gid)?),
        None => (Gid::from_raw(u16::MAX.into()), Vec::new()),
    };
    let (own_gid, own_groups) = (unistd::getegid(), unistd::getgroups()?);
    let lowered = unistd::setgroups(&groups)
        .and_then(|()| unistd::setegid(gid))
        .and_then(|()| unistd::seteuid(uid));
    let result = lowered.map_err(Into::into).and_then(|()| work());
    unistd::seteuid(Uid::from_raw(0))?;
    unistd::setegid(own_gid)?;
    unistd::setgroups(&own_groups)?;
    result
}
