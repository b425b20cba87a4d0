//! Predicts the results of a plan, by running doctor on the host as it would be afterwards.

use std::fmt;

use tfad_api::admin::Status;

use super::patch;
use super::plan::Plan;
use crate::context::Context;
use crate::error::{Error, Kind, Result};
use crate::system::doctor::accounts::{self, ShellUser};
use crate::system::doctor::lockouts::demands::Demands;
use crate::system::doctor::{self, Finding, Findings, Severity, lockouts, polkit, selinux, stacks};
use crate::system::pam::twins;
use crate::system::sshd::{self, reload};

const PASSWORDS_STILL_WORK: &str = "Passwords still work, despite `PasswordAuthentication no`: \
    sshd asks for them through PAM, and then for the code.";

pub struct Forecast {
    /// Whether the diff turns sshd's password method off, though logins still take a password.
    moves_passwords: bool,
    pub findings: Findings,
    /// Whether sshd's new settings will wait for the admin to reload it.
    pub reload_by_hand: bool,
    /// The services that nobody could log in to.
    shut: Vec<String>,
    /// Whether SELinux keeps login programs from the daemon.
    selinux_denies: bool,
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
        let access = selinux::examine_access(Some(&status));
        let mut forecast = Self {
            moves_passwords: false,
            findings: Findings::default(),
            reload_by_hand: patch::need_reload_by_hand(&plan.patches),
            shut: Vec::new(),
            selinux_denies: access.as_ref().is_some_and(|it| it.severity == Severity::Problem),
        };
        forecast.findings.extend(access);
        forecast.findings.extend(selinux::examine_booleans(Some(&status)));
        let accounts = accounts::with_shell()?;
        for service in plan.changed.iter().chain(&plan.includers) {
            forecast.examine(context, plan, service, &accounts)?;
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
        forecast.findings.advise_for(&status);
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
            let others = accounts::enrolled_beyond(context, accounts)?;
            if !lockouts::examine(context, service, &stack, &others, sshd)?.lets_someone_in() {
                self.shut.push(service.into());
            }
        }
        let (findings, demands) = (&mut self.findings, Demands::of(&stack));
        if service == "sudo" && demands.excused_groups.is_empty() {
            findings.add_for(service, [automation(
                "a program that gives sudo a password, such as Ansible's `become`, cannot give a \
                 code and will fail",
            )]);
        }
        if !fates.need_terminal.is_empty() {
            let finding = automation(
                "exempt, but out of reach for Ansible and `ssh -o BatchMode=yes`, since sshd still \
                 demands keyboard-interactive",
            );
            findings.add_for(service, [finding.about(fates.need_terminal.clone())]);
        }
        findings.add_for(service, fates.findings());
        findings.add_for(service, doctor::examine_service(service, &stack, sshd));
        if let Some((before, after)) = both {
            self.moves_passwords =
                !demands.key && plan.patches.iter().any(patch::Patch::is_for_sshd);
            findings.add_for(service, doctor::sshd::examine_opened(before, after));
            findings.add_for(service, doctor::sshd::examine_unlocked(before, accounts));
        }
        let pair = twins::PAIRS.into_iter().find(|pair| pair.contains(&service));
        findings.extend(pair.and_then(|pair| stacks::examine_twins(&plan.tree, pair)));
        Ok(())
    }

    /// Fails if nobody could log in to a service. Call it before an edit that will not undo itself.
    pub fn refuse_lockout(&self) -> Result<()> {
        if self.selinux_denies {
            let cause = "nothing is changed, since SELinux keeps login programs from tfad";
            return Err(Error::new(Kind::Denied, cause).hint(selinux::LOAD_THE_MODULE));
        }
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

impl fmt::Display for Forecast {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.moves_passwords {
            writeln!(f, "{PASSWORDS_STILL_WORK}")?;
        }
        self.findings.fmt(f)
    }
}

fn automation(message: &str) -> Finding {
    let fix = "Put the accounts of such programs into a group, and add --except-group GROUP.";
    Finding::warning("automation", message, fix)
}
