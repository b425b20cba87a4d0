use std::path::PathBuf;

use serde_json::json;
use tfad_api::admin::{DaemonStatus, Status};
use tfad_api::web::GetSettings;
use tfad_config::Web;

use crate::context::Context;
use crate::error::{Answer, Error, Result};
use crate::system::doctor::files::Layout;
use crate::system::doctor::stacks::{self, Verdict};
use crate::system::doctor::{
    self, Finding, Findings, Severity, accounts, daemon, lockouts, orphans, permissions, selinux,
    web,
};
use crate::system::pam::role::Role;
use crate::system::pam::stack::{Stack, Tree};
use crate::system::rollout::{self, journal::Journal};
use crate::system::sshd::{self, Sshd};
use crate::ui::output::{count, escape};

/// Find what would lock users out, or let them past
///
/// For every PAM service that names the module, works out whether a login can pass without the
/// password or without the second factor. Also checks sshd's settings, the daemon and its store,
/// the clock, owners and modes, SELinux, override files, the accounts, and the web page with its
/// certificate. The exit status is 1 if there is a problem; warnings alone leave it 0.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl doctor")]
pub struct Args {
    /// Check only the PAM files in this directory, and nothing of the host
    #[arg(long, value_name = "DIRECTORY")]
    pam_dir: Option<PathBuf>,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let mut findings = Findings::default();
        let services = match self.pam_dir {
            Some(directory) => {
                directory.read_dir().map_err(|cause| Error::file("list", &directory, cause))?;
                let services = stacks::protected(&Tree::new(directory, Vec::new()), &mut findings)?;
                for (service, stack) in &services {
                    findings.add_for(service, stacks::examine(service, stack, false));
                }
                services
            }
            None => examine_host(context, &mut findings)?,
        };

        let verdicts: Vec<_> =
            services.iter().map(|(name, stack)| Verdict::of(name, stack)).collect();
        let names: Vec<_> = services.iter().map(|(name, _)| escape(name)).collect();
        let [problems, warnings] =
            [Severity::Problem, Severity::Warning].map(|it| findings.count(it));
        let text = format!(
            "{findings}{}. {}, {}.",
            if names.is_empty() {
                "No service has the module".into()
            } else {
                format!("The module is in {}", names.join(", "))
            },
            count(problems, "problem"),
            count(warnings, "warning"),
        );
        let value = json!({ "healthy": problems == 0, "stacks": verdicts, "findings": findings });
        context.out.result(&value, text)?;
        Ok((problems == 0).into())
    }
}

fn examine_host(context: &mut Context, findings: &mut Findings) -> Result<Vec<(String, Stack)>> {
    rollout::require_root()?;
    let status = examine_daemon(context, findings)?;
    let ready = status.as_ref().is_some_and(|status| status.ready);
    let services = stacks::protected(&Tree::system(), findings)?;
    let accounts = accounts::with_shell()?;
    for (service, stack) in &services {
        let sshd = (service == sshd::SERVICE).then(Sshd::current).transpose();
        let sshd = sshd.unwrap_or_else(|error| {
            let fix = "Fix that before sshd is next started or reloaded.";
            findings.add_for(service, [Finding::problem("sshd-settings", error.message, fix)]);
            None
        });
        findings.add_for(service, stacks::examine_installed(stack));
        findings.add_for(service, doctor::examine_service(service, stack, sshd.as_ref()));
        if ready {
            let lockouts = lockouts::examine(context, service, stack, &accounts, sshd.as_ref())?;
            findings.add_for(service, lockouts.findings());
        }
        let modules = stack.calls(Role::Factor).filter_map(|(_, call)| stacks::module_file(call));
        for file in modules.chain(stack.files.clone()) {
            findings.extend(permissions::examine_only_root_writes(&file));
        }
    }
    if !services.is_empty() {
        findings.extend(accounts::examine_unlisted());
    }
    if Tree::system().stack(sshd::SERVICE).is_ok_and(|stack| !stack.has_module()) {
        findings.add_for(sshd::SERVICE, doctor::sshd::examine_unprotected());
    }
    let layout = Layout::of(status.as_ref());
    if ready {
        findings.extend(orphans::examine(context, layout.override_users())?);
    }
    findings.extend(layout.examine());
    findings.extend(selinux::examine_access(status.as_ref()));
    findings.extend(selinux::examine_booleans(status.as_ref()));
    if let Some(status) = &status
        && let Ok(settings) = context.client()?.web(&GetSettings {})
        && let Ok(settings) = Web::from_settings(settings)
    {
        findings.extend(web::examine(&settings, status));
    }
    findings.extend(daemon::examine_clock());
    if let Some(journal) = Journal::load()? {
        let message = format!("a trial of {} is open", journal.services.join(", "));
        let fix =
            "Keep it with tfactl protect SERVICE --yes, or undo it with tfactl unprotect --trial.";
        findings.add(Finding::warning("trial", message, fix));
    }
    status.inspect(|status| findings.advise_for(status));
    Ok(services)
}

fn examine_daemon(context: &mut Context, findings: &mut Findings) -> Result<Option<DaemonStatus>> {
    let status = match context.call(&Status {}) {
        Ok(status) => status,
        Err(error) => {
            let fix = error.hint.unwrap_or_else(|| "See tfactl status.".into());
            findings.add(Finding::problem("daemon", error.message, fix));
            return Ok(None);
        }
    };
    findings.extend(daemon::examine(&status));
    Ok(Some(status))
}
