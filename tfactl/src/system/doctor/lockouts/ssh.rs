//! What happens to a user who logs in through sshd.

use super::demands::Demands;
use super::fate::{Fate, Prospect};
use crate::error::Result;
use crate::system::doctor::accounts::ShellUser;
use crate::system::sshd::keys::{Key, Keys};
use crate::system::sshd::settings::{Settings, Way};

/// One user, and sshd as it treats that user.
pub struct Login<'a> {
    pub account: &'a ShellUser,
    pub keys: Keys,
    pub settings: &'a Settings,
    pub demands: &'a Demands<'a>,
    /// Whether the user is in a group that skips the module.
    pub is_excused: bool,
}

impl Login<'_> {
    /// Tries each way in with each of the user's keys. `policy` tells what the module does after
    /// sshd has accepted a given key, or none.
    pub fn prospect(
        &self,
        mut policy: impl FnMut(Option<&Key>) -> Result<Fate>,
    ) -> Result<Prospect> {
        let Self { account, keys, settings, .. } = self;
        let can_type = account.has_password && settings.lets_type(&account.user);
        let may_have_key = keys.may_have_more && !account.is_system();
        let (ways, mut prospect) = (settings.ways(), Prospect::default());
        if keys.known.is_empty() && !can_type && !may_have_key {
            return Ok(prospect);
        } else if ways.is_empty() {
            return Ok(Prospect::of(Fate::NoMethod));
        } else if keys.known.is_empty() && ways.iter().all(Way::has_key) {
            return Ok(Prospect::of(match policy(None)? {
                _ if !keys.may_have_more => Fate::NoKey,
                fate @ Fate::NoDevice(_) if ways.iter().all(Way::runs_pam) => fate,
                _ => Fate::KeyUnknown,
            }));
        }

        for way in &ways {
            let shown =
                if way.has_key() { keys.known.iter().map(Some).collect() } else { vec![None] };
            for key in shown {
                let fate = match key {
                    _ if way.runs_pam() => self.through_pam(way, policy(key)?),
                    Some(_) if self.is_excused => Some(Fate::AsMeant),
                    Some(_) => Some(Fate::KeyAlone),
                    None => None,
                };
                let Some(fate) = fate else { continue };
                let is_forced =
                    key.is_some_and(Key::is_forced) || settings.forces_commands(&account.user);
                prospect.gets_in |= !fate.is_shut() && !is_forced;
                prospect.fates.insert(fate);
            }
        }
        prospect.needs_terminal = prospect.fates.contains(&Fate::Exempt)
            && ways.iter().all(|it| it.has_key() && it.runs_pam());
        Ok(prospect.summed_up())
    }

    /// Returns what happens on a `way` that runs PAM. `None` if the user could never take it.
    fn through_pam(&self, way: &Way, policy: Fate) -> Option<Fate> {
        let Self { account, demands, is_excused, .. } = *self;
        let is_asked = !is_excused && policy != Fate::Exempt;
        if !account.has_password && (demands.password || is_excused) {
            None
        } else if way.has_password() && is_asked && !demands.one_prompt
            || !way.has_key() && demands.key && !is_excused
        {
            Some(Fate::NoMethod)
        } else if self.settings.lets_type(&account.user) {
            Some(policy)
        } else {
            Some(Fate::RootCannotType)
        }
    }
}
