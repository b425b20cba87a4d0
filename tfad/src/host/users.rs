//! Looks up users and groups, behind a trait that tests replace. A look-up that cannot be answered
//! is an error, and never a "no".

use std::collections::BTreeMap;
use std::ffi::CString;

use nix::unistd::{self, Gid, Uid};

#[derive(Clone, Debug, PartialEq)]
pub struct User {
    /// As NSS spells it, which may differ from what was typed.
    pub name: String,
    pub uid: u32,
    pub gid: u32,
    /// For each group that was already looked up, whether the user is in it.
    pub memberships: BTreeMap<String, bool>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "NSS failed to look up {0}: {1}\nSee that sssd, or whatever serves the directory, is running."
    )]
    Failed(String, nix::Error),
    /// The group does not exist. A typo and a directory outage both look like this.
    #[error("NSS knows no group {0:?}\nCheck its name, and that its directory is in reach.")]
    NoGroup(String),
}

pub trait Users: Send + Sync {
    fn by_name(&self, name: &str) -> Result<Option<User>, Error>;
    fn by_uid(&self, uid: u32) -> Result<Option<User>, Error>;
    /// Whether `user` is in `group`. `user` is `None` for a virtual account, which is in no group.
    fn is_member(&self, user: Option<&User>, group: &str) -> Result<bool, Error>;
}

pub struct Nss;

impl Users for Nss {
    fn by_name(&self, name: &str) -> Result<Option<User>, Error> {
        if name.is_empty() {
            return Ok(None);
        }
        found(unistd::User::from_name(name))
            .map_err(|cause| Error::Failed(format!("user {name:?}"), cause))
    }

    fn by_uid(&self, uid: u32) -> Result<Option<User>, Error> {
        found(unistd::User::from_uid(Uid::from_raw(uid)))
            .map_err(|cause| Error::Failed(format!("uid {uid}"), cause))
    }

    fn is_member(&self, user: Option<&User>, name: &str) -> Result<bool, Error> {
        if let Some(&is_member) = user.and_then(|user| user.memberships.get(name)) {
            return Ok(is_member);
        }
        let failed = |cause| Error::Failed(format!("group {name:?}"), cause);
        let group = unistd::Group::from_name(name).map_err(failed)?;
        let group = group.ok_or_else(|| Error::NoGroup(name.into()))?;
        let Some(user) = user else {
            return Ok(false);
        };
        if group.gid.as_raw() == user.gid || group.mem.contains(&user.name) {
            return Ok(true);
        }
        // Directories often leave out a group's members, and answer only this question.
        let c_name = CString::new(user.name.as_str()).map_err(|_| failed(nix::Error::EINVAL))?;
        let groups = unistd::getgrouplist(&c_name, Gid::from_raw(user.gid)).map_err(failed)?;
        Ok(groups.contains(&group.gid))
    }
}

fn found(user: nix::Result<Option<unistd::User>>) -> nix::Result<Option<User>> {
    match user {
        // Some sources say "no such user" in this way. Such a user is refused either way.
        Err(nix::Error::ENOENT) => Ok(None),
        user => Ok(user?.map(User::from)),
    }
}

impl From<unistd::User> for User {
    fn from(user: unistd::User) -> Self {
        Self {
            name: user.name,
            uid: user.uid.as_raw(),
            gid: user.gid.as_raw(),
            memberships: BTreeMap::new(),
        }
    }
}
