//! Who could not log in to a service, and who could without a code.

pub mod demands;
mod fate;
mod ssh;
mod sudo;

use std::collections::BTreeMap;

use tfad_api::admin::Explain;

use self::demands::Demands;
use self::fate::{Fate, Prospect};
use super::Finding;
use super::accounts::ShellUser;
use super::matches::Matches;
use crate::context::Context;
use crate::error::Result;
use crate::system::pam::programs;
use crate::system::pam::stack::Stack;
use crate::system::sshd::keys::Key;
use crate::system::sshd::{self, Sshd};

/// How many of the users in the findings sudo is asked about. Each question starts a process.
const MOST_SUDO_QUESTIONS: usize = 100;

/// The users of one service, grouped by what happens when they log in.
#[derive(Default)]
pub struct Fates {
    accounts: BTreeMap<Fate, Vec<String>>,
    /// The users who are known to pass the stack, or to get around it.
    admitted: Vec<String>,
    /// The exempt users whom sshd refuses if their client answers no prompts.
    pub need_terminal: Vec<String>,
    /// Whether the stack branches, and it is not known which user takes which branch.
    in_doubt: bool,
    is_sudo: bool,
}

impl Fates {
    pub fn lets_someone_in(&self) -> bool {
        self.admitted.iter().any(|user| !(self.is_sudo && sudo::has_no_rights(user)))
    }

    /// Whether someone is locked out, and nobody is known to get in.
    pub fn shut_everyone_out(&self) -> bool {
        self.accounts.keys().any(Fate::is_shut) && !self.lets_someone_in()
    }

    pub fn findings(self) -> impl Iterator<Item = Finding> {
        self.accounts.into_iter().filter_map(move |(fate, users)| {
            let in_doubt = self.in_doubt
                && matches!(fate, Fate::NoDevice(_) | Fate::Refused(_) | Fate::OnlySecurityKeys);
            let mut finding = fate.finding()?;
            if in_doubt {
                let message = format!(
                    "may be {}, by conditions in the stack that tfactl does not evaluate",
                    finding.message
                );
                finding = Finding::warning(finding.check, message, finding.fix);
            }
            Some(finding.about(users))
        })
    }
}

/// Works out what happens to each user at `service`. `sshd` is given only for sshd's own service.
pub fn examine(
    context: &mut Context,
    service: &str,
    stack: &Stack,
    accounts: &[ShellUser],
    sshd: Option<&Sshd>,
) -> Result<Fates> {
    let demands = &Demands::of(stack);
    let is_sudo = matches!(service, "sudo" | "sudo-i");
    let mut fates = Fates { in_doubt: demands.branches, is_sudo, ..Fates::default() };
    let mut sshd = sshd.map(|sshd| (sshd, Matches::new(sshd)));
    let groups_matter = !demands.excused_groups.is_empty()
        || sshd.as_ref().is_some_and(|(_, matches)| matches.names_groups());
    let mut sudo_questions = 0..MOST_SUDO_QUESTIONS;
    for account in accounts {
        let (user, name) = (&account.user, &account.user.name);
        let mut explain = |key: Option<&Key>| {
            context.call(&Explain {
                user: name.clone(),
                service: service.into(),
                ruser: Some(name.clone()),
                tty: sshd::terminal_of(service),
                ssh_key: key.map(|key| key.text.clone()),
                nullok: demands.nullok,
                one_prompt: demands.one_prompt,
                unprivileged: programs::is_locker(service),
                listed: Some(account.as_listed()),
                ..Explain::default()
            })
        };
        let keyless = explain(None)?;
        if keyless.who.is_virtual {
            return Ok(Fates::default());
        }
        let groups = if groups_matter { account.groups()? } else { Vec::new() };
        let is_excused = groups.iter().any(|group| demands.excused_groups.contains(&group));
        let mut policy = |key: Option<&Key>| match key {
            _ if is_excused => Ok(Fate::AsMeant),
            Some(_) => explain(key).map(|it| Fate::of(&it)),
            None => Ok(Fate::of(&keyless)),
        };
        let prospect = if let Some((sshd, matches)) = &mut sshd {
            let settings = matches.settings_for(name, &groups)?;
            if !settings.admits(user, &groups) || settings.other_service().is_some() {
                continue;
            }
            let keys = sshd.keys_of(user, settings);
            ssh::Login { account, keys, settings, demands, is_excused }.prospect(policy)?
        } else {
            let fate = policy(None)?;
            let mut lacks_rights = || sudo_questions.next().is_some() && sudo::has_no_rights(name);
            // sudo never asks root.
            if !account.has_password
                || is_sudo && (user.uid.is_root() || fate != Fate::AsMeant && lacks_rights())
            {
                continue;
            }
            Prospect::of(fate)
        };
        fates.admitted.extend(prospect.gets_in.then(|| name.clone()));
        fates.need_terminal.extend(prospect.needs_terminal.then(|| name.clone()));
        for fate in prospect.fates {
            fates.accounts.entry(fate).or_default().push(name.clone());
        }
    }
    Ok(fates)
}
