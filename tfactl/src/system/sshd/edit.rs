//! Working out what `protect` has to write into sshd's files.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use super::settings::{Settings, Way};
use super::{Sshd, dropin, host_config};
use crate::error::{Error, Kind, Result};
use crate::system::pam::edit::Options;

pub struct Edit {
    /// Each file with the text that it should have, in the order in which to write them.
    pub files: Vec<(&'static Path, Vec<u8>)>,
    /// sshd without anything that `protect` writes.
    pub before: Sshd,
    pub after: Sshd,
}

pub fn protect(options: &Options) -> Result<Edit> {
    let [own, main] = [Path::new(dropin::PATH), host_config()];
    let mut files = vec![(main, admins_part(main)?), (own, admins_part(own)?)];
    let before = Sshd::preview(&files)?;
    if options.with_key && !before.settings.is_on("PubkeyAuthentication") {
        let error = invalid("--with-key demands a key, but sshd has `PubkeyAuthentication no`");
        return Err(error.hint("Remove that setting, or leave out --with-key."));
    }
    files[1].1 = dropin::with_settings(&files[1].1, options, &before.settings, &before.blocks);

    // The drop-in may be read too late or never. If only some of it counts, sshd may refuse it.
    let in_effect = |sshd: &Sshd| {
        let mut wanted = dropin::settings(options, &before.settings).into_iter();
        sshd.reads(own) && wanted.all(|(keyword, value)| sshd.settings.get(keyword) == value)
    };
    let after = match Sshd::preview(&files) {
        Ok(after) if in_effect(&after) => after,
        _ => {
            require_editable(main)?;
            files[0].1 = dropin::with_include(&files[0].1);
            Sshd::preview(&files)?
        }
    };
    require_a_prompt(&after)?;
    Ok(Edit { files, before, after })
}

fn admins_part(file: &Path) -> Result<Vec<u8>> {
    match fs::read(file) {
        Ok(text) => Ok(dropin::undo(file, &text).unwrap_or_default()),
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        Err(cause) => Err(Error::file("read", file, cause)),
    }
}

/// Fails if `config` is the distro's own file, or a link that another program may manage.
fn require_editable(config: &Path) -> Result<()> {
    if config == Path::new(dropin::MAIN) && !config.is_symlink() {
        return Ok(());
    }
    let (config, own) = (config.display(), dropin::PATH);
    let cause = format!("{config} does not read {own} first, and is a link or the distro's file");
    Err(invalid(cause).hint(format!("Make this its first line: Include {own}")))
}

/// Fails if no login would reach the stack that `protect` edits.
fn require_a_prompt(sshd: &Sshd) -> Result<()> {
    if let Some(other) = sshd.settings.other_service() {
        let cause =
            format!("sshd does not run the stack of sshd, but has `PAMServiceName {other}`");
        return Err(invalid(cause).hint(format!(
            "Move what you need from the file of {other} to that of sshd, and remove the setting."
        )));
    }
    let runs_pam = |settings: &Settings| settings.ways().iter().any(Way::runs_pam);
    let mut blocks = sshd.admins_blocks();
    if runs_pam(&sshd.settings) || blocks.any(|block| runs_pam(&sshd.settings.within(block))) {
        return Ok(());
    }
    let lists = sshd.settings.get("AuthenticationMethods");
    let cause = format!(
        "no login would be asked for a code, since sshd has `AuthenticationMethods {lists}`"
    );
    Err(invalid(cause).hint("To demand a key and a code: tfactl protect sshd --with-key"))
}

fn invalid(cause: impl ToString) -> Error {
    Error::new(Kind::Invalid, cause)
}
