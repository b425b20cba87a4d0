//! Whether a process belongs to someone who is far from this machine's USB ports. sudo tells PAM no
//! remote host, even inside an SSH session.

use std::fs;
use std::path::Path;

const MOST_ANCESTORS: usize = 64;

/// Asks logind, and where that does not know, looks at the process's ancestors. `root` is `/`.
pub fn is_remote(root: &Path, process: u32) -> bool {
    let groups =
        fs::read_to_string(root.join(format!("proc/{process}/cgroup"))).unwrap_or_default();
    let unit = |prefix, suffix| {
        groups.split(['/', '\n']).find_map(|it| it.strip_prefix(prefix)?.strip_suffix(suffix))
    };
    let logind = |kind: &str, name: &str| {
        fs::read_to_string(root.join("run/systemd").join(kind).join(name)).ok()
    };
    if let Some(session) = unit("session-", ".scope").and_then(|id| logind("sessions", id)) {
        return value(&session, "REMOTE") == "1";
    }
    // A desktop's terminals and tmux run under the user's service manager, in no session.
    let user = unit("user@", ".service").and_then(|uid| logind("users", uid));
    user.is_some_and(|user| value(&user, "SEATS").is_empty()) || descends_from_sshd(root, process)
}

fn value<'a>(file: &'a str, key: &str) -> &'a str {
    file.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).unwrap_or_default()
}

/// The variable also marks what has left sshd's tree, such as mosh and screen.
fn descends_from_sshd(root: &Path, process: u32) -> bool {
    let read = |process: u32, name| fs::read(root.join(format!("proc/{process}/{name}"))).ok();
    let parent = |process: &u32| {
        let stat = read(*process, "stat")?;
        let after_name = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
        after_name.split_ascii_whitespace().nth(1)?.parse().ok().filter(|&parent| parent > 1)
    };
    std::iter::successors(Some(process), parent).take(MOST_ANCESTORS).any(|process| {
        let variables = read(process, "environ").unwrap_or_default();
        variables.split(|&byte| byte == 0).any(|it| it.starts_with(b"SSH_CONNECTION="))
            || read(process, "comm").is_some_and(|name| name.starts_with(b"sshd"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_remote_with(files: &[(&str, &str)]) -> bool {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [("proc/9/stat", "9 (a) b) S 8 9")].iter().chain(files) {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        is_remote(root.path(), 9)
    }

    #[test]
    fn logind_decides_for_a_process_in_a_session() {
        let scope = ("proc/9/cgroup", "0::/user.slice/user-1000.slice/session-4.scope\n");
        assert!(is_remote_with(&[scope, ("run/systemd/sessions/4", "REMOTE=1\n")]));
        let stale = ("proc/8/environ", "SSH_CONNECTION=1\0");
        assert!(!is_remote_with(&[scope, stale, ("run/systemd/sessions/4", "REMOTE=0\n")]));
    }

    #[test]
    fn outside_a_session_a_user_without_a_seat_is_remote() {
        let unit = ("proc/9/cgroup", "0::/user.slice/user-7.slice/user@7.service/tmux.scope\n");
        assert!(is_remote_with(&[unit, ("run/systemd/users/7", "SEATS=\nACTIVE_SEATS=\n")]));
        assert!(!is_remote_with(&[unit, ("run/systemd/users/7", "SEATS=seat0\n")]));
    }

    #[test]
    fn without_logind_the_ancestors_decide() {
        assert!(!is_remote_with(&[("proc/8/environ", "NOT_SSH_CONNECTION=1\0")]));
        assert!(is_remote_with(&[("proc/8/environ", "A=b\0SSH_CONNECTION=1\0")]));
        assert!(is_remote_with(&[("proc/8/comm", "sshd-session\n")]));
    }
}
