//! The arguments that several verbs share: the global options, and the user that a verb is about.

use std::path::PathBuf;

use nix::unistd::{User, geteuid};
use tfad_api::admin::Who;

use crate::error::{Error, Result};
use crate::ui::output::{Output, escape};

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Global {
    /// Print JSON, and send what is meant for people to standard error
    #[arg(long, global = true)]
    pub json: bool,
    /// Reach tfad at this socket, and not on the system bus
    #[arg(long, global = true, value_name = "PATH")]
    pub socket: Option<PathBuf>,
    /// Reach tfad on the bus at this socket, and not at its own
    #[arg(long, global = true, value_name = "PATH")]
    pub bus: Option<PathBuf>,
}

// `[USER]`. A doc comment on a flattened struct would become the help of the verb.
#[derive(clap::Args)]
pub struct UserArgs {
    /// The account [default: the caller, which under sudo is root]
    #[arg(value_hint = clap::ValueHint::Username)]
    pub user: Option<String>,
    /// USER belongs to the virtual services and has no Unix account
    #[arg(long = "virtual", requires = "user")]
    pub is_virtual: bool,
}

impl UserArgs {
    pub fn who(&self, out: Output) -> Result<Who> {
        let user = or_caller(self.user.clone(), out)?;
        let is_virtual = self.is_virtual;
        Ok(Who { user, is_virtual })
    }
}

// `USER`, for the verbs that have no default.
#[derive(clap::Args)]
pub struct NamedUserArgs {
    /// The account
    #[arg(value_hint = clap::ValueHint::Username)]
    pub user: String,
    /// USER belongs to the virtual services and has no Unix account
    #[arg(long = "virtual")]
    pub is_virtual: bool,
}

impl NamedUserArgs {
    pub fn who(&self) -> Who {
        let (user, is_virtual) = (self.user.clone(), self.is_virtual);
        Who { user, is_virtual }
    }
}

// `[USER] --device NAME`.
#[derive(clap::Args)]
pub struct DeviceArgs {
    #[command(flatten)]
    pub account: UserArgs,
    /// The device, as tfactl list names it
    #[arg(long, value_name = "NAME")]
    pub device: String,
}

/// Returns `user`, or else the caller's name. Under sudo the caller is root, which is seldom what
/// was meant, so a warning says so.
pub fn or_caller(user: Option<String>, out: Output) -> Result<String> {
    if let Some(user) = user {
        return Ok(user);
    }
    let uid = geteuid();
    let Ok(Some(User { name, .. })) = User::from_uid(uid) else {
        let error = Error::failure(format!("cannot find the name of uid {uid}"));
        return Err(error.hint("Name the account on the command line."));
    };
    if let Some(person) = behind_sudo().filter(|person| *person != name) {
        let (name, person) = (escape(&name), escape(&person));
        out.warn(format!("no USER was given, so this is about {name}, not {person}"));
    }
    Ok(name)
}

/// Returns who ran sudo or doas, according to the environment. Use it for messages, never for
/// decisions.
pub fn behind_sudo() -> Option<String> {
    ["SUDO_USER", "DOAS_USER"].iter().find_map(|name| std::env::var(name).ok())
}
