//! What a host tells the verifier about a login.

use std::net::IpAddr;

use super::Result;
use crate::account::AccountId;

pub struct Facts {
    pub user: Person,
    pub purpose: Purpose,
    pub rights: Rights,
    /// The name of the host that the login is for.
    pub host: String,
    pub service: String,
    pub ruser: Option<String>,
    pub rhost: Option<String>,
    pub tty: Option<String>,
    pub address: Option<IpAddr>,
    /// Whether the user is at a console or a local display.
    pub is_local: bool,
    /// Where an exemption by `remember` would hold: a remote address, or a session in this boot.
    pub place: Option<String>,
    /// The keys that sshd has accepted in this login.
    pub ssh_keys: Vec<SshKey>,
    /// Whether the caller can try a security key that is plugged into the host.
    pub reaches_keys: bool,
    pub nullok: bool,
    pub one_prompt: bool,
    pub silent: bool,
}

/// An account under the name that the host has resolved.
#[derive(Clone)]
pub struct Person {
    pub id: AccountId,
    /// The uid to record with a new device. `None` for a virtual account.
    pub uid: Option<u32>,
}

/// Why the second factor is being run.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Login,
    /// `tfactl try`.
    Try,
    /// Self-service: a code of the caller's own device, whatever the handlers say.
    Proof,
}

/// Whom the calling program may verify.
#[derive(Clone, Copy, PartialEq)]
pub enum Rights {
    /// Root and the `trusted_callers`, whose claims about a login are believed.
    Anyone,
    /// A program that may verify only the user it runs as, such as a screen locker.
    OwnAccount,
}

pub struct SshKey {
    pub is_hardware: bool,
    pub fingerprint: String,
}

/// The facts that a host looks up only when a handler needs them. A look-up can be slow or fail,
/// and that must not affect the logins of other handlers.
pub trait Directory {
    /// Whether the user who is logging in belongs to `group`.
    fn is_member(&self, group: &str) -> Result<bool>;

    /// The account that another name stands for at this service, if there is one.
    fn resolve(&self, name: &str) -> Result<Option<Person>>;
}

impl Facts {
    /// Whether this login may register, deregister, remember or use the override.
    pub fn may_change_things(&self) -> bool {
        self.rights == Rights::Anyone && self.purpose == Purpose::Login
    }

    pub fn may_register(&self) -> bool {
        self.may_change_things() && !self.one_prompt
    }
}
