//! Where an account's uid is worth recording.

use super::{Registry, Role};
use crate::locks::lock;

impl Registry {
    /// Whether accounts record their uid. In a fleet they do not, because each host may have
    /// another uid for one name.
    pub fn keeps_uids(&self) -> bool {
        !self.names.is_fleet && !matches!(*lock(&self.names.role), Role::Verifier { .. })
    }
}
