//! What an account allowed at one moment, so that a change which waited can be checked against it.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Account;
use super::codes::CodeSet;

/// Everything that an admin changes to let someone in or keep them out. Logins change none of it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    /// Each device's id, and whether it is usable.
    devices: Vec<(String, bool)>,
    recovery: Option<String>,
    invitation: Option<String>,
    attributes: BTreeMap<String, String>,
    pub revocations: u64,
}

impl Account {
    pub fn snapshot(&self, now: Timestamp) -> Snapshot {
        let devices = self.devices.iter();
        Snapshot {
            devices: devices.map(|it| (it.id(), it.is_usable(now))).collect(),
            recovery: self.recovery.as_ref().map(CodeSet::id),
            invitation: self.invitation.as_ref().map(|it| it.code.id()),
            attributes: self.attributes.clone(),
            revocations: self.revocations,
        }
    }
}

impl Snapshot {
    /// Fails with what has changed in the account since this snapshot.
    pub fn still_holds(&self, account: &Account, now: Timestamp) -> Result<(), &'static str> {
        let current = account.snapshot(now);
        Err(if current == *self {
            return Ok(());
        } else if current.devices.len() > self.devices.len() {
            "the account gained a device meanwhile"
        } else if current.invitation != self.invitation {
            "the invitation was made, replaced or withdrawn meanwhile"
        } else if current.attributes != self.attributes {
            "the account's attributes were changed meanwhile"
        } else {
            "the account's devices or codes were changed or revoked meanwhile"
        })
    }
}
