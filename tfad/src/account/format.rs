//! Which stored format an account needs.
//!
//! A daemon refuses a record with a field that it does not know. So while a registry has format 1,
//! daemons of that format may be sharing it, and no record may hold anything newer. The registry
//! calls both methods below on every account that it seals.
//!
//! A new field must be left out of the JSON when it is absent, and belongs in one of the two.

use super::Account;

impl Account {
    /// Drops what the account can do without, if a registry of `format` cannot hold it.
    pub fn fit_into(&mut self, format: u32) {
        if format < 2 {
            self.uid = None;
        }
    }

    /// The oldest format that can hold this account.
    pub fn format(&self) -> u32 {
        // Every field is named, so that a new one does not compile until it has a format.
        let Self {
            devices,
            recovery: _,
            scratch: _,
            invitation: _,
            attributes: _,
            throttle: _,
            remembered: _,
            revocations: _,
            retired: _,
            given_to: _,
            host,
            host_invitation,
            verifier,
            uid,
            passkey_invitation,
        } = self;
        let is_of_a_fleet = host.is_some() || host_invitation.is_some() || verifier.is_some();
        let has_new_kinds = devices.iter().any(|device| device.as_otp().is_none());
        if uid.is_some() || passkey_invitation.is_some() || is_of_a_fleet || has_new_kinds {
            2
        } else {
            1
        }
    }
}
