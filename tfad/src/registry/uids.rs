//! Where an account's uid is worth recording.

use super::Registry;

impl Registry {
    /// The hosts of a fleet may each have another uid for one name.
    pub fn keeps_uids(&self) -> bool {
        !self.names.is_fleet
    }
}
