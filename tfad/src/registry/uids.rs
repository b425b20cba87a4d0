//! Where an account's uid is worth recording.

use super::Registry;

impl Registry {
    /// Whether accounts record their uid. In a fleet they do not, because each host may have
    /// another uid for one name.
    pub fn keeps_uids(&self) -> bool {
        !self.names.is_fleet
    }
}
