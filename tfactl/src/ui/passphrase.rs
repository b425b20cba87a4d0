//! The passphrase or private key of a backup, from a file or from the terminal.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use tfad_api::secret::Secret;
use zeroize::Zeroizing;

use crate::error::{Error, Kind, Result};
use crate::formats::text;
use crate::ui::terminal::{self, Echo};

pub const AGE_HEADER: &[u8] = b"age-encryption.org/";
const LARGEST_FILE: u64 = 64 << 10;

/// The file's text, however an editor saved it.
pub fn whole_file(path: &Path) -> Result<Secret> {
    read(path, |bytes| Ok(text::decode(bytes, None)?.content.as_str().into()))
}

/// Reads a passphrase from the first line of a file.
pub fn from_file(path: &Path) -> Result<Secret> {
    let line = read(path, text::passphrase)?;
    if line.expose().is_empty() {
        let path = path.display();
        return Err(Error::failure(format!("the first line of {path} is empty")));
    }
    Ok(line)
}

fn read(path: &Path, decode: fn(&[u8]) -> Result<Secret, String>) -> Result<Secret> {
    let failed = |cause| Error::file("read", path, cause);
    let file = File::open(path).map_err(failed)?;
    let mut start = Zeroizing::new(Vec::new());
    ((&file).take(AGE_HEADER.len() as u64).read_to_end(&mut start)).map_err(failed)?;
    if *start == AGE_HEADER {
        let message = format!("{} is a backup, not what opens one", path.display());
        return Err(Error::new(Kind::Invalid, message)
            .hint("The backup comes first, and its passphrase or key after the option."));
    }
    text::read_up_to(start.as_slice().chain(file), LARGEST_FILE)
        .and_then(|bytes| decode(&bytes).map_err(io::Error::other))
        .map_err(failed)
}

pub fn ask(prompt: &str) -> Result<Secret> {
    let typed = terminal::ask(prompt, Echo::Off)?.filter(|typed| !typed.expose().is_empty());
    typed.ok_or_else(|| {
        Error::usage("no passphrase was given").hint("Type one, or use --passphrase-file.")
    })
}

/// Asks for a new passphrase twice, since a backup with a mistyped one cannot be opened.
pub fn choose() -> Result<Secret> {
    let first = ask("Passphrase: ")?;
    if ask("The same again: ")?.expose() != first.expose() {
        return Err(Error::failure("the two passphrases differ"));
    }
    Ok(first)
}
