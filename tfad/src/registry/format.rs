//! The registry's format, and the guard that keeps newer records out of an older registry.

use super::{Error, Registry};
use crate::account::Account;

impl Registry {
    /// The format that the registry has now. It never goes down. Within a change, use
    /// [`Transaction::format`](super::Transaction::format).
    pub fn format(&self) -> Result<u32, Error> {
        Ok(self.look()?.format)
    }

    /// Moves the registry to the newest format, and returns the format that it had.
    pub fn migrate(&self) -> Result<u32, Error> {
        Ok(self.with_key(|key| self.store.migrate(&key.id))?.0)
    }
}

/// Makes `account` readable for every daemon that can open a registry of format `stored`, or fails.
pub(super) fn fit(name: &str, account: &mut Account, stored: u32) -> Result<(), Error> {
    account.fit_into(stored);
    match account.format() {
        needed if needed > stored => {
            Err(Error::NeedsMigration { record: name.into(), needed, stored })
        }
        _ => Ok(()),
    }
}
