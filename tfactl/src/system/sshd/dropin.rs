//! The settings that sshd needs in order to ask for a code.

use std::path::Path;

use super::config::MatchBlock;
use super::settings::{Settings, Way};
use crate::system::pam::edit::Options;

/// The path of the drop-in. sshd uses the first value of a setting, so the name sorts first.
pub const PATH: &str = "/etc/ssh/sshd_config.d/00-tfa.conf";
/// sshd's main file. `protect` edits it only if sshd would not read the drop-in first otherwise.
pub const MAIN: &str = "/etc/ssh/sshd_config";

const BEGIN: &str = "# tfactl protect: from here. `tfactl unprotect sshd` removes this part.\n";
const END: &str = "# tfactl protect: up to here.\n";

/// Returns the settings that make sshd prompt, given those from `before`. A `Match` block can put
/// them back for some users.
fn methods(options: &Options, before: &Settings) -> Vec<(&'static str, String)> {
    let mut settings = vec![
        ("KbdInteractiveAuthentication", "yes".into()),
        // Under this method sshd would answer the prompt for the code with the password.
        ("PasswordAuthentication", "no".into()),
    ];
    let ways = before.ways();
    if options.with_key {
        settings.push(("AuthenticationMethods", "publickey,keyboard-interactive".into()));
    } else if !before.listed_ways().is_empty() && ways.iter().any(Way::has_password) {
        settings.push(("AuthenticationMethods", Way::list(ways.iter().map(Way::prompted))));
    }
    settings
}

/// Returns the settings that must be in effect after `protect`.
pub fn settings(options: &Options, before: &Settings) -> Vec<(&'static str, String)> {
    [vec![("UsePAM", "yes".into())], methods(options, before)].concat()
}

/// Returns sshd's main file with a first line that includes the drop-in. It names no other file of
/// that directory, since the admin may not want those read.
pub fn with_include(main: &[u8]) -> Vec<u8> {
    [format!("{BEGIN}Include {PATH}\n{END}").as_bytes(), main].concat()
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
    for (keyword, value) in methods(options, before) {
        text += &format!("{keyword} {value}\n");
    }
    text += &exemption(options, before, blocks);
    [text.as_bytes(), END.as_bytes(), &without_settings(file)].concat()
}

/// Returns the `Match` blocks that give the exempt groups the settings that they had. They come
/// before the admin's `blocks` and so take priority, which is why they must repeat what those say
/// first.
fn exemption(options: &Options, before: &Settings, blocks: &[MatchBlock]) -> String {
    let mut changed = methods(options, before);
    changed.retain(|(keyword, value)| before.get(keyword) != value);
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
        "any" => Way::list(settings.ways()),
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

/// Returns what `file`, which holds `text`, should hold after `unprotect`. `None` means that the
/// file can be deleted.
pub fn undo(file: &Path, text: &[u8]) -> Option<Vec<u8>> {
    if file == Path::new(PATH) {
        return Some(without_settings(text)).filter(|rest| !rest.is_empty());
    }
    // Other programs edit the main file, and may put their lines between the marks.
    let mut lines = Vec::from_iter(text.split_inclusive(|byte| *byte == b'\n'));
    let mut from = 0;
    for ours in with_include(b"").split_inclusive(|byte| *byte == b'\n') {
        let Some(distance) = lines[from..].iter().position(|line| *line == ours) else { break };
        from += distance;
        lines.remove(from);
    }
    Some(lines.concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_main_file_loses_only_the_lines_of_the_include() {
        let undone = |text: &[u8]| undo(Path::new(MAIN), text).unwrap();
        assert_eq!(undone(&with_include(b"")), b"");
        let own = format!("Include {PATH}\nPort 2");
        assert_eq!(undone(own.as_bytes()), own.as_bytes());
        let edited = format!("{BEGIN}Include {PATH}\nPort 1\n{END}Port 2");
        assert_eq!(undone(edited.as_bytes()), b"Port 1\nPort 2");
    }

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
