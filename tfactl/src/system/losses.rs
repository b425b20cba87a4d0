//! Which of the protected services have lost a factor since, by doctor's analysis.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use nix::unistd::geteuid;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Kind, Result};
use crate::system::doctor::{self, Finding, Severity, stacks};
use crate::system::pam::role::Role;
use crate::system::pam::stack::{Stack, Tree};
use crate::system::pam::{REQUIRE_SSH_KEY, twins};
use crate::system::rollout::journal::Journal;
use crate::system::rollout::{patch, record};
use crate::system::sshd::{self, Sshd};

/// The last result of `tfactl recheck`, for callers who cannot read the record or ask sshd.
const PUBLISHED: &str = "/run/tfa-recheck/losses.json";

/// Each service that was protected, with what it has lost. An empty list means that all is well.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Losses(pub BTreeMap<String, Vec<Loss>>);

#[derive(Debug, Serialize, Deserialize)]
pub struct Loss {
    pub message: String,
    pub fix: String,
}

impl From<Finding> for Loss {
    fn from(finding: Finding) -> Self {
        Self { message: finding.message, fix: finding.fix }
    }
}

impl Losses {
    /// Examines the host, which needs root.
    pub fn examine() -> Result<Self> {
        let (tree, mut services) = (Tree::system(), record::load()?);
        if Journal::load()?.is_none() {
            services.extend(record::marked(&tree)?);
        }
        let with_losses = |service: String| {
            let losses = examine_service(&tree, &service);
            (service, losses)
        };
        Ok(Self(services.into_iter().map(with_losses).collect()))
    }

    /// Root examines the host, and others get what was last published. `None` if nothing was.
    pub fn for_caller() -> Result<Option<Self>> {
        if geteuid().is_root() {
            return Self::examine().map(Some);
        }
        Ok(fs::read(PUBLISHED).ok().and_then(|text| serde_json::from_slice(&text).ok()))
    }

    pub fn publish(&self) -> Result<()> {
        let text = serde_json::to_vec(self).map_err(Error::failure)?;
        patch::write(Path::new(PUBLISHED), Some(&text))
    }

    /// The services that have lost a factor.
    pub fn services(&self) -> Vec<&str> {
        let lost = self.0.iter().filter(|(_, losses)| !losses.is_empty());
        lost.map(|(service, _)| service.as_str()).collect()
    }

    /// Each loss with its service.
    pub fn each(&self) -> impl Iterator<Item = (&str, &Loss)> {
        self.0.iter().flat_map(|(service, losses)| losses.iter().map(|it| (service.as_str(), it)))
    }

    /// Each loss in the form of the daemon's problems: what is wrong, and on further lines what to
    /// do.
    pub fn problems(&self) -> impl Iterator<Item = String> {
        self.each().map(|(service, Loss { message, fix })| {
            format!("{service} is no longer protected: {message}\n{fix}")
        })
    }
}

fn examine_service(tree: &Tree, service: &str) -> Vec<Loss> {
    let loss = |message: &str, fix: String| vec![Loss { message: message.into(), fix }];
    let accept = format!("If that is meant: tfactl unprotect {service}");
    if tree.find(service).is_none() {
        return loss("its PAM file is gone, so the rules of `other` apply", accept);
    }
    let examined = tree.stack(service).and_then(|stack| {
        if !stack.has_module() {
            let fix = format!("Run tfactl protect {service} again, with its options.\n{accept}");
            return Ok(loss("its stack has lost the module", fix));
        }
        Ok(ways_past(tree, service, &stack)?.into_iter().map(Loss::from).collect())
    });
    examined.unwrap_or_else(|error| {
        let message = format!("its rules cannot be checked, since {}", error.message);
        loss(&message, "Fix that, and run: tfactl doctor".into())
    })
}

/// Those of doctor's findings by which a login passes on one factor.
fn ways_past(tree: &Tree, service: &str, stack: &Stack) -> Result<Vec<Finding>> {
    let sshd = match (service == sshd::SERVICE).then(Sshd::current) {
        // sshd's package is removed, and its PAM file is left.
        Some(Err(error)) if error.kind == Kind::NotFound => None,
        sshd => sshd.transpose()?,
    };
    if let Some(sshd) = sshd.as_ref().filter(|sshd| skips_stack(sshd, stack)) {
        return Ok(doctor::sshd::examine(sshd, stack));
    }
    let mut findings = doctor::examine_service(service, stack, sshd.as_ref());
    let pair = twins::PAIRS.into_iter().find(|[usual, _]| *usual == service);
    findings.extend(pair.and_then(|pair| stacks::examine_twins(tree, pair)));
    findings.retain(|finding| {
        finding.severity == Severity::Problem
            && matches!(finding.check, "without-factor" | "without-password")
    });
    Ok(findings)
}

/// Whether sshd admits logins without the stack that `protect` made it run. A key alone is such a
/// login only after `--with-key`. The admin's `Match` blocks are taken to be meant.
fn skips_stack(sshd: &Sshd, stack: &Stack) -> bool {
    let settings = &sshd.settings;
    let with_key = stack.calls(Role::Factor).any(|(_, call)| call.has(REQUIRE_SSH_KEY));
    !settings.is_on("UsePAM")
        || settings.other_service().is_some()
        || (with_key && settings.ways().iter().any(|way| !way.runs_pam()))
}
