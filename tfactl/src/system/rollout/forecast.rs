//! Predicts the results of a plan, by running doctor on the host as it would be afterwards.

use std::collections::BTreeSet;

use tfad_api::admin::Status;

use super::patch;
use super::plan::Plan;
use crate::context::Context;
use crate::error::{Error, Kind, Result};
use crate::system::doctor::accounts::{self, ShellUser};
use crate::system::doctor::{self, Finding, Findings, lockouts, polkit, stacks};
use crate::system::pam::twins;
use crate::system::sshd::{self, reload};

pub struct Forecast {
    pub findings: Findings,
    /// Whether sshd's new settings will wait for the admin to reload it.
    pub reload_by_hand: bool,
    /// The services that nobody could log in to.
    shut: Vec<String>,
}

impl Forecast {
    /// Makes the forecast for `plan`. Fails if no login could get a verdict, because the daemon is
    /// not ready or the module is missing.
    pub fn of(context: &mut Context, plan: &Plan) -> Result<Self> {
        let status = context.call(&Status {})?;
        if !status.ready {
            let problems = status.problems.join("\n");
            let cause =
                format!("nothing is changed, since tfad would refuse every login\n{problems}");
            return Err(Error::new(Kind::Unavailable, cause));
        }
        let mut forecast = Self {
            findings: Findings::default(),
            reload_by_hand: patch::need_reload_by_hand(&plan.patches),
            shut: Vec::new(),
        };
        let accounts = accounts::with_shell()?;
        for service in plan.changed.iter().chain(&plan.includers) {
            forecast.examine(context, plan, service, &accounts)?;
        }
        if !forecast.shut.is_empty() && has_unlisted_users(context, &accounts)? {
            forecast.shut.clear();
        }
        forecast.findings.extend(accounts::examine_unlisted());
        let leads_to_root = |it: &String| twins::PAIRS.as_flattened().contains(&it.as_str());
        if plan.changed.iter().any(leads_to_root) {
            forecast.findings.extend(polkit::examine(&plan.tree));
        }
        for service in &plan.includers {
            let message = "includes a file that changes, and so asks for a code too";
            let finding = Finding::warning("includes", message, "Try a login there as well.");
            forecast.findings.add_for(service, [finding]);
        }
        if forecast.reload_by_hand {
            let finding = Finding::warning("sshd-reload", reload::NOT_FOUND, reload::BY_HAND);
            forecast.findings.add_for(sshd::SERVICE, [finding]);
        }
        Ok(forecast)
    }

    fn examine(
        &mut self,
        context: &mut Context,
        plan: &Plan,
        service: &str,
        accounts: &[ShellUser],
    ) -> Result<()> {
        let stack = plan.tree.stack(service)?;
        if let Some(missing) = stacks::examine_installed(&stack) {
            let cause = format!("nothing is changed, since {}", missing.message);
            return Err(Error::new(Kind::NotFound, cause).hint(missing.fix));
        }
        let both = plan.sshd.as_ref().filter(|_| service == sshd::SERVICE);
        let sshd = both.map(|(_, after)| after);
        let fates = lockouts::examine(context, service, &stack, accounts, sshd)?;
        if fates.shut_everyone_out() {
            self.shut.push(service.into());
        }
        let findings = &mut self.findings;
        findings.add_for(service, fates.findings());
        findings.add_for(service, doctor::examine_service(service, &stack, sshd));
        if let Some((before, after)) = both {
            findings.add_for(service, doctor::sshd::examine_opened(before, after));
            findings.add_for(service, doctor::sshd::examine_unlocked(before, accounts));
        }
        let pair = twins::PAIRS.into_iter().find(|pair| pair.contains(&service));
        findings.extend(pair.and_then(|pair| stacks::examine_twins(&plan.tree, pair)));
        Ok(())
    }

    /// Fails if nobody could log in to a service. Call it before an edit that will not undo itself.
    pub fn refuse_lockout(&self) -> Result<()> {
        if self.shut.is_empty() {
            return Ok(());
        }
        let services = self.shut.join(" or ");
        let cause = format!("nothing is changed, since nobody could log in to {services}");
        Err(Error::new(Kind::Invalid, cause).hint(
            "Let someone in first, as with tfactl enroll USER. Or leave out --yes, for a trial.",
        ))
    }
}

/// Whether a user whom NSS does not list has a device, and so can probably log in. A directory
/// service may not list its users.
fn has_unlisted_users(context: &mut Context, listed: &[ShellUser]) -> Result<bool> {
    let listed: BTreeSet<&String> = listed.iter().map(|account| &account.user.name).collect();
    let enrolled = accounts::enrolled(context)?;
    Ok(enrolled.iter().any(|name| !listed.contains(name) && accounts::has_shell(name)))
}
