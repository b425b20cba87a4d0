//! Methods about a central verifier and its hosts.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::methods;
use crate::secret::Secret;

methods! {
    InviteHost -> HostToken;
    ListHosts -> HostPage;
    RemoveHost -> RemovedHost;
    RekeyVerifier -> VerifierRekeyed;
    Join -> Joined;
    Leave -> Left;
}

/// Makes a token with which hosts join. It takes either `name` or `uses`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct InviteHost {
    /// The one host that may join, in place of any other with this name.
    pub name: Option<String>,
    /// How many hosts may join, each under its own name.
    pub uses: Option<u32>,
    #[serde(default)]
    pub labels: Vec<String>,
    #[serde(default)]
    pub may_register: bool,
    pub expires_seconds: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HostToken {
    pub token: Secret,
    #[serde(flatten)]
    pub invitation: HostInvitationInfo,
    /// The address that this verifier listens at.
    pub listen: String,
    /// Whether a host has this name now, and loses its access when the token is used.
    pub replaces: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HostInvitationInfo {
    pub id: String,
    pub name: Option<String>,
    pub labels: Vec<String>,
    pub may_register: bool,
    pub uses_left: u32,
    pub expires: Timestamp,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ListHosts {
    /// The `next` of the page before.
    pub after: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HostPage {
    pub hosts: Vec<HostInfo>,
    /// The open invitations, on the first page.
    pub invitations: Vec<HostInvitationInfo>,
    pub next: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HostInfo {
    pub name: String,
    pub labels: Vec<String>,
    pub may_register: bool,
    /// The host's release of tfa, by its own word.
    pub version: String,
    pub joined: Timestamp,
    /// Up to an hour early, if the host talks to another verifier than this one.
    pub last_contact: Timestamp,
    /// Whether the host has learned the verifier's newest key.
    pub knows_newest_key: bool,
    /// What this one verifier has seen of the host since it started.
    #[serde(flatten)]
    pub seen: HostCounts,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct HostCounts {
    pub connections: u32,
    pub passed: u64,
    pub exempt: u64,
    pub refused: u64,
    pub unavailable: u64,
    /// Whether the host has used up one of its budgets.
    pub over_budget: bool,
}

/// Ends a host's access, and withdraws its invitations.
#[derive(Debug, Serialize, Deserialize)]
pub struct RemoveHost {
    /// A host's name, or an invitation's id.
    pub name: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RemovedHost {
    pub name: String,
    /// False if there were only invitations.
    pub removed: bool,
    pub withdrawn_invitations: Vec<String>,
    pub warning: Option<String>,
}

/// Gives the verifiers a new key beside the old ones, or with `finish` drops the old ones.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct RekeyVerifier {
    #[serde(default)]
    pub finish: bool,
    /// Finish although some hosts have not learned the new key.
    #[serde(default)]
    pub force: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct VerifierRekeyed {
    pub fingerprint: String,
    /// The older keys that still work.
    pub old_key_count: usize,
}

/// Joins a verifier. Without a token, a host that has joined takes the new addresses.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Join {
    pub addresses: Vec<String>,
    /// A text that holds the token.
    pub token: Option<Secret>,
    /// The name to bring to a token for several hosts. Absent: the host's own.
    pub name: Option<String>,
    /// Erase the shared accounts that are on this host, even those that the verifier lacks.
    #[serde(default)]
    pub discard: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Joined {
    #[serde(flatten)]
    pub status: JoinedStatus,
    /// The shared accounts that were erased from this host.
    pub erased_count: usize,
    pub warnings: Vec<String>,
}

/// A joined host, as it sees itself.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct JoinedStatus {
    pub name: String,
    pub labels: Vec<String>,
    pub may_register: bool,
    pub addresses: Vec<String>,
    pub local_accounts: Vec<String>,
    /// The address that has just answered. Absent: none has.
    pub reached: Option<String>,
    pub verifier_version: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Leave {}

#[derive(Debug, Serialize, Deserialize)]
pub struct Left {
    /// The name that the host had joined under. Empty if its files were lost.
    pub name: String,
    /// Whether the verifier has heard of it, and has removed the host.
    pub verifier_told: bool,
    /// The policy for users without a device, which now applies to the shared accounts.
    pub unenrolled: String,
}
