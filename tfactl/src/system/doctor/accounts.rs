//! The accounts that someone might log in to.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CString;
use std::fmt::Display;
use std::fs;
use std::iter::once;
use std::path::Path;
use std::process::{Command, Stdio};

use nix::errno::Errno;
use nix::unistd::{Gid, Group, Uid, User, getgrouplist};
use tfad_api::admin::Listed;
use zeroize::Zeroizing;

use super::Finding;
use crate::context::Context;
use crate::error::{Error, Result};

/// The sources of NSS that list every account that they have.
const LISTING_SOURCES: [&str; 8] =
    ["files", "compat", "db", "systemd", "mymachines", "altfiles", "usrfiles", "extrausers"];

/// The lowest uid that is not for the system's own accounts.
const FIRST_PERSON: u32 = 1000;

pub struct ShellUser {
    pub user: User,
    pub has_password: bool,
    /// Whether the password is locked, as by `passwd -l`.
    pub is_locked: bool,
    /// The user's groups, from NSS's listing. `None` if only a look-up of this user finds them all.
    listed_groups: Option<Vec<String>>,
}

impl ShellUser {
    /// `shadow` is the user's hash from the shadow database.
    fn new(user: User, shadow: Option<&str>, listed_groups: Option<Vec<String>>) -> Self {
        let hash = user.passwd.to_str().unwrap_or_default();
        // An account of a directory has no shadow entry, and a password that is kept elsewhere.
        let has_password = match shadow {
            Some(hash) => !hash.starts_with(['!', '*']),
            None => user.uid.as_raw() >= FIRST_PERSON || !matches!(hash, "x" | "*" | "!"),
        };
        let is_locked = shadow.unwrap_or(hash).starts_with('!');
        Self { user, has_password, is_locked, listed_groups }
    }

    pub fn is_system(&self) -> bool {
        self.user.uid.as_raw() < FIRST_PERSON
    }

    /// Returns the names of the user's groups. This may cost a look-up, so call it only if needed.
    pub fn groups(&self) -> Result<Vec<String>> {
        self.listed_groups.clone().map_or_else(|| look_up_groups(&self.user), Ok)
    }

    /// Returns what is known about the user, so that tfad need not look them up again.
    pub fn as_listed(&self) -> Listed {
        Listed {
            uid: self.user.uid.as_raw(),
            gid: self.user.gid.as_raw(),
            groups: self.listed_groups.clone(),
        }
    }
}

/// The accounts that NSS lists. A directory seldom lists its own, so the names in /home are tried.
///
/// They come from one listing, since each look-up by name reads /etc/passwd from its start.
pub fn users() -> Result<BTreeMap<String, User>> {
    let mut users = BTreeMap::new();
    for user in getent("passwd")?.lines().filter_map(parse_user) {
        users.entry(user.name.clone()).or_insert(user);
    }
    if users.is_empty() {
        return Err(unlisted("`getent passwd` prints none"));
    }
    for home in fs::read_dir("/home").into_iter().flatten().flatten() {
        if let Some(name) = home.file_name().to_str()
            && !users.contains_key(name)
            && let Ok(Some(user)) = User::from_name(name)
        {
            users.entry(user.name.clone()).or_insert(user);
        }
    }
    Ok(users)
}

/// The names of [`users`].
pub fn names() -> Result<BTreeSet<String>> {
    Ok(users()?.into_keys().collect())
}

fn parse_user(line: &str) -> Option<User> {
    let mut fields = line.split(':');
    let (name, passwd, uid, gid) = (fields.next()?, fields.next()?, fields.next()?, fields.next()?);
    // From the end, since a directory's comment may hold colons.
    let (shell, dir) = (fields.next_back()?, fields.next_back()?);
    Some(User {
        name: name.into(),
        passwd: CString::new(passwd).ok()?,
        uid: Uid::from_raw(uid.parse().ok()?),
        gid: Gid::from_raw(gid.parse().ok()?),
        gecos: CString::default(),
        dir: dir.into(),
        shell: shell.into(),
    })
}

/// The finding for a host that may have more accounts than [`names`] finds.
pub fn examine_unlisted() -> Option<Finding> {
    let sources = directories(&["passwd", "passwd_compat"]).join(" and ");
    let message = format!(
        "{sources} may not list every account, and those that also have no directory in /home \
         are not checked"
    );
    let fix =
        "Without a device they may be locked out too. Ask about one with tfactl explain USER.";
    (!sources.is_empty()).then(|| Finding::warning("unlisted", message, fix))
}

/// Returns the NSS sources of these databases that may hold more entries than they list.
fn directories(databases: &[&str]) -> Vec<String> {
    let files = ["/etc/nsswitch.conf", "/usr/etc/nsswitch.conf"];
    let text = files.iter().find_map(|file| fs::read(file).ok()).unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    let lines = text.lines().filter_map(|line| line.split('#').next()?.split_once(':'));
    let chosen = lines.filter(|(database, _)| databases.contains(&database.trim()));
    // Every other piece is an action, such as `[NOTFOUND=return]`.
    let pieces = chosen.flat_map(|(_, sources)| sources.split(['[', ']']).step_by(2));
    let sources = pieces.flat_map(str::split_whitespace);
    let unlisting = sources.filter(|it| !LISTING_SOURCES.contains(it));
    unlisting.map(String::from).collect()
}

