//! The account that a verb is about.

use nix::unistd::{User, geteuid};
use tfad_api::admin::{AccountInfo, List, Who, shell};

use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{Output, escape};

// `[USER]`. A doc comment on a flattened struct would become the help of the verb.
#[derive(clap::Args)]
pub struct Account {
    /// The account [default: the caller, which under sudo is root]
    #[arg(value_hint = clap::ValueHint::Username)]
    pub user: Option<String>,
    /// USER belongs to the virtual services and has no Unix account
    #[arg(long = "virtual", requires = "user")]
    pub is_virtual: bool,
}

impl Account {
    pub fn who(&self, out: Output) -> Result<Who> {
        let user = or_caller(self.user.clone(), out)?;
        let is_virtual = self.is_virtual;
        Ok(Who { user, is_virtual })
    }
}

// `USER`, for the verbs that have no default.
#[derive(clap::Args)]
pub struct NamedAccount {
    /// The account
    #[arg(value_hint = clap::ValueHint::Username)]
    pub user: String,
    /// USER belongs to the virtual services and has no Unix account
    #[arg(long = "virtual")]
    pub is_virtual: bool,
}

impl NamedAccount {
    pub fn who(&self) -> Who {
        let (user, is_virtual) = (self.user.clone(), self.is_virtual);
        Who { user, is_virtual }
    }
}

// `[USER] --device NAME`.
#[derive(clap::Args)]
pub struct AccountDevice {
    #[command(flatten)]
    pub account: Account,
    /// The device, as tfactl list names it
    #[arg(long, value_name = "NAME")]
    pub device: String,
}

/// Hands `take` every account of the registry, a page at a time.
pub fn each_page(
    context: &mut Context,
    mut take: impl FnMut(Vec<AccountInfo>) -> Result<()>,
) -> Result<()> {
    let mut query = List::default();
    loop {
        let page = context.call(&query)?;
        take(page.accounts)?;
        query.after = page.next;
        if query.after.is_none() {
            return Ok(());
        }
    }
}

/// Under sudo the caller is root, which is seldom what was meant, so that is pointed out.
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
        out.warn(format!(
            "no USER was given, so this is about {name}, not {person}"
        ));
    }
    Ok(name)
}

/// Who ran sudo or doas, by their word: good for a message, and never for a decision.
pub fn behind_sudo() -> Option<String> {
    (["SUDO_USER", "DOAS_USER"].iter()).find_map(|name| std::env::var(name).ok())
}

/// The account as it is written in a command that a message suggests.
pub fn as_arguments(user: &str, is_virtual: bool) -> String {
    escape(&shell::as_arguments(user, is_virtual))
}

pub fn shell_word(text: &str) -> String {
    escape(&shell::shell_word(text))
}
