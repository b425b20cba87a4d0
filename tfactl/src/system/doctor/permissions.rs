//! Owners and modes, and commands to fix them that are safe for root to paste.
//!
//! `chown` and `chmod` follow links, and whoever can write to a directory can put one there, even
//! after doctor has looked.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::User;
use tfad_api::DAEMON_USER;

use super::Finding;
use crate::ui::output::shell_word;

/// The most links that are followed in one path, as in the kernel.
const MOST_LINKS: usize = 40;

/// Reports a file of the daemon's that has the wrong owner or is open to others. The daemon may run
/// as root or as its own user, and owns `state_dir`.
pub fn examine_private(path: &Path, state_dir: &Path) -> Option<Finding> {
    let (file, shown) = (fs::metadata(path).ok()?, path.display());
    let daemon = User::from_name(DAEMON_USER).ok().flatten();
    let is_daemon = |uid: u32| uid == 0 || daemon.as_ref().is_some_and(|it| it.uid.as_raw() == uid);
    let owner = fs::metadata(state_dir).ok()?.uid();
    if !is_daemon(file.uid()) || (file.uid() != owner && is_daemon(owner)) {
        let message = format!("{shown} belongs to uid {}, not to the daemon", file.uid());
        let owner = if owner == 0 { "root" } else { DAEMON_USER };
        return Some(problem(message, path, |word| format!("chown -h {owner} {word}")));
    }
    let mode = file.mode() & 0o777;
    let message = format!("{shown} is open to other users (mode {mode:03o})");
    let command = |word: &str| match file.uid() {
        0 => format!("chmod go= {word}"),
        _ => format!("runuser -u {DAEMON_USER} -- chmod go= {word}"),
    };
    (mode & 0o077 != 0).then(|| problem(message, path, command))
}

/// Reports a file that decides who logs in, if anyone but root can change it.
pub fn examine_only_root_writes(path: &Path) -> Option<Finding> {
    let (file, shown) = (fs::metadata(path).ok()?, path.display());
    let message =
        format!("{shown} can be changed by others than root, who can then skip the factor");
    let command = |word: &str| format!("chown -h root {word}; chmod go-w {word}");
    (!is_roots_alone(&file)).then(|| problem(message, path, command))
}

/// Reports a directory of overrides that is a link, which `tfactl override` does not follow.
pub fn examine_no_link(path: &Path) -> Option<Finding> {
    let message = format!("{} is a link, and not a directory", path.display());
    let fix =
        format!("Find out who made it, and remove it: rm {}", shell_word(&path.to_string_lossy()));
    path.is_symlink().then(|| Finding::problem("permissions", message, fix))
}

/// Advises `command` for the file itself, unless someone other than root may have chosen the file.
fn problem(message: String, path: &Path, command: impl FnOnce(&str) -> String) -> Finding {
    let fix = match (doubt_about(path, MOST_LINKS), path.canonicalize()) {
        (None, Ok(real)) => format!("Run: {}", command(&shell_word(&real.to_string_lossy()))),
        (doubt, _) => format!(
            "{}, and may lead to another file than is meant. Change no owner or mode through it.\n\
             Find out who made it, and put the real file in its place.",
            doubt.unwrap_or_else(|| format!("{} cannot be resolved", path.display()))
        ),
    };
    Finding::problem("permissions", message, fix)
}

/// Names a link on the way to `path` that someone other than root may have made.
fn doubt_about(path: &Path, links_left: usize) -> Option<String> {
    path.ancestors().find_map(|step| {
        let (file, parent) = (step.symlink_metadata().ok()?, step.parent()?);
        let is_link = file.is_symlink();
        let is_hard_link = file.is_file() && file.nlink() > 1;
        if !is_link && !is_hard_link {
            return None;
        }
        if links_left == 0 || !parent.metadata().is_ok_and(|it| is_roots_alone(&it)) {
            return Some(format!("{} is a link", step.display()));
        }
        doubt_about(&parent.join(step.read_link().ok()?), links_left - 1)
    })
}

fn is_roots_alone(file: &fs::Metadata) -> bool {
    file.uid() == 0 && file.mode() & 0o022 == 0
}
