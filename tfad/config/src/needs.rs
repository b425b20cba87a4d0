//! What a configuration names outside itself: programs, files, groups and users.
//!
//! One that is lacking refuses logins, but does not keep the file from loading: it may be there a
//! moment later, and the other handlers work without it.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::{AccessFlags, Group, User, faccessat};
use tfad_api::DAEMON_USER;
use tfad_api::admin::shell::shell_word;

use crate::{Action, Config, Handler};

/// Begins the advice for whatever is lacking.
pub const REFUSES_LOGINS: &str = "Logins that need it are refused.";

/// Something that the configuration names. Files sort first, so that a name service that hangs
/// hides nothing about them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Thing {
    Program(PathBuf),
    Secret(PathBuf),
    Certificates(PathBuf),
    Group(String),
    User(String),
}

#[derive(Clone, Debug)]
pub struct Need {
    pub thing: Thing,
    /// The first part of the configuration that names it.
    named_by: String,
}

impl Config {
    pub fn needs(&self) -> Vec<Need> {
        let mut needs = BTreeMap::new();
        let mut add = |named_by: &str, things: Vec<Thing>| {
            for thing in things {
                needs.entry(thing).or_insert_with(|| named_by.to_owned());
            }
        };
        let store = &self.store;
        if store.url.is_some() {
            add("[store]", files(&store.password_file, &store.ca_file));
        }
        if let Some(smtp) = &self.smtp {
            add("[smtp]", files(&smtp.password_file, &smtp.ca_file));
        }
        for handler in self.handlers() {
            add(&format!("the handler {:?}", handler.name), things(handler));
        }
        let callers = self.trusted_callers.iter().cloned().map(Thing::User);
        add("`trusted_callers`", callers.collect());
        let need = |(thing, named_by)| Need { thing, named_by };
        needs.into_iter().map(need).collect()
    }
}

fn things(handler: &Handler) -> Vec<Thing> {
    let conditions = std::iter::once(&handler.when).chain(&handler.unless);
    let groups = conditions.flat_map(|it| &it.group).cloned();
    let of_action = |action: &Action| match action {
        Action::Exec(exec) => exec
            .command
            .iter()
            .take(1)
            .map(|program| Thing::Program(program.prefix().into()))
            .collect(),
        Action::Webhook(webhook) => files(&webhook.credentials_file, &webhook.ca_file),
        _ => Vec::new(),
    };
    let actions = handler.prepare().chain(handler.verify());
    actions.flat_map(of_action).chain(groups.map(Thing::Group)).collect()
}

fn files(secret: &Option<PathBuf>, certificates: &Option<PathBuf>) -> Vec<Thing> {
    let certificates = certificates.clone().map(Thing::Certificates);
    secret.clone().map(Thing::Secret).into_iter().chain(certificates).collect()
}

impl Need {
    /// Looks for the thing with the rights of this process. That takes as long as NSS or a disk
    /// does.
    pub fn look(&self) -> io::Result<()> {
        match &self.thing {
            Thing::Program(path) => {
                require_regular(path)?;
                let (run, as_now) = (AccessFlags::X_OK, AtFlags::AT_EACCESS);
                Ok(faccessat(AT_FDCWD, path, run, as_now)?)
            }
            Thing::Secret(path) | Thing::Certificates(path) => {
                require_regular(path)?;
                File::open(path).map(drop)
            }
            Thing::Group(name) => require_known(Group::from_name(name)),
            Thing::User(name) => require_known(User::from_name(name)),
        }
    }

    /// What is wrong and, on a second line, what to do. Call it with the rights of [`Self::look`].
    pub fn problem(&self, cause: &io::Error) -> String {
        const DIRECTORY: &str = "See that sssd, or whatever serves the directory, is running.";
        let advice = match (&self.thing, cause.kind()) {
            (Thing::Program(path), ErrorKind::PermissionDenied) => how_to_open(path, "750"),
            (Thing::Secret(path) | Thing::Certificates(path), ErrorKind::PermissionDenied) => {
                how_to_let_read(path)
            }
            (Thing::Program(_) | Thing::Secret(_) | Thing::Certificates(_), _) => {
                "Put it in place or fix it, outside /home, /root and /tmp.".into()
            }
            (Thing::Group(name), ErrorKind::NotFound) => format!(
                "Check the name and its directory, or create the group: groupadd {}",
                shell_word(name)
            ),
            (Thing::User(_), ErrorKind::NotFound) => "Check the name and its directory.".into(),
            (Thing::Group(_) | Thing::User(_), _) => DIRECTORY.into(),
        };
        format!("{self}: {cause}\n{REFUSES_LOGINS} {advice}")
    }
}

impl fmt::Display for Need {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} names the ", self.named_by)?;
        match &self.thing {
            Thing::Program(path) => write!(formatter, "program {}", path.display()),
            Thing::Secret(path) | Thing::Certificates(path) => {
                write!(formatter, "file {}", path.display())
            }
            Thing::Group(name) => write!(formatter, "group {name:?}"),
            Thing::User(name) => write!(formatter, "user {name:?}"),
        }
    }
}

/// Fails unless `path` is a regular file. Opening a pipe would wait for a writer.
pub(crate) fn require_regular(path: &Path) -> io::Result<()> {
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    Ok(())
}

fn require_known<T>(entry: nix::Result<Option<T>>) -> io::Result<()> {
    match entry {
        Ok(Some(_)) => Ok(()),
        Ok(None) | Err(nix::Error::ENOENT) => {
            Err(io::Error::new(ErrorKind::NotFound, "NSS does not know it"))
        }
        Err(cause) => Err(io::Error::other(format!("NSS failed: {}", cause.desc()))),
    }
}

/// Advice for a file that this process, with the daemon's rights, was not allowed to read.
pub fn how_to_let_read(path: &Path) -> String {
    how_to_open(path, "640")
}

fn how_to_open(path: &Path, mode: &str) -> String {
    let in_sight = path.ancestors().find(|step| step.metadata().is_ok());
    let closed = in_sight.filter(|&step| step != path);
    let target = closed.unwrap_or(path);
    let word = shell_word(&target.to_string_lossy());
    // Root's chown and chmod follow links, so nobody else may be able to put one on the way. A
    // link's own mode lets everyone write.
    let only_root_writes = |it: Metadata| it.uid() == 0 && it.mode() & 0o022 == 0;
    let mut parents = target.ancestors().skip(1);
    let is_safe = parents.all(|it| it.symlink_metadata().is_ok_and(only_root_writes));
    match closed {
        Some(home) if home.starts_with("/root") || home.starts_with("/home") => {
            format!("Move it out of {word}, which is closed to the user {DAEMON_USER}.")
        }
        _ if !is_safe || target.is_symlink() => format!(
            "Let the user {DAEMON_USER} read it. First see where {word} leads: it may be a link."
        ),
        None => format!(
            "Open it to the user {DAEMON_USER}: chown root:{DAEMON_USER} {word} && chmod {mode} {word}"
        ),
        Some(_) => format!(
            "Open its directory to the user {DAEMON_USER}: chgrp {DAEMON_USER} {word} && chmod g+x {word}"
        ),
    }
}
