//! The record of the open trial. It is on disk before any file changes, so that whoever finds it
//! can end the trial: the admin, the watcher, or the next boot.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::patch::{self, Patch};
use super::{Lock, RUN_DIR, STATE_DIR, make_private_directory, record};
use crate::error::{Error, Result};
use crate::system::pam::stack::Tree;
use crate::system::pam::{edit, marks, wrapper};
use crate::system::sshd::dropin;

const JOURNAL: &str = "/var/lib/tfactl/trial.json";
const UNIT: &str = "/etc/systemd/system/tfactl-trial.service";
const UNIT_LINK: &str = "/etc/systemd/system/multi-user.target.wants/tfactl-trial.service";

#[derive(Debug, Serialize, Deserialize)]
pub struct Journal {
    /// When the trial began. This also distinguishes it from a later trial.
    pub started: Timestamp,
    pub seconds: u64,
    pub services: Vec<String>,
    #[serde(rename = "changes")]
    pub patches: Vec<Patch>,
}

/// How a trial ended.
#[derive(Debug, Serialize, Deserialize)]
pub struct Outcome {
    started: Timestamp,
    pub kept: bool,
    pub why: String,
}

fn outcome_file() -> PathBuf {
    Path::new(RUN_DIR).join("outcome.json")
}

fn store(path: &Path, value: &impl Serialize) -> Result<()> {
    patch::write(path, Some(&serde_json::to_vec(value).map_err(Error::failure)?))
}

impl Outcome {
    /// Returns how the trial that began at `started` ended, or `None` while it is open.
    pub fn of(started: Timestamp) -> Option<Self> {
        let outcome: Self = serde_json::from_slice(&fs::read(outcome_file()).ok()?).ok()?;
        (outcome.started == started).then_some(outcome)
    }
}

impl Journal {
    pub fn load() -> Result<Option<Self>> {
        let text = patch::read(Path::new(JOURNAL))?;
        let journal = text.map(|text| serde_json::from_slice(&text)).transpose();
        journal.map_err(|cause| {
            Error::failure(format!("cannot read {JOURNAL}: {cause}"))
                .hint("Remove it, and run: tfactl unprotect --all")
        })
    }

    /// Records the start of the trial. `program` is the path of tfactl, for the next boot to run.
    pub fn open(&self, _: &Lock, program: &Path) -> Result<()> {
        make_private_directory(Path::new(STATE_DIR))?;
        store(Path::new(JOURNAL), self)?;
        let link = Path::new(UNIT_LINK);
        if !link.parent().is_some_and(Path::is_dir) {
            return Ok(());
        }
        let unit = format!(
            "[Unit]\n\
             Description=Undo the trial of tfactl protect that a reboot cut short\n\
             ConditionPathExists={JOURNAL}\n\
             RequiresMountsFor={STATE_DIR}\n\
             Before=ssh.service sshd.service systemd-user-sessions.service\n\n\
             [Service]\n\
             Type=oneshot\n\
             ExecStart=\"{}\" unprotect --trial\n",
            program.display()
        );
        patch::write(link, None)?;
        symlink(UNIT, link).map_err(|cause| Error::file("create", link, cause))?;
        patch::write(Path::new(UNIT), Some(unit.as_bytes()))
    }

    pub fn keep(&self, lock: &Lock, why: &str) -> Result<()> {
        for patch in self.patches.iter().filter(|patch| !patch.is_for_sshd()) {
            let text = patch::read(&patch.path)?;
            let text = text.map(|text| marks::without_trial_rule(&text));
            patch::apply(Patch::to(&patch.path, text)?.as_slice())?;
        }
        self.close(true, why)?;
        // The change stands either way, and `tfactl recheck` finds its marks later.
        let _ = record::add(lock, &self.services);
        Ok(())
    }

    /// Restores as many files as it can. If one cannot be, the trial stays open.
    pub fn undo(&self, _: &Lock, why: &str) -> Result<()> {
        let results: Vec<_> = self.patches.iter().rev().map(revert).collect();
        results.into_iter().collect::<Result<()>>()?;
        self.close(false, why)
    }

    fn close(&self, kept: bool, why: &str) -> Result<()> {
        for path in [JOURNAL, UNIT_LINK, UNIT] {
            patch::write(Path::new(path), None)?;
        }
        // It stays if it holds anything else.
        let _ = fs::remove_dir(STATE_DIR);
        let (started, why) = (self.started, why.into());
        store(&outcome_file(), &Outcome { started, kept, why })
    }
}

fn revert(patch: &Patch) -> Result<()> {
    let current = patch::read(&patch.path)?;
    let unmarked = |text: &Option<Vec<u8>>| match text.as_deref()? {
        text if patch.is_for_sshd() => dropin::undo(&patch.path, text),
        text => edit::unprotect(&Tree::system(), &patch.path, text),
    };
    // A service whose own file could not be restored still includes the wrapper.
    let needed = patch.before.is_none() && wrapper::is_needed(&Tree::system(), &patch.path);
    if current == patch.before || needed {
        Ok(())
    } else if current == patch.after {
        patch.put(patch.before.as_deref())
    } else if unmarked(&patch.before) == patch.before {
        patch.put(unmarked(&current).as_deref())
    } else {
        // Edited during a trial of other options: the edit cannot be told from the trial.
        let mut copy = patch.path.clone().into_os_string();
        copy.push(".tfactl.save");
        patch::write(Path::new(&copy), current.as_deref())?;
        patch.put(patch.before.as_deref())
    }
}
