//! Whose account it is. A name can pass to another person, which usually changes its uid.

use super::Account;

impl Account {
    /// Records the uid that the account's name has now. Call it before adding to the account.
    ///
    /// An earlier uid stays while its holder's belongings do. The registry drops it in a fleet,
    /// whose hosts need not agree on uids.
    pub fn note_uid(&mut self, uid: u32) {
        if self.uid.is_none() || !self.has_belongings() {
            self.uid = Some(uid);
        }
    }

    /// The uid that the belongings were given to, if that is not the `present` one.
    pub fn former_uid(&self, present: u32) -> Option<u32> {
        self.uid.filter(|&uid| uid != present && self.has_belongings())
    }

    /// Whether there is anything that could let a former holder of the name in.
    pub fn has_belongings(&self) -> bool {
        self.has_factors() || self.invitation.is_some() || !self.attributes.is_empty()
    }
}
