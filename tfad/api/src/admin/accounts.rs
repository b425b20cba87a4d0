//! Methods about one account, and its devices.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Done, Secret, methods};
use crate::key::{NewKey, Request};

methods! {
    Enroll -> Enrolment;
    FinishEnroll -> Enrolled;
    EnrollKey -> KeyEnrolment;
    FinishKeyEnroll -> Enrolled;
    Remove -> Removed;
    SetEnabled -> AccountInfo;
    Resync -> Resynced;
    ReplaceRecoveryCodes -> RecoveryCodes;
    Show -> AccountInfo;
    List -> AccountPage;
    Unlock -> AccountInfo;
    Forget -> AccountInfo;
    SetAttributes -> AccountInfo;
    Rename -> AccountInfo;
    Adopt -> AccountInfo;
    Delete -> Deleted;
    Invite -> Invitation;
    InvitePasskey -> PasskeyInvitation;
    Prove -> Done;
}

/// An account, as the caller spells it. Replies carry the name that NSS returns.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Who {
    pub user: String,
    /// An account of the `virtual_services`, which has no Unix account.
    #[serde(default, rename = "virtual")]
    pub is_virtual: bool,
}

/// Starts an enrolment by making a new key. Nothing is stored before [`FinishEnroll`] on the same
/// connection.
#[derive(Debug, Serialize, Deserialize)]
pub struct Enroll {
    #[serde(flatten)]
    pub who: Who,
    pub name: Option<String>,
    pub template: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Enrolment {
    #[serde(flatten)]
    pub who: Who,
    pub device: String,
    /// The new key, in base32 without padding.
    pub secret: Secret,
    pub uri: Secret,
    /// Why the device may be of no use, or that the name has passed to another uid.
    /// For people; its wording may change.
    pub warning: Option<String>,
}

/// Stores the device of the open enrolment, if `code` is absent or fits it.
#[derive(Debug, Serialize, Deserialize)]
pub struct FinishEnroll {
    pub code: Option<Secret>,
}

/// Starts the enrolment of a security key. Nothing is stored before [`FinishKeyEnroll`] on the same
/// connection.
#[derive(Debug, Serialize, Deserialize)]
pub struct EnrollKey {
    #[serde(flatten)]
    pub who: Who,
    pub name: Option<String>,
    /// Demands the key's PIN at each login.
    #[serde(default)]
    pub pin: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct KeyEnrolment {
    #[serde(flatten)]
    pub who: Who,
    pub device: String,
    /// For `tfa-key`.
    pub request: Request,
    /// A warning that the name has passed to another uid. For people; its wording may change.
    pub warning: Option<String>,
}

/// Stores the credential that the key has made for the open enrolment.
#[derive(Debug, Serialize, Deserialize)]
pub struct FinishKeyEnroll {
    pub key: NewKey,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Enrolled {
    /// The new recovery codes. Empty when the account keeps the codes that it has.
    pub recovery_codes: Vec<Secret>,
}

/// Removes devices. It takes either `device` or `all`, which also ends the recovery codes, the
/// invitation and the remembered logins.
#[derive(Debug, Serialize, Deserialize)]
pub struct Remove {
    #[serde(flatten)]
    pub who: Who,
    pub device: Option<String>,
    #[serde(default)]
    pub all: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Removed {
    #[serde(flatten)]
    pub who: Who,
    pub removed: Vec<String>,
    pub devices_left: u32,
    pub recovery_codes_left: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SetEnabled {
    #[serde(flatten)]
    pub who: Who,
    pub device: String,
    pub enabled: bool,
}

/// Finds a device's clock or counter from two codes in a row.
#[derive(Debug, Serialize, Deserialize)]
pub struct Resync {
    #[serde(flatten)]
    pub who: Who,
    pub device: String,
    pub first: Secret,
    pub second: Secret,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Resynced {
    #[serde(flatten)]
    pub who: Who,
    pub device: String,
    /// TOTP only: how far the device's clock is ahead of the host's.
    pub drift_seconds: Option<i64>,
    /// HOTP only: the next counter.
    pub counter: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ReplaceRecoveryCodes {
    #[serde(flatten)]
    pub who: Who,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RecoveryCodes {
    #[serde(flatten)]
    pub who: Who,
    pub recovery_codes: Vec<Secret>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Show {
    #[serde(flatten)]
    pub who: Who,
}

/// One page of all accounts, Unix and virtual.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct List {
    /// The `next` of the page before.
    pub after: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AccountPage {
    /// The entries of this page. A page may be empty although another follows.
    pub accounts: Vec<AccountInfo>,
    pub next: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AccountInfo {
    #[serde(flatten)]
    pub who: Who,
    pub devices: Vec<DeviceInfo>,
    pub recovery_codes_left: u32,
    /// Imported 8-digit codes, which are too weak to pass during a wait.
    pub scratch_codes_left: u32,
    /// Wrong answers that still count towards the throttle.
    pub failures: u32,
    /// How long the throttle makes the user wait. 0 when there is no wait.
    pub wait_seconds: u64,
    /// Exemptions by `remember` that hold on this host.
    pub remembered: u32,
    pub invited_until: Option<Timestamp>,
    /// An invitation has expired, or its code was spent and no device came of it. The user cannot
    /// register until an admin acts.
    #[serde(default)]
    pub invitation_ended: bool,
    /// The uid that the name had when the account was enrolled. Absent in a fleet.
    pub uid: Option<u32>,
    /// A warning that the name has passed to another uid. It is for people, and absent from a
    /// [`List`].
    pub warning: Option<String>,
    pub attributes: BTreeMap<String, String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DeviceInfo {
    pub name: String,
    pub kind: CredentialKind,
    /// Such as `HmacSHA1` for codes, or `ES256` for a key.
    pub algorithm: String,
    /// 0 for a device that makes no codes.
    pub digits: u8,
    /// TOTP only: the seconds in a step.
    pub period_seconds: Option<u32>,
    /// TOTP only: how far the device's clock is ahead of the host's.
    pub drift_seconds: Option<i64>,
    /// For HOTP the next counter, and for a key that of its last signature.
    pub counter: Option<u64>,
    /// For a key or a passkey: the name that it signs for.
    pub relying_party: Option<String>,
    pub serial: Option<String>,
    pub has_pin: bool,
    /// When an imported token stops working.
    pub expires: Option<Timestamp>,
    pub enabled: bool,
    pub enrolled: Timestamp,
    pub last_used: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CredentialKind {
    Totp,
    Hotp,
    /// A FIDO2 security key.
    Key,
    Passkey,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Unlock {
    #[serde(flatten)]
    pub who: Who,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Forget {
    #[serde(flatten)]
    pub who: Who,
}

/// Sets attributes of an account. An empty value removes the attribute.
#[derive(Debug, Serialize, Deserialize)]
pub struct SetAttributes {
    #[serde(flatten)]
    pub who: Who,
    pub attributes: BTreeMap<String, String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Rename {
    #[serde(flatten)]
    pub who: Who,
    pub to: String,
}

/// Records the uid that the account's name has now: it is still the same person.
#[derive(Debug, Serialize, Deserialize)]
pub struct Adopt {
    #[serde(flatten)]
    pub who: Who,
}

/// Ends all that an account has, and its override on this host. NSS need not know the name.
#[derive(Debug, Serialize, Deserialize)]
pub struct Delete {
    #[serde(flatten)]
    pub who: Who,
    /// Only tells what the registry holds.
    #[serde(default)]
    pub dry_run: bool,
}

/// What the account had.
#[derive(Debug, Serialize, Deserialize)]
pub struct Deleted {
    #[serde(flatten)]
    pub who: Who,
    pub devices: Vec<String>,
    /// The serial numbers of the hardware tokens among the devices.
    pub serials: Vec<String>,
    /// Unused recovery and scratch codes.
    pub recovery_codes: u32,
    /// The names of the attributes.
    pub attributes: Vec<String>,
    pub invitation: bool,
    pub override_revoked: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Invite {
    #[serde(flatten)]
    pub who: Who,
    pub expires_seconds: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Invitation {
    #[serde(flatten)]
    pub who: Who,
    pub code: Secret,
    /// The invitation as a link. Absent without a web page.
    pub url: Option<Secret>,
    pub expires: Timestamp,
    /// A warning that the name has passed to another uid. It is for people, and its wording may
    /// change.
    pub warning: Option<String>,
}

/// Makes a link that adds a passkey to an account which has a device already.
#[derive(Debug, Serialize, Deserialize)]
pub struct InvitePasskey {
    #[serde(flatten)]
    pub who: Who,
    /// For self-service, the daemon shortens it.
    pub expires_seconds: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PasskeyInvitation {
    #[serde(flatten)]
    pub who: Who,
    pub url: Secret,
    pub expires: Timestamp,
}

/// Self-service: spends a device or recovery code of the caller's own account, after which this
/// connection may change that account.
#[derive(Debug, Serialize, Deserialize)]
pub struct Prove {
    pub code: Secret,
}
