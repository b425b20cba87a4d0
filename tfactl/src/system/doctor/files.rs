//! The daemon's files: its configuration, its key, its database and the overrides.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use nix::unistd::User;
use tfad_api::admin::DaemonStatus;
use tfad_api::override_file::{self, Terms};
use tfad_api::paths;

use super::Finding;
use super::permissions::{examine_no_link, examine_only_root_writes, examine_private};
use crate::ui::output::shell_word;
use crate::ui::time;

/// The paths of the daemon's files: as the daemon reports them, or else the defaults.
pub struct Layout {
    config: PathBuf,
    state_dir: PathBuf,
    run_dir: PathBuf,
}

impl Layout {
    pub fn of(status: Option<&DaemonStatus>) -> Self {
        let socket = status.and_then(|status| status.socket.as_deref()).map(Path::new);
        Self {
            config: status.map_or(paths::CONFIG, |status| &status.config).into(),
            state_dir: status.map_or(paths::STATE_DIR, |status| &status.state_dir).into(),
            run_dir: socket.and_then(Path::parent).unwrap_or(Path::new(paths::RUN_DIR)).into(),
        }
    }

    pub fn examine(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        for path in self.config.ancestors().take(2) {
            findings.extend(examine_only_root_writes(path));
        }
        let joined = self.state_dir.join(paths::JOINED_DIR);
        let registry = if joined.exists() { &joined } else { &self.state_dir };
        let [key, database] =
            [paths::KEY_FILE, paths::DATABASE_FILE].map(|name| registry.join(name));
        for path in [&self.state_dir, &joined, &key, &database] {
            findings.extend(examine_private(path, &self.state_dir));
        }
        for path in self.override_dirs() {
            findings
                .extend(examine_no_link(&path).or_else(|| examine_private(&path, &self.state_dir)));
        }
        if database.exists() && !key.exists() {
            let message = format!("{} is gone, and no device works without it", key.display());
            let fix = "Put the file back, or run tfactl restore with a backup.";
            findings.push(Finding::problem("key", message, fix));
        }
        findings.extend(self.override_files().filter_map(|path| examine_override(&path)));
        findings
    }

    /// The names that have an override file, whether or not it counts.
    pub fn override_users(&self) -> Vec<String> {
        let files = self.override_files();
        files.filter_map(|path| Some(user_of(&path)?.into())).collect()
    }

    fn override_dirs(&self) -> [PathBuf; 2] {
        [&self.state_dir, &self.run_dir].map(|directory| directory.join(paths::OVERRIDE_DIR))
    }

    fn override_files(&self) -> impl Iterator<Item = PathBuf> {
        let directories = self.override_dirs().into_iter().filter(|it| !it.is_symlink());
        let entries = directories.filter_map(|it| it.read_dir().ok()).flatten();
        entries.flatten().map(|entry| entry.path())
    }
}

fn user_of(path: &Path) -> Option<&str> {
    path.file_name()?.to_str()?.strip_prefix(paths::OVERRIDE_PREFIX)
}

fn examine_override(path: &Path) -> Option<Finding> {
    let user = user_of(path)?;
    let file = path.symlink_metadata().ok()?;
    let revoke = format!("Once it is not needed: tfactl override {} --revoke", shell_word(user));
    let void = |why: &str| {
        let message = format!("{} does not count, since {why}", path.display());
        Finding::warning(
            "override",
            message,
            "Remove it; tfactl override USER makes one that does.",
        )
    };
    let holder = User::from_name(user).ok().flatten().map(|it| it.uid.as_raw());
    let is_roots_file = file.is_file() && file.uid() == 0;
    let finding = match is_roots_file.then(|| terms(path, &file)) {
        None => void("it is not a regular file of root's"),
        _ if holder.is_none() => void("there is no such account"),
        Some(None) => void("it is neither empty nor written by tfactl override"),
        Some(Some(Terms { uid: uid @ Some(_), .. })) if uid != holder => {
            void("the name had another uid when it was placed")
        }
        Some(Some(Terms { expires: None, .. })) => {
            Finding::problem("override", "an override that never expires stands for", revoke)
        }
        Some(Some(Terms { expires: Some(second), .. })) => {
            let is_over = second <= Timestamp::now().as_second();
            let until = time::local(Timestamp::from_second(second).unwrap_or(Timestamp::MAX));
            if is_over {
                void("it has expired")
            } else {
                Finding::warning(
                    "override",
                    format!("an override stands until {until} for"),
                    revoke,
                )
            }
        }
    };
    Some(finding.about(vec![user.into()]))
}

fn terms(path: &Path, file: &Metadata) -> Option<Terms> {
    let is_short = file.len() <= override_file::LONGEST as u64;
    Terms::parse(&is_short.then(|| fs::read_to_string(path).ok())??)
}