/// Those of [`users`] that have a shell.
pub fn with_shell() -> Result<Vec<ShellUser>> {
    let hashes = getent("shadow")?;
    let hashes: BTreeMap<&str, &str> = hashes.lines().filter_map(first_two_fields).collect();
    let lists_all = directories(&["group", "group_compat", "initgroups"]).is_empty();
    let groups = lists_all.then(|| getent("group")).transpose()?;
    let groups = groups.as_ref().map(|listing| Groups::parse(listing));
    let account = |user: User| {
        let (hash, groups) =
            (hashes.get(user.name.as_str()), groups.as_ref().map(|it| it.of(&user)));
        ShellUser::new(user, hash.copied(), groups)
    };
    Ok(users()?.into_values().filter(|user| is_shell(&user.shell)).map(account).collect())
}

/// The Unix accounts that have a device, whether or not NSS lists them.
pub fn enrolled(context: &mut Context) -> Result<Vec<String>> {
    let mut names = Vec::new();
    context.each_page(|page| {
        let unix = page.into_iter().filter(|it| !it.who.is_virtual && !it.devices.is_empty());
        names.extend(unix.map(|account| account.who.user));
        Ok(())
    })?;
    Ok(names)
}

/// The users who have a device and a shell, and are not among the `listed`. A directory service may
/// not list its users.
pub fn enrolled_beyond(context: &mut Context, listed: &[ShellUser]) -> Result<Vec<ShellUser>> {
    let listed: BTreeSet<&String> = listed.iter().map(|account| &account.user.name).collect();
    let names = enrolled(context)?.into_iter().filter(|name| !listed.contains(name));
    let users = names.filter_map(|name| User::from_name(&name).ok()?);
    Ok(users.filter(|it| is_shell(&it.shell)).map(|it| ShellUser::new(it, None, None)).collect())
}

fn is_shell(program: &Path) -> bool {
    !(program.ends_with("nologin") || program.ends_with("false"))
}

fn first_two_fields(line: &str) -> Option<(&str, &str)> {
    let mut fields = line.split(':');
    fields.next().zip(fields.next())
}

/// The output of `getent group`, by gid and by member.
#[derive(Default)]
struct Groups<'a> {
    names: BTreeMap<u32, Vec<&'a str>>,
    memberships: BTreeMap<&'a str, Vec<u32>>,
}

impl<'a> Groups<'a> {
    fn parse(listing: &'a str) -> Self {
        let mut groups = Self::default();
        for line in listing.lines() {
            if let [name, _, gid, members] = line.split(':').collect::<Vec<_>>()[..]
                && let Ok(gid) = gid.parse()
            {
                groups.names.entry(gid).or_default().push(name);
                for member in members.split(',') {
                    groups.memberships.entry(member).or_default().push(gid);
                }
            }
        }
        groups
    }

    fn of(&self, user: &User) -> Vec<String> {
        let others = self.memberships.get(user.name.as_str()).into_iter().flatten();
        let gids = once(user.gid.as_raw()).chain(others.copied());
        let names = gids.filter_map(|gid| self.names.get(&gid)).flatten();
        names.map(|&name| name.into()).collect()
    }
}

fn look_up_groups(user: &User) -> Result<Vec<String>> {
    let name = CString::new(user.name.as_str()).unwrap_or_default();
    let (ids, mut names) = (getgrouplist(&name, user.gid), Vec::new());
    let what = format!("the groups of {}", user.name);
    for id in found(&what, ids.map(Some))?.unwrap_or_default() {
        names.extend(found(&what, Group::from_gid(id))?.map(|group| group.name));
    }
    Ok(names)
}

/// Returns the result of an NSS look-up. Some NSS modules report "no such entry" as an error.
fn found<T>(what: &str, answer: nix::Result<Option<T>>) -> Result<Option<T>> {
    match answer {
        Err(Errno::ENOENT) => Ok(None),
        answer => {
            answer.map_err(|errno| unlisted(format!("looking up {what} fails: {}", errno.desc())))
        }
    }
}

fn getent(database: &str) -> Result<Zeroizing<String>> {
    let output = Command::new("getent").arg(database).stdin(Stdio::null()).output();
    let output = output.map_err(|cause| unlisted(format!("cannot run getent: {cause}")))?;
    let entries = Zeroizing::new(output.stdout);
    if !output.status.success() {
        return Err(unlisted(format!("`getent {database}` ends with {}", output.status)));
    }
    Ok(Zeroizing::new(String::from_utf8_lossy(&entries).into()))
}

fn unlisted(cause: impl Display) -> Error {
    Error::failure(format!("cannot list the accounts, since {cause}"))
        .hint("Check /etc/nsswitch.conf and the services that it names, and try again.")
}
