//! Owners and modes, the key, and override files.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use nix::unistd::User;
use tfad_api::registry::DaemonStatus;
use tfad_api::{DAEMON_USER, paths};

use super::Finding;
use crate::time;

/// The daemon's files, where it says that they are or else where they usually are.
pub struct Layout {
    config: PathBuf,
    state_dir: PathBuf,
    run_dir: PathBuf,
}

impl Layout {
    pub fn of(status: Option<&DaemonStatus>) -> Self {
        let socket = status
            .and_then(|status| status.socket.as_deref())
            .map(Path::new);
        Self {
            config: status.map_or(paths::CONFIG, |status| &status.config).into(),
            state_dir: status
                .map_or(paths::STATE_DIR, |status| &status.state_dir)
                .into(),
            run_dir: socket
                .and_then(Path::parent)
                .unwrap_or(Path::new(paths::RUN_DIR))
                .into(),
        }
    }

    pub fn check(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        for path in self.config.ancestors().take(2) {
            findings.extend(check_only_root_writes(path));
        }
        let [key, database] =
            [paths::KEY_FILE, paths::DATABASE_FILE].map(|name| self.state_dir.join(name));
        let overrides =
            [&self.state_dir, &self.run_dir].map(|directory| directory.join(paths::OVERRIDE_DIR));
        for path in [&self.state_dir, &key, &database]
            .into_iter()
            .chain(&overrides)
        {
            findings.extend(self.check_private(path));
        }
        if database.exists() && !key.exists() {
            let message = format!("{} is gone, and no device works without it", key.display());
            let fix = "Put the file back, or run tfactl restore with a backup.";
            findings.push(Finding::problem("key", message, fix));
        }
        for entry in overrides
            .iter()
            .filter_map(|directory| directory.read_dir().ok())
            .flatten()
        {
            findings.extend(entry.ok().and_then(|entry| check_override(&entry.path())));
        }
        findings
    }

    /// The daemon may run as root or as its own user, but has to own what it keeps.
    fn check_private(&self, path: &Path) -> Option<Finding> {
        let (file, shown) = (fs::metadata(path).ok()?, path.display());
        let daemon = User::from_name(DAEMON_USER)
            .ok()
            .flatten()
            .map(|user| user.uid.as_raw());
        let is_daemon = |uid: &u32| *uid == 0 || Some(*uid) == daemon;
        let owner = fs::metadata(&self.state_dir).ok()?.uid();
        if !is_daemon(&file.uid()) || (file.uid() != owner && is_daemon(&owner)) {
            let message = format!("{shown} belongs to uid {}, not to the daemon", file.uid());
            let owner = if owner == 0 { "root" } else { DAEMON_USER };
            return Some(Finding::problem(
                "permissions",
                message,
                format!("Run: chown {owner} {shown}"),
            ));
        }
        let message = format!(
            "{shown} is open to other users (mode {:03o})",
            file.mode() & 0o777
        );
        let finding = Finding::problem("permissions", message, format!("Run: chmod go= {shown}"));
        (file.mode() & 0o077 != 0).then_some(finding)
    }
}

/// For a file that decides who logs in.
pub fn check_only_root_writes(path: &Path) -> Option<Finding> {
    let (file, shown) = (fs::metadata(path).ok()?, path.display());
    let message =
        format!("{shown} can be changed by others than root, who can then skip the factor");
    let fix = format!("Run: chown root {shown}; chmod go-w {shown}");
    (file.uid() != 0 || file.mode() & 0o022 != 0)
        .then(|| Finding::problem("permissions", message, fix))
}

fn check_override(path: &Path) -> Option<Finding> {
    let user = path
        .file_name()?
        .to_str()?
        .strip_prefix(paths::OVERRIDE_PREFIX)?;
    let file = path.symlink_metadata().ok()?;
    let revoke = format!("Once it is not needed: tfactl override {user} --revoke");
    let void = |why: &str| {
        let message = format!("{} does not count, since {why}", path.display());
        Finding::warning(
            "override",
            message,
            "Remove it; tfactl override USER makes one that does.",
        )
    };
    let finding = if !file.is_file() || file.uid() != 0 {
        void("it is not a regular file of root's")
    } else if !matches!(User::from_name(user), Ok(Some(_))) {
        void("there is no such account")
    } else if file.len() == 0 {
        Finding::problem(
            "override",
            "an override that never expires stands for",
            revoke,
        )
    } else {
        match expiry(path, &file) {
            Some(until) if until > Timestamp::now() => {
                let message = format!("an override stands until {} for", time::local(until));
                Finding::warning("override", message, revoke)
            }
            Some(_) => void("it has expired"),
            None => void("it is neither empty nor holds an expiry"),
        }
    };
    Some(finding.about(vec![user.into()]))
}

fn expiry(path: &Path, file: &Metadata) -> Option<Timestamp> {
    let text = (file.len() < 100).then(|| fs::read_to_string(path).ok())??;
    let terms = tfad_api::override_file::Terms::parse(&text)?;
    Timestamp::from_second(terms.expires?).ok()
}
