//! A file that a user could have written counts for that user's account alone.

use std::path::Path;

use nix::unistd::{Uid, User};

use super::{Args, guarded};
use crate::arguments::behind_sudo;
use crate::formats::Format;
use crate::ui::output::shell_word;

pub struct Keeper {
    /// The only account that the file counts for. `None` in an import of virtual accounts, none of
    /// which is the keeper's.
    account: Option<Uid>,
    refusal: String,
}

impl Keeper {
    pub fn new(uid: Uid, path: &Path, args: &Args) -> Self {
        let (name, advice) = (guarded::name(uid), how_to_trust(path, args));
        Self {
            account: (!args.is_virtual).then_some(uid),
            refusal: format!(
                "the file is in the hands of {name}, and counts for no other account. {advice}"
            ),
        }
    }

    /// Why an entry for `user` must fail. An unassigned token may become anyone's.
    pub fn refusal(&self, user: Option<&str>) -> Option<&str> {
        let uid = user.and_then(|name| Some(User::from_name(name).ok()??.uid));
        (uid.is_none() || uid != self.account).then_some(&self.refusal)
    }
}

/// The command that was typed, with the file on standard input.
pub fn how_to_trust(path: &Path, args: &Args) -> String {
    let typed = std::env::args_os().skip(1);
    let mut words: Vec<_> = typed.map(|it| shell_word(&it.to_string_lossy())).collect();
    let file = shell_word(&path.to_string_lossy());
    if let Some(word) = words.iter_mut().rfind(|word| **word == file) {
        *word = "-".into();
    }
    if args.format == Format::Google && args.user.is_none() {
        words.push("--user USER".into());
    }
    let sudo = behind_sudo().map_or("", |_| "sudo ");
    let words = words.join(" ");
    format!("If you trust it, pass it in: {sudo}tfactl {words} <{file}")
}
