//! The interface that `tfa-web` uses. Its methods have the same shape as those of [`crate::admin`].
//!
//! It gives its caller no rights: each method but [`GetSettings`] needs the secret of a link, and
//! does only what a visitor with that link may do. A link that is unknown, used or expired fails
//! with `NotFound`. A failure that the visitor can put right is `WrongCode`, with words for them.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::admin::{Done, Method, methods};
use crate::client::{Client, Error};
use crate::secret::Secret;

pub const INTERFACE: &str = "org.tfad.Daemon1.Web";

/// The first segment of the path of an invitation's link. The secret is the second.
pub const INVITATION_PATH: &str = "invite";
/// The same for an approval's link, which is short because people type it.
pub const APPROVAL_PATH: &str = "a";
/// The path that answers with [`HEALTHY`] while `tfa-web` reaches tfad.
pub const HEALTH_PATH: &str = "health";
pub const HEALTHY: &str = "tfa-web is ready\n";

methods! {
    GetSettings -> Settings;
    ShowInvitation -> InvitationPage;
    AddPasskey -> Added;
    ShowAppKey -> AppKey;
    AddApp -> Added;
    ShowApproval -> ApprovalPage;
    Approve -> Done;
    Deny -> Done;
}

impl Client {
    pub fn web<M: Method>(&mut self, method: &M) -> Result<M::Reply, Error> {
        self.call_method(INTERFACE, method)
    }
}

/// Reads the section `[web]`, so that `tfa-web` need not see the rest of the file. Fails with
/// `NotFound` if there is none.
#[derive(Debug, Serialize, Deserialize)]
pub struct GetSettings {}

#[derive(Debug, Serialize, Deserialize)]
pub struct Settings {
    pub url: String,
    pub listen: SocketAddr,
    pub certificate_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub trusted_proxies: Vec<String>,
}

/// A request for a link.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Visit {
    /// The last segment of the link.
    pub link: Secret,
    /// The visitor's address, for the log.
    pub address: IpAddr,
}

/// What a browser needs to make or use a passkey.
#[derive(Debug, Serialize, Deserialize)]
pub struct Challenge {
    /// WebAuthn's options, as JSON.
    pub options: String,
    /// What tfad needs to check the answer. It is sealed, and comes back with the answer.
    pub state: String,
}

/// Changes nothing, since mail scanners open links too.
#[derive(Debug, Serialize, Deserialize)]
pub struct ShowInvitation {
    pub visit: Visit,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct InvitationPage {
    pub user: String,
    pub issuer: String,
    pub expires: Timestamp,
    /// Absent if the registry's format is too old for passkeys.
    pub passkey: Option<Challenge>,
    pub takes_app: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AddPasskey {
    pub visit: Visit,
    pub state: String,
    /// The browser's new credential, as JSON.
    pub credential: String,
}

/// Makes a key for an authenticator app, or shows the one in `state` again. Stores nothing.
#[derive(Debug, Serialize, Deserialize)]
pub struct ShowAppKey {
    pub visit: Visit,
    pub state: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AppKey {
    pub user: String,
    pub uri: Secret,
    pub key: Secret,
    /// What to set in the app when the key is typed. Empty if the defaults are right.
    pub settings: String,
    pub state: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AddApp {
    pub visit: Visit,
    pub state: String,
    pub code: Secret,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Added {
    pub user: String,
    pub issuer: String,
    /// Empty when the account keeps the codes that it has.
    pub recovery_codes: Vec<Secret>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ShowApproval {
    pub visit: Visit,
}

/// The login that waits, as its host describes it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Login {
    pub user: String,
    pub host: String,
    pub service: String,
    pub rhost: Option<String>,
    pub ruser: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ApprovalPage {
    pub login: Login,
    pub time: Timestamp,
    /// Whose passkey approves, if it is not the user's own.
    pub approver: Option<String>,
    /// Whether [`Approve`] needs the number in the login's prompt.
    pub asks_for_number: bool,
    pub challenge: Challenge,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Approve {
    pub visit: Visit,
    pub state: String,
    /// The browser's assertion, as JSON.
    pub credential: String,
    pub number: Secret,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Deny {
    pub visit: Visit,
}
