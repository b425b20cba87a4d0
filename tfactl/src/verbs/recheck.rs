use serde_json::json;
use tfad_api::syslog::{Severity, Syslog};

use crate::context::Context;
use crate::error::{Answer, Result};
use crate::system::losses::{Loss, Losses};
use crate::system::rollout::journal::Journal;
use crate::system::rollout::{Lock, record};
use crate::ui::output::{escape, escape_lines};

/// Check that what was protected still is
///
/// Finds the services that tfactl protect has protected, and at which a login can now pass on one
/// factor, as after a package update has replaced a file. Each goes to syslog too, and the exit
/// status is then 1. It needs no daemon. Under systemd, tfa-recheck.service runs it by itself.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl recheck")]
pub struct Args {}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let out = context.out;
        // With the lock, no `protect` or `unprotect` is halfway through its edits.
        let lock = Lock::take()?;
        let losses = Losses::examine()?;
        log(&losses);
        let recorded = if Journal::load()?.is_none() { record::add(&lock, &[]) } else { Ok(()) };
        for error in [recorded, losses.publish()].into_iter().filter_map(Result::err) {
            out.warn(escape(&error.message));
        }

        let lost = losses.services();
        let mut lines = Vec::from_iter(losses.problems().map(|problem| problem + "\n"));
        let mut kept = Vec::from_iter(losses.0.keys().map(String::as_str));
        kept.retain(|service| !lost.contains(service));
        if !kept.is_empty() {
            lines.push(format!("Still protected: {}.", kept.join(", ")));
        } else if lost.is_empty() {
            lines.push("There is nothing to check until tfactl protect has been run.".into());
        }
        let value = json!({ "lost_services": lost, "services": losses });
        out.result(&value, escape_lines(lines.join("\n").trim_end()))?;
        Ok(lost.is_empty().into())
    }
}

fn log(losses: &Losses) {
    let mut syslog = Syslog::new("tfactl");
    for (service, Loss { message, fix }) in losses.each() {
        let line = format!("factor-lost service={service:?} detail={message:?} fix={fix:?}");
        // The result is printed too.
        let _ = syslog.send(Severity::Critical, &line);
    }
}
