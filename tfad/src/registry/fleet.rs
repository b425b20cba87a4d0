//! Guards against an account's devices being filed where this host does not look.

use super::names::{local, split_local};
use super::{Error, Registry};
use crate::account::{Account, AccountId};
use crate::store::Sqlite;

/// Records that are searched for another host with this one's name.
const MOST_NAMESAKES: u32 = 100;

impl Registry {
    /// The name by which `remember` tells this host from all others, even a clone or a namesake.
    pub fn unique_name_of(&self, host: &str) -> Result<String, Error> {
        if !self.names.is_fleet {
            return Ok(host.into());
        }
        Ok(format!("{host} {}", self.names.identity.id()?))
    }

    /// Fails if the account's devices are filed under its other name. A change of `local_accounts`
    /// must not turn an enrolled account into an unenrolled one.
    pub(super) fn require_not_misfiled(
        &self,
        id: &AccountId,
        account: &Account,
    ) -> Result<(), Error> {
        if account.is_enrolled() {
            return Ok(());
        }
        let Some(other) = self.names.otherwise(id)? else {
            return Ok(());
        };
        // Handlers ask those who have an address, and invitations those who were invited.
        let is_asked = |it: &Account| !it.attributes.is_empty() || it.invitation.is_some();
        let (other, _) = self.read_named(&other)?;
        if !(other.is_enrolled() || (is_asked(&other) && !is_asked(account))) {
            Ok(())
        } else if self.names.is_local(id.name()) {
            Err(Error::OnlyShared(id.name().into()))
        } else {
            Err(Error::OnlyLocal(id.name().into()))
        }
    }

    /// Renames the SQLite registry that the host had before it joined a fleet. If `[store]` ever
    /// goes missing, that registry must not open as if nothing had happened, because nobody may be
    /// enrolled in it.
    pub(super) fn set_own_registry_aside(&self) {
        if !self.names.is_fleet {
            return;
        }
        match Sqlite::new(&self.state_dir).set_aside() {
            Ok(None) => {}
            Ok(Some(path)) => self.audit.note(&format!(
                "this host is in a fleet, and its own registry is now {}, with its -wal file",
                path.display()
            )),
            Err(cause) => {
                self.audit.problem(&format!("cannot set this host's own registry aside: {cause}"))
            }
        }
    }

    pub(super) fn fleet_warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.names.is_fleet && self.names.identity.was_made_elsewhere() {
            warnings.push(format!(
                "{} was made on another machine, which may share this host's local accounts\n\
                 On a clone, delete the file and enrol them again. Otherwise delete its second line.",
                self.names.identity.path.display()
            ));
        }
        for name in self.names.local_accounts.iter().filter(|_| self.names.is_fleet) {
            let warning = self.warn_about(name);
            warnings.extend(warning.unwrap_or_else(|error| Some(error.to_string())));
        }
        warnings
    }

    /// Warns if a record belongs to another host with this one's name. A reinstalled host looks
    /// just like a second one with the same name, so the admin decides.
    fn warn_about(&self, name: &str) -> Result<Option<String>, Error> {
        let (account, _) = self.read(&AccountId::Unix(name.into()))?;
        if account.is_enrolled() || !account.retired.is_empty() {
            return Ok(None);
        }
        let host_name = &self.names.identity.host_name;
        let from = local(host_name, "");
        let from = from.trim_end_matches(':');
        let (records, _) = self.with_key(|key| self.store.page(&key.id, from, MOST_NAMESAKES))?;
        let namesake = records
            .iter()
            .filter(|record| record.devices > 0)
            .filter_map(|record| split_local(&record.name))
            .find(|&(host, account)| account == name && host.split('+').next() == Some(host_name));
        Ok(namesake.map(|(host, _)| {
            format!(
                "{name} has no device here, but has one on another host named {host_name}\n\
                 If that was this host, write {host} into {}. Otherwise run `tfactl enroll {name}`.",
                self.names.identity.path.display()
            )
        }))
    }
}
