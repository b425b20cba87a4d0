//! Examines polkit, which is the third way to become root, besides su and sudo.

use super::Finding;
use crate::system::pam::programs::POLKIT;
use crate::system::pam::stack::Tree;
use crate::system::pam::twins;

/// The finding for a host that asks for a code at su or sudo, but not at polkit.
pub fn examine(tree: &Tree) -> Option<Finding> {
    let has_module = |service| tree.stack(service).ok().map(|stack| stack.has_module());
    let guarded = twins::TO_ROOT.as_flattened().iter().any(|it| has_module(it) == Some(true));
    let message = "an administrator can become root with the password alone, as by pkexec or run0";
    let fix = format!("Run: tfactl protect {POLKIT}");
    let finding = Finding::warning("polkit", message, fix);
    let services = vec![POLKIT.into()];
    (guarded && !has_module(POLKIT)?).then_some(Finding { services, ..finding })
}
