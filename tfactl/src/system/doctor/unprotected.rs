//! Finds the services at which a user can still log in without a code.

use std::path::PathBuf;

use super::Finding;
use crate::system::pam::evaluate::Analysis;
use crate::system::pam::stack::{self, Stack, Tree};
use crate::system::pam::{programs, syntax};

/// The module with which a service marks the start of a login, for the kernel's audit.
const LOGINUID: &str = "pam_loginuid.so";
/// Services that have that module, but start jobs and never ask for a password.
const SCHEDULERS: [&str; 5] = ["cron", "crond", "atd", "systemd-user", "systemd-run0"];
/// Login services that some distros ship without that module.
const WITHOUT_LOGINUID: [&str; 7] =
    ["cockpit", "xrdp-sesman", "gdm-fingerprint", "lightdm", "sddm", "greetd", "xdm"];

/// The finding for a host on which some of `stacks` have the module, and a login service does not.
pub fn examine(tree: &Tree, stacks: &[(String, Stack)]) -> Option<Finding> {
    let open = stacks.iter().filter(|(service, stack)| {
        !stack.has_module()
            && starts_logins(tree, service, stack)
            && Analysis::of(stack).find(|facts| facts.password.is_some()).is_some()
    });
    let services = Vec::from_iter(open.map(|(service, _)| service.clone()));
    let wanted = !services.is_empty() && stacks.iter().any(|(_, stack)| stack.has_module());
    let message = "not protected, so a login there needs no code";
    let fix = "For each one that is in use, run: tfactl protect SERVICE";
    wanted.then(|| Finding { services, ..Finding::warning("unprotected", message, fix) })
}

fn starts_logins(tree: &Tree, service: &str, stack: &Stack) -> bool {
    let sets_loginuid = |file: &PathBuf| {
        let text = tree.read(file).unwrap_or_default();
        syntax::lines(&text).iter().any(|line| line.names(LOGINUID))
    };
    let other_purpose =
        SCHEDULERS.contains(&service) || stack::is_shared(service) || programs::is_locker(service);
    !other_purpose && (WITHOUT_LOGINUID.contains(&service) || stack.files.iter().any(sets_loginuid))
}
