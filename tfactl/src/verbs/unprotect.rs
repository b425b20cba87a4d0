use std::collections::BTreeSet;
use std::path::PathBuf;

use serde_json::json;

use crate::context::Context;
use crate::error::{Answer, Error, Result};
use crate::system::pam::stack::Tree;
use crate::system::pam::twins;
use crate::system::rollout::journal::Journal;
use crate::system::rollout::patch::{self, Patch};
use crate::system::rollout::{Lock, plan, record, removal};
use crate::system::sshd;
use crate::ui::output::{Output, escape};
use crate::ui::terminal::Interrupts;

/// Turn the second factor off for PAM services
///
/// Takes out what protect put in, and keeps whatever else has been edited since. It needs no
/// daemon, and devices stay registered. If a line that protect did not write still names the
/// module, it does the rest and then fails. Unprotecting sudo covers sudo-i too, and su covers su-l.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl unprotect sshd")]
#[group(required = true, multiple = false)]
pub struct Args {
    /// A file in /etc/pam.d, such as sshd, login or sudo
    #[arg(value_name = "SERVICE", value_parser = plan::parse_service)]
    services: Vec<String>,
    /// Every service that it can
    #[arg(long)]
    all: bool,
    /// Every service, or none if one would keep the module; for removing tfa
    #[arg(long)]
    all_or_nothing: bool,
    /// Only tell whether --all-or-nothing would succeed once this file is rid of the module
    #[arg(long, hide = true, value_name = "FILE")]
    could_remove_after: Option<PathBuf>,
    /// Only undo the open trial
    #[arg(long)]
    trial: bool,
}

/// What has been done so far, which is reported even if the rest fails.
#[derive(Default)]
struct Done {
    trial: Option<Journal>,
    patches: Vec<Patch>,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let out = context.out;
        let lock = Lock::take()?;
        let _interrupts = Interrupts::defer()?;
        let services = twins::along_with(&Tree::system(), &self.services);
        if self.all_or_nothing || self.could_remove_after.is_some() {
            self.look_first().map_err(|error| ending_with(error, "Nothing is changed."))?;
        }
        if self.could_remove_after.is_some() {
            return Ok(Answer::Yes);
        }
        let (asking, mut done) = (services_with_module(), Done::default());
        let ending = self.undo(out, &lock, &services, &mut done);
        let freed = Vec::from_iter(&asking - &services_with_module());
        let is_named = |service: &String| services.is_empty() || services.contains(service);
        let is_over = |it: &String| freed.contains(it) || (ending.is_ok() && is_named(it));
        if !self.trial
            && let Err(error) = record::forget(&lock, is_over)
        {
            out.warn(escape(&format!("tfactl recheck will take this for a loss: {error}")));
        }

        let undone = done.trial.iter().flat_map(|journal| &journal.patches);
        patch::remind_to_reload(out, undone.chain(&done.patches));
        let mut lines = Vec::from_iter(
            done.trial
                .as_ref()
                .map(|journal| format!("The trial of {} is undone.", journal.services.join(", "))),
        );
        lines.extend(done.patches.iter().map(Patch::diff));
        let patches = patch::to_json(&done.patches);
        let mut value = json!({ "trial_undone": done.trial.is_some(), "changes": patches });
        if let Err(error) = ending {
            let summary = match (lines.is_empty(), freed.join(", ").as_str()) {
                (true, _) => "Nothing is changed.".into(),
                (_, "") => "The changes above are made.".into(),
                (_, freed) => format!("The second factor is now OFF for: {freed}."),
            };
            let error = ending_with(error, &summary);
            lines.iter().try_for_each(|line| out.say(line))?;
            if !out.is_json() {
                return Err(error);
            }
            Output::new(false).report(&error);
            value["error"] = json!(error);
            return out.json(&value).map(|()| Answer::Failed);
        }
        lines.push(match (self.trial, services.is_empty()) {
            (true, _) => "No trial is open.".into(),
            (_, true) => "No service asks for a second factor.".into(),
            _ => format!("Not asking for a second factor: {}.", services.join(", ")),
        });
        out.result(&value, lines.join("\n")).map(|()| Answer::Yes)
    }

    fn look_first(&self) -> Result<()> {
        let tree = Tree::system();
        let mut removal = removal::plan(&tree, None)?;
        removal.left.retain(|place| Some(&place.file) != self.could_remove_after.as_ref());
        removal.complete(&tree)
    }

    fn undo(&self, out: Output, lock: &Lock, services: &[String], done: &mut Done) -> Result<()> {
        let tree = Tree::system();
        let concerned = |journal: &Journal| {
            let patches = |file: PathBuf| journal.patches.iter().any(|patch| patch.path == file);
            let covers = |it: &String| journal.services.contains(it) || patches(tree.own_file(it));
            services.is_empty() || services.iter().any(covers)
        };
        if let Some(journal) = Journal::load()?.filter(concerned) {
            journal.undo(lock, "tfactl unprotect was run")?;
            done.trial = Some(journal);
        }
        if self.trial {
            return Ok(());
        }
        let removal = removal::plan(&tree, Some(services).filter(|it| !it.is_empty()))?;
        for patch in &removal.patches {
            if let Err(error) = put(out, patch, patch.after.as_deref()) {
                while let Some(made) = done.patches.last().filter(|_| self.all_or_nothing) {
                    put(out, made, made.before.as_deref())?;
                    done.patches.pop();
                }
                return Err(error);
            }
            done.patches.push(patch.clone());
        }
        removal.complete(&tree)
    }
}

fn services_with_module() -> BTreeSet<String> {
    let tree = Tree::system();
    let mut services = tree.services().unwrap_or_default();
    services.retain(|service| tree.stack(service).is_ok_and(|stack| stack.has_module()));
    services
}

/// Appends `summary` to the error. People read the last line, so it says what state the host is
/// left in.
fn ending_with(mut error: Error, summary: &str) -> Error {
    let hint = error.hint.take().map(|hint| hint + "\n");
    error.hint(hint.unwrap_or_default() + summary)
}

/// Writes the file of a patch. Undoing must not depend on sshd, which may be broken or gone.
fn put(out: Output, patch: &Patch, text: Option<&[u8]>) -> Result<()> {
    patch::write(&patch.path, text)?;
    if patch.is_for_sshd()
        && let Err(error) = sshd::reload::reload()
    {
        out.warn(escape(&format!("sshd is not reloaded: {error}")));
    }
    Ok(())
}
