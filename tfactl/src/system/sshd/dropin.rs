//! The settings that sshd needs in order to ask for a code.

use super::Sshd;
use super::config::MatchBlock;
use super::settings::{Settings, Way};
use crate::error::{Error, Kind, Result};
use crate::system::pam::edit::Options;

/// The path of the drop-in. sshd uses the first value of a setting, so the name sorts first.
pub const PATH: &str = "/etc/ssh/sshd_config.d/00-tfa.conf";

const BEGIN: &str = "# tfactl protect: from here. `tfactl unprotect sshd` removes this part.\n";
const END: &str = "# tfactl protect: up to here.\n";

/// The settings that a `Match` block can put back for some users.
fn methods(options: &Options) -> Vec<(&'static str, &'static str)> {
    let mut settings = vec![
        ("KbdInteractiveAuthentication", "yes"),
        // Under this method sshd would answer the prompt for the code with the password.
        ("PasswordAuthentication", "no"),
    ];
    let both = ("AuthenticationMethods", "publickey,keyboard-interactive");
    settings.extend(options.with_key.then_some(both));
    settings
}

/// Returns `file` with the settings at its top. `before` is what applies without them.
pub fn with_settings(
    file: &[u8],
    options: &Options,
    before: &Settings,
    blocks: &[MatchBlock],
) -> Vec<u8> {
    let mut text = format!("{BEGIN}UsePAM yes\n");
    // Before OpenSSH 8.7 this is a setting of its own, and later another name of the next one.
    if !before.get("ChallengeResponseAuthentication").is_empty() {
        text += "ChallengeResponseAuthentication yes\n";
    }
    for (keyword, value) in methods(options) {
        text += &format!("{keyword} {value}\n");
    }
    text += &exemption(options, before, blocks);
    [text.as_bytes(), END.as_bytes(), &without_settings(file)].concat()
}

/// Returns the `Match` blocks that give the exempt groups the settings that they had. They come
/// before the admin's `blocks` and so take priority, which is why they must repeat what those say
/// first.
fn exemption(options: &Options, before: &Settings, blocks: &[MatchBlock]) -> String {
    let mut changed = methods(options);
    changed.retain(|(keyword, value)| before.get(keyword) != *value);
    if options.except_groups.is_empty() || changed.is_empty() {
        return String::new();
    }
    let header = format!("Match Group \"{}\"", options.except_groups.join(","));
    let put_back = |settings: &Settings, keyword: &str| {
        format!("    {keyword} {}\n", for_match_block(settings, keyword))
    };
    let mut text = String::new();
    for block in blocks {
        let theirs = changed.iter().filter(|(keyword, _)| block.sets(keyword));
        let lines: String =
            theirs.map(|(keyword, _)| put_back(&before.within(block), keyword)).collect();
        match block.criteria.as_str() {
            _ if lines.is_empty() => {}
            all if all.eq_ignore_ascii_case("all") => text += &format!("{header}\n{lines}"),
            criteria => text += &format!("{header} {criteria}\n{lines}"),
        }
    }
    let lines: String = changed.iter().map(|(keyword, _)| put_back(before, keyword)).collect();
    format!("{text}{header}\n{lines}Match all\n")
}

/// Returns a setting's value in a form that a `Match` block accepts. There, sshd 9.2 refuses
/// `AuthenticationMethods any` if lists are set outside the block.
fn for_match_block(settings: &Settings, keyword: &str) -> String {
    match settings.get(keyword) {
        "any" => settings.ways().iter().map(Way::name).collect::<Vec<_>>().join(" "),
        value => value.into(),
    }
}

/// What the admin has added to `file`.
pub fn without_settings(file: &[u8]) -> Vec<u8> {
    let mut ours = false;
    let lines = file.split_inclusive(|byte| *byte == b'\n').filter(|line| {
        let keep = !ours && *line != BEGIN.as_bytes();
        ours = !keep && *line != END.as_bytes();
        keep
    });
    lines.flatten().copied().collect()
}

/// Fails unless the settings are the ones in effect.
pub fn verify(sshd: &Sshd, options: &Options) -> Result<()> {
    for (keyword, wanted) in methods(options).into_iter().chain([("UsePAM", "yes")]) {
        let found = sshd.settings.get(keyword);
        if found != wanted {
            return Err(Error::new(
                Kind::Invalid,
                format!(
                    "sshd would keep `{keyword} {found}`, which is set ahead of {PATH}\n\
                     Remove that setting, or move the Include line to the top of sshd_config."
                ),
            ));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_admins_own_lines_outlast_the_settings() {
        let options = Options::default();
        let once = with_settings(b"", &options, &Settings::default(), &[]);
        assert_eq!(without_settings(&once), b"");
        let edited = [&once[..], b"MaxAuthTries 3\n"].concat();
        assert_eq!(with_settings(&edited, &options, &Settings::default(), &[]), edited);
        assert_eq!(without_settings(&edited), b"MaxAuthTries 3\n");
    }
}
