//! The two things that `sshd -T` does not tell: what is included, and which `Match` blocks exist.

use std::fs;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};

use crate::error::{Error, Result};
use crate::system::pam::Place;

/// How deeply includes may nest, as in sshd.
const DEEPEST_INCLUDE: usize = 16;
const AS_SSHD_GLOBS: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

/// Each method, and the setting that turns it on.
pub(super) const METHODS: [(&str, &str); 5] = [
    ("publickey", "pubkeyauthentication"),
    ("keyboard-interactive", "kbdinteractiveauthentication"),
    ("password", "passwordauthentication"),
    ("hostbased", "hostbasedauthentication"),
    ("gssapi-with-mic", "gssapiauthentication"),
];

/// Whether an sshd keyword affects how users log in.
fn bears_on_logins(keyword: &str) -> bool {
    let starts = [
        "authenticationmethods",
        "authorizedkeys",
        "pamservicename",
        "permitroot",
        "refuseconnection",
        "trustedusercakeys",
        "allow",
        "deny",
    ];
    METHODS.iter().any(|(_, setting)| *setting == keyword)
        || (starts.iter().any(|start| keyword.starts_with(start))
            && !keyword.ends_with("forwarding"))
}

#[derive(Debug)]
pub struct MatchBlock {
    pub place: Place,
    pub criteria: String,
    /// Keywords in lower case, with their values.
    pub settings: Vec<(String, String)>,
}

impl MatchBlock {
    pub fn sets(&self, keyword: &str) -> bool {
        self.settings.iter().any(|(name, _)| name.eq_ignore_ascii_case(keyword))
    }
}

/// A line's keyword in lower case, and the rest up to any comment.
fn split(line: &str) -> (String, &str) {
    let line = line.trim();
    let (keyword, value) = line.split_once([' ', '\t', '=']).unwrap_or((line, ""));
    let value = value.split(" #").next().unwrap_or(value);
    let keyword = match keyword.to_ascii_lowercase() {
        old if old == "challengeresponseauthentication" => "kbdinteractiveauthentication".into(),
        keyword => keyword,
    };
    (keyword, value.trim_matches([' ', '\t', '=']))
}

pub(super) fn read(file: &Path) -> Result<String> {
    let text = fs::read(file).map_err(|cause| Error::file("read", file, cause))?;
    Ok(String::from_utf8_lossy(&text).into())
}

fn patterns(value: &str) -> impl Iterator<Item = String> {
    let quoted_or_not = value.split('"').enumerate();
    let words = quoted_or_not.flat_map(|(index, part)| match index % 2 {
        0 => part.split_whitespace().collect(),
        _ => vec![part],
    });
    words.map(|word| Path::new("/etc/ssh").join(word).to_string_lossy().into())
}

pub(super) fn expand(pattern: &str) -> Vec<PathBuf> {
    let found = glob::glob_with(pattern, AS_SSHD_GLOBS);
    found.into_iter().flatten().flatten().collect()
}

/// Whether [`expand`] would find `file`, if that existed.
pub(super) fn covers(pattern: &str, file: &Path) -> bool {
    Pattern::new(pattern).is_ok_and(|glob| glob.matches_path_with(file, AS_SSHD_GLOBS))
}

/// Returns the patterns of an `Include` line, or `None` for any other line.
pub(super) fn included_by(line: &str) -> Option<impl Iterator<Item = String>> {
    let (keyword, value) = split(line);
    (keyword == "include").then(|| patterns(value))
}

/// Returns the `Match` blocks that affect how a user logs in.
pub fn match_blocks(config: &Path) -> Result<Vec<MatchBlock>> {
    let mut blocks = Vec::new();
    collect(config, None, 0, &mut blocks)?;
    blocks.retain(|block| !block.settings.is_empty());
    Ok(blocks)
}

/// Collects the `Match` blocks of one file. A block ends with its file, and covers the files that
/// it includes.
fn collect(
    file: &Path,
    mut open: Option<usize>,
    depth: usize,
    blocks: &mut Vec<MatchBlock>,
) -> Result<()> {
    for (index, line) in read(file)?.lines().enumerate() {
        let (keyword, value) = split(line);
        match keyword.as_str() {
            "match" => {
                open = Some(blocks.len());
                let place = Place { file: file.into(), line: index + 1 };
                let (criteria, settings) = (value.into(), Vec::new());
                blocks.push(MatchBlock { place, criteria, settings });
            }
            "include" if depth < DEEPEST_INCLUDE => {
                for included in patterns(value).flat_map(|pattern| expand(&pattern)) {
                    collect(&included, open, depth + 1, blocks)?;
                }
            }
            _ if bears_on_logins(&keyword) => {
                let block = open.and_then(|open| blocks.get_mut(open));
                if let Some(block) = block {
                    block.settings.push((keyword, value.replace('"', "")));
                }
            }
            _ => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_match_block_ends_with_its_file_and_takes_in_what_it_includes() {
        let directory = tempfile::tempdir().unwrap();
        let write = |name: &str, text: String| {
            fs::write(directory.path().join(name), text).unwrap();
            directory.path().join(name).display().to_string()
        };
        let first = write("first", "Match User a\n\tPasswordAuthentication=yes # why\n".into());
        let inner = write("inner", "AuthenticationMethods publickey\n".into());
        let main = format!(
            "Include {first}\nPubkeyAuthentication no\nmatch Group b\nInclude \"{inner}\"\n\
             Match User c\nX11Forwarding no\n"
        );
        let blocks = match_blocks(Path::new(&write("main", main))).unwrap();
        let found: Vec<_> =
            blocks.iter().map(|block| format!("{} {:?}", block.criteria, block.settings)).collect();
        let expected = [
            r#"User a [("passwordauthentication", "yes")]"#,
            r#"Group b [("authenticationmethods", "publickey")]"#,
        ];
        assert_eq!(found, expected);
    }
}
