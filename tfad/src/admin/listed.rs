//! Lets `tfactl doctor` ask about thousands of accounts without a look-up in NSS for each.

use tfad_api::admin::Listed;
use tfad_config::Config;

use super::Session;
use crate::host::users::User;

impl Session<'_> {
    /// The user that the caller has `listed`. It is good for an explanation, and never for a login.
    pub(super) fn listed_user(&mut self, config: &Config, name: &str, listed: Listed) -> User {
        let mut user = User {
            name: name.into(),
            uid: listed.uid,
            gid: listed.gid,
            memberships: Default::default(),
        };
        let Some(own_groups) = listed.groups else {
            return user;
        };
        let conditions = config.handlers().flat_map(|it| it.unless.iter().chain([&it.when]));
        // A group that NSS cannot find is left out, so that its condition fails as in a login.
        for group in conditions.flat_map(|it| &it.group) {
            if self.found_groups.contains(group) || self.users().is_member(None, group).is_ok() {
                self.found_groups.insert(group.clone());
                user.memberships.insert(group.clone(), own_groups.contains(group));
            }
        }
        user
    }
}
