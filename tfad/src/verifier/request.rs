//! The request that a handler works on: the host's facts, joined with the registry's accounts.

use tfad_api::audit::Reason;
use tfad_api::secret::Secret;
use tfad_config::{Config, Text, Unenrolled};

use super::{Directory, Facts, Person, Refusal, Result, Rights};
use crate::account::snapshot::Snapshot;
use crate::account::{Account, AccountId};
use crate::actions::{Phase, Storage, Values};
use crate::clock::Moment;
use crate::registry::Registry;

pub struct Request<'a> {
    pub facts: &'a Facts,
    pub directory: &'a dyn Directory,
    registry: &'a Registry,
    /// The user's account as it was when the login began.
    pub account: Account,
    pub began: Moment,
}

impl<'a> Request<'a> {
    pub fn read(
        facts: &'a Facts,
        directory: &'a dyn Directory,
        registry: &'a Registry,
    ) -> Result<Self> {
        let (account, began) = registry.read(&facts.user.id)?;
        Ok(Self { facts, directory, registry, account, began })
    }

    pub fn id(&self) -> &'a AccountId {
        &self.facts.user.id
    }

    pub fn snapshot(&self) -> Snapshot {
        self.account.snapshot(self.began.wall)
    }

    /// The policy for a user without a device, which the module's `nullok` overrules.
    pub fn unenrolled(&self, config: &Config) -> Unenrolled {
        if self.facts.nullok {
            return Unenrolled::Allow;
        }
        config.unenrolled
    }

    /// The account that an action's `for_user` names, or without one the user's own.
    pub fn target(
        &self,
        for_user: Option<&Text>,
        values: &Values<'_>,
    ) -> Result<(Person, Account)> {
        let person = match for_user {
            None => self.facts.user.clone(),
            Some(_) if self.facts.rights != Rights::Anyone => return Err(for_user_not_permitted()),
            Some(name) => {
                let found = self.directory.resolve(&values.expand(name)?)?;
                found.ok_or_else(|| {
                    Refusal::new(Reason::UnknownUser).because("for_user names no account")
                })?
            }
        };
        let account = self.account_of(&person.id)?;
        Ok((person, account))
    }

    pub fn account_of(&self, id: &AccountId) -> Result<Account> {
        if id == self.id() {
            return Ok(self.account.clone());
        }
        Ok(self.registry.read(id)?.0)
    }

    /// What placeholders and programs see. With a response, the login is in Verify.
    pub fn values<'v>(&'v self, storage: &'v Storage, response: Option<&'v Secret>) -> Values<'v> {
        let facts = self.facts;
        Values {
            event: response.map_or(Phase::Prepare, |_| Phase::Verify),
            user: self.id().name(),
            ruser: facts.ruser.as_deref(),
            service: &facts.service,
            rhost: facts.rhost.as_deref(),
            host: &facts.host,
            tty: facts.tty.as_deref(),
            ssh_key: facts.ssh_keys.first().map(|key| key.fingerprint.as_str()),
            account: &self.account.attributes,
            storage,
            response,
            approval_url: None,
            approver: None,
        }
    }
}

pub fn for_user_not_permitted() -> Refusal {
    Refusal::new(Reason::NotPermitted).because("for_user needs root or one of the trusted_callers")
}
