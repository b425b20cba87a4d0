//! Finds what a deleted user left behind, which a new user of the same name would inherit or has
//! inherited.

use std::collections::BTreeSet;

use nix::errno::Errno;
use nix::unistd::User;

use super::{Finding, accounts};
use crate::context::Context;
use crate::error::Result;

/// Finds the leftovers of deleted users. `overrides` are the names that have an override file.
pub fn examine(context: &mut Context, overrides: Vec<String>) -> Result<Vec<Finding>> {
    let listed = accounts::users()?;
    let (mut gone, mut reused) = (BTreeSet::new(), Vec::new());
    let mut examine = |name: String, recorded: Option<u32>| {
        let uid = match listed.get(&name) {
            Some(user) => Some(user.uid),
            None => match User::from_name(&name) {
                // After a rename, a directory may answer for the old name with the new one.
                Ok(user) => user.filter(|user| user.name == name).map(|user| user.uid),
                Err(Errno::ENOENT) => None,
                // An outage makes no orphans.
                Err(_) => return,
            },
        };
        match uid {
            None => drop(gone.insert(name)),
            Some(uid) if recorded.is_some_and(|it| it != uid.as_raw()) => reused.push(name),
            Some(_) => {}
        }
    };
    context.each_page(|page| {
        for account in page.into_iter().filter(|it| !it.who.is_virtual) {
            examine(account.who.user, account.uid);
        }
        Ok(())
    })?;
    overrides.into_iter().for_each(|name| examine(name, None));

    let orphan = Finding::warning(
        "orphan",
        "left behind by accounts that this host does not have, for the next holder of the name",
        "Unless other hosts of a fleet have them: tfactl delete USER, or tfactl rename OLD NEW",
    );
    let reused_name = Finding::warning(
        "reused-name",
        "has another uid than when it was enrolled, so a former holder's devices may still work",
        "For a new person: tfactl delete USER. For the same person: tfactl adopt USER",
    );
    let findings = [orphan.about(Vec::from_iter(gone)), reused_name.about(reused)];
    Ok(findings.into_iter().filter(|it| !it.users.is_empty()).collect())
}
