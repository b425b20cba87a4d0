//! Finds what would lock users out, or let them in without a factor. `protect` uses the same
//! functions on the host as it would be after its edits.

pub mod accounts;
pub mod daemon;
pub mod files;
pub mod lockouts;
mod matches;
pub mod orphans;
pub mod permissions;
pub mod polkit;
pub mod selinux;
pub mod sshd;
pub mod stacks;
mod unprotected;
pub mod web;

use std::fmt;

use serde::Serialize;
use tfad_api::admin::DaemonStatus;

use crate::system::pam::stack::Stack;
use crate::system::sshd::Sshd;
use crate::ui::output::{escape, escape_lines};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// Someone is locked out, or can log in without one of the factors.
    Problem,
    /// The set-up may be intended, but the admin should know about it.
    Warning,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub severity: Severity,
    /// A fixed word for scripts, such as `locked-out`.
    pub check: &'static str,
    pub services: Vec<String>,
    pub users: Vec<String>,
    pub message: String,
    /// What the admin should do about the finding.
    pub fix: String,
}

impl Finding {
    pub fn problem(check: &'static str, message: impl ToString, fix: impl ToString) -> Self {
        Self {
            severity: Severity::Problem,
            check,
            services: Vec::new(),
            users: Vec::new(),
            message: message.to_string(),
            fix: fix.to_string(),
        }
    }

    pub fn warning(check: &'static str, message: impl ToString, fix: impl ToString) -> Self {
        let severity = Severity::Warning;
        Self { severity, ..Self::problem(check, message, fix) }
    }

    #[must_use]
    pub fn about(self, users: Vec<String>) -> Self {
        Self { users, ..self }
    }
}

/// The first few of `names`, for a line of text.
fn some_of(names: &[String]) -> String {
    const SHOWN: usize = 12;
    match names.split_at_checked(SHOWN) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = vec![match self.severity {
            Severity::Problem => "problem".to_owned(),
            Severity::Warning => "warning".to_owned(),
        }];
        parts.extend([some_of(&self.services), self.message.clone(), some_of(&self.users)]);
        parts.retain(|part| !part.is_empty());
        let text = format!("{}\n{}", escape(&parts.join(": ")), self.fix);
        f.write_str(&escape_lines(&text).replace('\n', "\n    "))
    }
}

/// A list of findings, with problems first. A finding that several services share appears once.
#[derive(Debug, Default, Serialize)]
#[serde(transparent)]
pub struct Findings(Vec<Finding>);

impl Findings {
    pub fn add(&mut self, finding: Finding) {
        let same = |other: &&mut Finding| {
            (&other.message, &other.fix, &other.users)
                == (&finding.message, &finding.fix, &finding.users)
        };
        match self.0.iter_mut().find(same) {
            Some(known) => {
                known.services.extend(finding.services);
                known.services.dedup();
            }
            None => {
                let place = self.0.partition_point(|other| other.severity <= finding.severity);
                self.0.insert(place, finding);
            }
        }
    }

    pub fn add_for(&mut self, service: &str, findings: impl IntoIterator<Item = Finding>) {
        for finding in findings {
            let services = vec![service.into()];
            self.add(Finding { services, ..finding });
        }
    }

    /// Adapts the advice about accounts to a fleet, where they are managed on the verifier.
    pub fn advise_for(&mut self, status: &DaemonStatus) {
        for finding in &mut self.0 {
            if status.joined.is_some()
                && finding.check == "locked-out"
                && finding.fix.contains("tfactl")
            {
                finding.fix += "\nShared accounts are enrolled and invited on the verifier. An invitation \
                    works only at a host with --may-register, or on the web page.";
            } else if status.verifier.is_some() && finding.check == "orphan" {
                finding.fix =
                    "If they are users of the joined hosts, give them a Unix account here too.\n\
                    If they have left: tfactl delete USER, or tfactl rename OLD NEW"
                        .into();
            }
        }
    }

    pub fn count(&self, severity: Severity) -> usize {
        self.0.iter().filter(|finding| finding.severity == severity).count()
    }
}

impl Extend<Finding> for Findings {
    fn extend<I: IntoIterator<Item = Finding>>(&mut self, findings: I) {
        findings.into_iter().for_each(|finding| self.add(finding));
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|finding| writeln!(f, "{finding}"))
    }
}

/// Examines the files of one service. `sshd` is given only for sshd's own service.
pub fn examine_service(service: &str, stack: &Stack, sshd: Option<&Sshd>) -> Vec<Finding> {
    let mut findings = stacks::examine(service, stack, sshd.is_some_and(sshd::key_comes_first));
    findings.extend(sshd.into_iter().flat_map(|sshd| sshd::examine(sshd, stack)));
    findings
}
