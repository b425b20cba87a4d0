use std::fmt::Display;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::json;

use crate::context::Context;
use crate::error::{Answer, Error, Kind, Result};
use crate::system::doctor::{Finding, Findings};
use crate::system::pam::edit::Options;
use crate::system::pam::stack::Tree;
use crate::system::pam::twins;
use crate::system::rollout::forecast::Forecast;
use crate::system::rollout::journal::Journal;
use crate::system::rollout::plan::{self, Plan};
use crate::system::rollout::{Lock, patch, record, trial};
use crate::ui::output::{Output, escape};
use crate::ui::terminal::Interrupts;
use crate::ui::time;

const OPENVPN: &str = "openvpn";

/// Turn the second factor on for PAM services
///
/// Shows the change, and who would be locked out or would get in without a code. Then it makes
/// the change as a trial: unless someone logs in to each service with a code, or you confirm, it
/// undoes itself, even if your connection drops. For sshd it also writes a drop-in and reloads
/// sshd. Protecting sudo covers sudo-i too, and su covers su-l.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl protect sshd\n  \
    tfactl protect sshd --with-key --except-group automation --yes\n  \
    tfactl protect swaylock --one-prompt")]
pub struct Args {
    /// A file in /etc/pam.d, such as sshd, login or sudo
    #[arg(value_name = "SERVICE", value_parser = plan::parse_service, required_unless_present = "watch")]
    services: Vec<String>,
    /// For sshd: demand an SSH key and a code, and no password
    #[arg(long)]
    with_key: bool,
    /// For programs that ask only once: the code is typed straight after the password
    #[arg(long, conflicts_with = "with_key")]
    one_prompt: bool,
    /// Let the members of this group log in as before; may be repeated
    #[arg(long, value_name = "GROUP", value_parser = plan::parse_group)]
    except_group: Vec<String>,
    /// Keep the change without a trial, or confirm the open trial
    #[arg(long, short)]
    yes: bool,
    /// How long the trial lasts
    #[arg(long, value_name = "DURATION", default_value = "3m", value_parser = time::parse_duration, conflicts_with = "yes")]
    trial: Duration,
    /// Show the change and what would follow from it, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Be the watcher of the trial that began at this time
    #[arg(long, hide = true)]
    watch: Option<Timestamp>,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        if let Some(started) = self.watch {
            return trial::watch(started, context.endpoints.clone()).map(|()| Answer::Yes);
        }
        let out = context.out;
        let lock = Lock::take()?;
        if let Some(journal) = Journal::load()? {
            return self.confirm(out, &lock, &journal);
        }
        let plan = self.plan()?;
        let names = plan.covered.join(", ");
        if plan.patches.is_empty() {
            if !self.dry_run {
                add_to_record(out, &lock, &plan);
            }
            let text = format!("Already protected: {names}. Nothing is changed.");
            return self.report(out, &plan, &Findings::default(), text);
        }
        let mut forecast = Forecast::of(context, &plan)?;
        if !self.one_prompt && plan.changed.iter().any(|service| service == OPENVPN) {
            let message = "a client can give the code only if it has a static challenge";
            let fix = "Set `static-challenge` in each client, or add --one-prompt.";
            forecast.findings.add_for(OPENVPN, [Finding::warning("asks-once", message, fix)]);
        }
        let findings = &forecast.findings;
        let diffs: String = plan.patches.iter().map(patch::Patch::diff).collect();
        out.say(format!("{diffs}\n{forecast}"))?;
        if self.dry_run {
            return self.report(out, &plan, findings, "Nothing is changed.");
        }

        let protected = if forecast.reload_by_hand {
            format!("Protected once sshd is reloaded or started: {names}")
        } else {
            format!("Protected: {names}")
        };
        let _interrupts = Interrupts::defer()?;
        if self.yes {
            forecast.refuse_lockout()?;
            patch::apply(&plan.patches)?;
            add_to_record(out, &lock, &plan);
            let text = format!("{protected}. Try a new login before you close this one.");
            return self.report(out, &plan, findings, text);
        }
        let started = trial::start(&lock, &plan, self.trial, &context.endpoints)?;
        drop(lock);
        out.say(format!(
            "The change is on trial, and undoes itself in {}.\n\
             To keep it, log in to {} with a code from another terminal.\n\
             Or type yes to keep it as it is, or no to undo it now.",
            time::span(self.trial.as_secs()),
            plan.services.join(" and "),
        ))?;
        let outcome = trial::attend(started, self.trial)?;
        if !outcome.kept {
            patch::remind_to_reload(out, &plan.patches);
            let error = Error::failure(format!("the change is undone: {}", outcome.why));
            return Err(error.hint("If a login failed, tfactl log says why."));
        }
        let text = format!("{protected}, since {}.", escape(&outcome.why));
        self.report(out, &plan, findings, text)
    }

    fn plan(&self) -> Result<Plan> {
        let mut except_groups = self.except_group.clone();
        except_groups.sort();
        except_groups.dedup();
        let options =
            Options { with_key: self.with_key, one_prompt: self.one_prompt, except_groups };
        plan::protect(&Tree::system(), &self.services, &options)
    }

    /// Confirms the open trial. Only the command that began it, repeated with `--yes`, does so.
    fn confirm(&self, out: Output, lock: &Lock, journal: &Journal) -> Result<Answer> {
        let covered = twins::along_with(&Tree::system(), &self.services);
        if self.yes && !self.dry_run && journal.services.iter().all(|it| covered.contains(it)) {
            let plan = self.plan()?;
            if plan.patches.is_empty() {
                journal.keep(lock, "it was confirmed with --yes")?;
                patch::remind_to_reload(out, &journal.patches);
                let text = format!("Protected: {}. The trial is over.", covered.join(", "));
                return self.report(out, &plan, &Findings::default(), text);
            }
        }
        let cause = format!("a trial of {} is open", journal.services.join(" "));
        Err(Error::new(Kind::Exists, cause).hint(
            "To keep it, repeat its command with --yes. To undo it: tfactl unprotect --trial",
        ))
    }

    fn report(
        &self,
        out: Output,
        plan: &Plan,
        findings: &Findings,
        text: impl Display,
    ) -> Result<Answer> {
        let value = json!({
            "dry_run": self.dry_run,
            "services": plan.covered,
            "changes": patch::to_json(&plan.patches),
            "findings": findings,
        });
        out.result(&value, text).map(|()| Answer::Yes)
    }
}

/// Records the services for `tfactl recheck`. They are protected even if that fails.
fn add_to_record(out: Output, lock: &Lock, plan: &Plan) {
    if let Err(error) = record::add(lock, &plan.covered) {
        out.warn(escape(&format!("a loss of this protection may go unnoticed: {error}")));
    }
}
