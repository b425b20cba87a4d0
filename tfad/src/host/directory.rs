//! Turns names into accounts, and answers the verifier's questions about them from NSS.

use tfad_api::limits;

use super::users::{self, User, Users};
use crate::account::AccountId;
use crate::verifier::{Directory, Person, Refusal, Result};

/// The account that a login is for.
pub struct Resolved<'a> {
    users: &'a dyn Users,
    pub id: AccountId,
    /// `None` for a virtual account.
    pub user: Option<User>,
}

impl<'a> Resolved<'a> {
    /// The account that a typed name stands for, if there is one.
    pub fn find(users: &'a dyn Users, name: &str, is_virtual: bool) -> Result<Option<Self>> {
        if !is_plain_name(name) {
            return Ok(None);
        }
        if is_virtual {
            let (id, user) = (AccountId::virtual_named(name), None);
            return Ok(Some(Self { users, id, user }));
        }
        Ok(users.by_name(name)?.map(|user| Self::unix(users, user)))
    }

    pub fn unix(users: &'a dyn Users, user: User) -> Self {
        let (id, user) = (AccountId::Unix(user.name.clone()), Some(user));
        Self { users, id, user }
    }

    pub fn person(&self) -> Person {
        let (id, uid) = (self.id.clone(), self.user.as_ref().map(|user| user.uid));
        Person { id, uid }
    }
}

impl Directory for Resolved<'_> {
    fn is_member(&self, group: &str) -> Result<bool> {
        Ok(self.users.is_member(self.user.as_ref(), group)?)
    }

    fn resolve(&self, name: &str) -> Result<Option<Person>> {
        Ok(Self::find(self.users, name, self.id.is_virtual())?.map(|it| it.person()))
    }
}

/// Whether this could be an account's name: not too long, not blank, and without control characters.
pub fn is_plain_name(name: &str) -> bool {
    (1..=limits::NAME).contains(&name.len())
        && !name.contains(char::is_control)
        && !name.trim().is_empty()
}

impl From<users::Error> for Refusal {
    fn from(error: users::Error) -> Self {
        Self::unavailable(error)
    }
}
