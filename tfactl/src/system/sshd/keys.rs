//! The SSH keys that sshd would accept for a user, as far as files tell.

use std::fs::{self, File, Metadata};
use std::io::Read;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use data_encoding::BASE64;
use nix::libc::{O_NOCTTY, O_NONBLOCK};
use nix::unistd::User;

use super::config;
use super::settings::Settings;

/// How much of a file of keys is read. Users write these files.
const LONGEST_FILE: u64 = 1 << 20;

/// A line of `authorized_keys`, or of a `.pub` file.
#[derive(Debug)]
pub struct Key {
    /// The key's type and its Base64, with a space between them.
    pub text: String,
    options: String,
}

impl Key {
    fn parse(line: &str) -> Option<Self> {
        let words = Vec::from_iter(line.split_whitespace());
        // A key's bytes begin with the name of its type, after the length of that name.
        let is_key = |kind: &str, base64: &str| {
            let start = [&(kind.len() as u32).to_be_bytes(), kind.as_bytes()].concat();
            BASE64.decode(base64.as_bytes()).is_ok_and(|bytes| bytes.starts_with(&start))
        };
        let at = words.windows(2).position(|pair| is_key(pair[0], pair[1]))?;
        let (text, options) = (words[at..at + 2].join(" "), words[..at].join(" ").to_lowercase());
        (!options.starts_with('#')).then_some(Self { text, options })
    }

    /// Whether the key runs one fixed command, and so gives no shell.
    pub fn is_forced(&self) -> bool {
        self.options.split(',').any(|option| option.starts_with("command="))
    }

    fn is_authority(&self) -> bool {
        self.options.split(',').any(|option| option == "cert-authority")
    }
}

/// Returns the public keys in `file`.
pub fn read(file: File) -> std::io::Result<Vec<Key>> {
    let mut text = Vec::new();
    file.take(LONGEST_FILE).read_to_end(&mut text)?;
    Ok(String::from_utf8_lossy(&text).lines().filter_map(Key::parse).collect())
}

/// The keys of one user.
pub struct Keys {
    pub known: Vec<Key>,
    /// Whether a program or a certificate may give the user more. Only a login would tell.
    pub may_have_more: bool,
}

impl Keys {
    /// Finds the keys of `user`. `wildcards` tells whether this sshd expands them in file names.
    pub(super) fn of(user: &User, settings: &Settings, wildcards: bool) -> Self {
        let names = settings.get("authorizedkeysfile").split_whitespace();
        let paths = names.filter(|name| *name != "none").map(|name| with_tokens(name, user));
        let files = paths.flat_map(|path| {
            if wildcards { config::expand(&path.to_string_lossy()) } else { vec![path] }
        });
        let files = files.filter(|file| {
            file.is_file() && (!settings.is_on("strictmodes") || passes_strict_modes(file, user))
        });
        // The user may swap the file for a pipe or a terminal.
        let open = |file| File::options().read(true).custom_flags(O_NONBLOCK | O_NOCTTY).open(file);
        let keys = files.flat_map(|file| open(file).and_then(read).unwrap_or_default());
        let (authorities, known): (Vec<_>, _) = keys.partition(Key::is_authority);
        let is_set = |keyword| !matches!(settings.get(keyword), "" | "none");
        let may_have_more = !authorities.is_empty()
            || is_set("authorizedkeyscommand")
            || is_set("trustedusercakeys");
        Self { known, may_have_more }
    }
}

fn with_tokens(name: &str, user: &User) -> PathBuf {
    let parts = name.split("%%").map(|part| {
        part.replace("%U", &user.uid.to_string())
            .replace("%u", &user.name)
            .replace("%h", &user.dir.to_string_lossy())
    });
    user.dir.join(parts.collect::<Vec<_>>().join("%"))
}

/// Whether only `user` and root can write to `file`, and to its directories up to the user's home.
/// Debian's sshd also lets the user's own group write.
fn passes_strict_modes(file: &Path, user: &User) -> bool {
    let is_private = |it: Metadata| {
        let others = if it.gid() == user.gid.as_raw() { 0o002 } else { 0o022 };
        [0, user.uid.as_raw()].contains(&it.uid()) && it.mode() & others == 0
    };
    let home = user.dir.canonicalize().unwrap_or_default();
    file.canonicalize().is_ok_and(|file| {
        let mut paths = file.ancestors().take_while(|path| Some(*path) != home.parent());
        paths.all(|path| fs::metadata(path).is_ok_and(is_private))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_found_after_any_options_and_not_in_a_comment() {
        let key = format!("ssh-ed25519 {}", BASE64.encode(b"\0\0\0\x0bssh-ed25519\0\0\0\x01x"));
        let parse = |line: String| Key::parse(&line).map(|it| (it.is_forced(), it.text));
        assert_eq!(parse(format!("{key} command=x")), Some((false, key.clone())));
        assert_eq!(parse(format!("no-pty,Command=\"echo a b\"\t{key}")), Some((true, key.clone())));
        assert_eq!(parse(format!(" # {key}")), None);
        assert_eq!(parse(key.replacen("ed25519", "rsa", 1)), None);
    }
}
