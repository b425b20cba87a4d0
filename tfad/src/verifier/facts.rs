//! What a host tells the verifier about a login. A joined host sends it, so a new field needs a
//! default, for hosts of the release before.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use tfad_api::audit::EventKind;

use super::Result;
use super::budget::{Budget, Cost};
use crate::account::AccountId;
use crate::account::fleet::HostRecord;

/// The most hosts that a user is told of, as places to register at.
const MOST_REGISTRARS: usize = 3;

#[derive(Clone, Serialize, Deserialize)]
pub struct Facts {
    pub user: Person,
    pub purpose: Purpose,
    pub rights: Rights,
    /// The name of the host that the login is for.
    pub host: String,
    /// What a central verifier knows of that host. `None` for a login to this machine.
    #[serde(skip)]
    pub joined: Option<JoinedHost>,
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

/// A joined host, as the registry has it. None of this is the host's own word.
#[derive(Clone)]
pub struct JoinedHost {
    pub name: String,
    /// The fingerprint of its key.
    pub key: String,
    pub labels: Vec<String>,
    pub may_register: bool,
    /// Some hosts that may register.
    pub registrars: Vec<String>,
    pub budget: Budget,
}

/// An account under the name that the host has resolved.
#[derive(Clone, Serialize, Deserialize)]
pub struct Person {
    pub id: AccountId,
    /// The uid to record with a new device. `None` for a virtual account.
    pub uid: Option<u32>,
}

/// Why the second factor is being run.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    Login,
    /// `tfactl try`.
    Try,
    /// Self-service: a code of the caller's own device, whatever the handlers say.
    Proof,
}

/// Whom the calling program may verify.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rights {
    /// Root and the `trusted_callers`, whose claims about a login are believed.
    Anyone,
    /// A program that may verify only the user it runs as, such as a screen locker.
    OwnAccount,
}

#[derive(Clone, Serialize, Deserialize)]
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

impl JoinedHost {
    /// How the scope of an exemption starts, if a joined host has earned it.
    pub const SCOPE: &str = "joined ";

    pub fn new(name: &str, record: HostRecord, registrars: &[String], budget: Budget) -> Self {
        let HostRecord { key, labels, may_register, .. } = record;
        let registrars = registrars.iter().take(MOST_REGISTRARS).cloned().collect();
        Self { name: name.into(), key, labels, may_register, registrars, budget }
    }

    /// The name by which `remember` tells this host from any other, even a later one of its name.
    pub fn scope(&self) -> String {
        format!("{}{} {:.32}", Self::SCOPE, self.name, self.key)
    }
}

impl Purpose {
    pub fn event_kind(self) -> EventKind {
        match self {
            Self::Login => EventKind::Login,
            Self::Try => EventKind::Try,
            Self::Proof => EventKind::Prove,
        }
    }
}

impl Facts {
    /// The facts of a proof for self-service, on a host that is yet to be named.
    pub fn of_a_proof(user: Person, reaches_keys: bool) -> Self {
        Self {
            user,
            purpose: Purpose::Proof,
            rights: Rights::OwnAccount,
            host: String::new(),
            joined: None,
            service: "tfactl".into(),
            ruser: None,
            rhost: None,
            tty: None,
            address: None,
            is_local: false,
            place: None,
            ssh_keys: Vec::new(),
            reaches_keys,
            nullok: false,
            one_prompt: false,
            silent: false,
        }
    }

    /// The same login, on a joined host.
    pub fn on(self, host: JoinedHost) -> Self {
        // One name may have another uid on each host.
        let user = Person { uid: None, ..self.user };
        Self { user, host: host.name.clone(), joined: Some(host), ..self }
    }

    /// Whether this login may register, deregister, remember or use the override.
    pub fn may_change_things(&self) -> bool {
        self.rights == Rights::Anyone && self.purpose == Purpose::Login
    }

    pub fn may_register(&self) -> bool {
        self.could_register() && self.joined.as_ref().is_none_or(|host| host.may_register)
    }

    /// Where the user can register, if this login could but for its host.
    pub fn elsewhere(&self) -> Option<Vec<String>> {
        let host = self.joined.as_ref().filter(|host| self.could_register() && !host.may_register);
        host.map(|host| host.registrars.clone())
    }

    pub fn budget(&self) -> Option<&Budget> {
        self.joined.as_ref().map(|host| &host.budget)
    }

    /// Counts a log line that the login can do without, and returns whether to write it.
    pub fn may_log(&self) -> bool {
        self.budget().is_none_or(|budget| budget.take(Cost::Line).is_ok())
    }

    fn could_register(&self) -> bool {
        self.may_change_things() && !self.one_prompt
    }
}
