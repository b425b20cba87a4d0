//! Accounts by the names of their records, for links. A link may be opened at any host of a fleet,
//! and `root` is another account at each.

use super::names::{VIRTUAL, split_local};
use super::{Error, Registry, Transaction};
use crate::account::{Account, AccountId};
use crate::clock::Moment;

/// The name of an account's record.
pub struct Filed {
    pub record: String,
    /// The account, as its own host knows it.
    pub id: AccountId,
}

impl Filed {
    /// Reads a name from outside. `None` if no account's record could have it.
    pub fn parse(record: &str) -> Option<Self> {
        let unix = record.strip_prefix("unix:").or_else(|| Some(split_local(record)?.1));
        let id = match unix {
            Some(name) => AccountId::Unix(name.into()),
            None => AccountId::Virtual(record.strip_prefix(VIRTUAL)?.into()),
        };
        (!record.contains(char::is_control)).then(|| Self { record: record.into(), id })
    }
}

impl Registry {
    pub fn filed(&self, id: &AccountId) -> Result<Filed, Error> {
        Ok(Filed { record: self.names.of(id)?, id: id.clone() })
    }

    pub fn is_of_another_host(&self, filed: &Filed) -> bool {
        self.names.id(&filed.record).is_none()
    }

    pub fn read_filed(&self, filed: &Filed) -> Result<(Account, Moment), Error> {
        self.read_named(&filed.record)
    }

    /// Does what [`Self::update`] does.
    pub fn update_filed<T, E: From<Error>>(
        &self,
        filed: &Filed,
        change: impl FnOnce(&mut Account, &mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.update_named(std::slice::from_ref(&filed.record), |accounts, transaction| {
            change(&mut accounts[0], transaction)
        })
    }
}
