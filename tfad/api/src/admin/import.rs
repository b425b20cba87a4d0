//! Methods that take in devices from elsewhere, and hand out hardware tokens.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Algorithm, DeviceKind, Done, Secret, Who, methods};
use crate::key::NewKey;

methods! {
    Import -> Imported;
    ImportKeys -> Imported;
    Assign -> Assignment;
    Unassign -> Assignment;
    ListTokens -> TokenPage;
    RemoveToken -> Done;
}

/// Entries in one [`Import`]. They are one transaction, which logins wait for.
pub const IMPORT_BATCH: usize = 250;

/// Stores a batch of devices. An entry that fails does not hold up the others.
#[derive(Debug, Serialize, Deserialize)]
pub struct Import {
    pub entries: Vec<ImportEntry>,
    /// The entries' users are accounts of the `virtual_services`.
    #[serde(default, rename = "virtual")]
    pub is_virtual: bool,
    /// Gives the same reply, and changes nothing.
    #[serde(default)]
    pub dry_run: bool,
}

/// One device to import. It needs a user, a serial or both. Without a user it becomes an unassigned
/// token.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ImportEntry {
    pub user: Option<String>,
    pub serial: Option<String>,
    /// The device's name. A number is added if the account has another device of that name.
    pub name: String,
    pub seed: Seed,
}

/// As [`Import`], for security keys.
#[derive(Debug, Serialize, Deserialize)]
pub struct ImportKeys {
    pub entries: Vec<KeyImportEntry>,
    /// Nobody named the relying party, so a key that is here already keeps its own.
    #[serde(default)]
    pub assumes_relying_party: bool,
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyImportEntry {
    pub user: String,
    /// The device's name. A number is added if the account has another device of that name.
    pub name: String,
    pub key: NewKey,
}

/// What it takes to check a device's codes, and which of them are spent.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Seed {
    /// The device's secret, in hexadecimal.
    pub secret: Secret,
    pub kind: DeviceKind,
    pub algorithm: Algorithm,
    pub digits: u8,
    /// TOTP only: the seconds in a step.
    pub period_seconds: u32,
    /// The parameters that nobody gave, so that a device that is here already keeps its own.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub assumed: BTreeSet<Parameter>,
    /// TOTP only: how many steps the device's clock is ahead of the host's.
    pub drift_steps: i64,
    /// TOTP only: steps accepted before the current one.
    pub behind: u32,
    /// Steps accepted after the current one, or counters after the next one.
    pub ahead: u32,
    /// Nobody chose `behind` and `ahead`, so a device that is here already keeps its own.
    #[serde(default)]
    pub default_window: bool,
    /// The lowest step or counter that is still good.
    pub next: u64,
    /// A PIN that is typed before the code.
    pub pin: Option<Secret>,
    pub expires: Option<Timestamp>,
    /// The 8-digit codes that are left. Absent: the source knows of no such thing.
    pub scratch_codes: Option<Vec<Secret>>,
}

/// One of the settings that a device's codes depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Parameter {
    Kind,
    Algorithm,
    Digits,
    #[serde(rename = "period_seconds")]
    Period,
}

/// The settings that a device's codes depend on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Parameters {
    pub kind: DeviceKind,
    pub algorithm: Algorithm,
    pub digits: u8,
    /// TOTP only: the seconds in a step.
    pub period_seconds: Option<u32>,
    /// Those that neither the file nor a flag gave.
    pub assumed: BTreeSet<Parameter>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Imported {
    /// One result for each entry, in order.
    pub results: Vec<ImportResult>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ImportResult {
    pub outcome: ImportOutcome,
    /// The account, by the name that NSS returns.
    pub user: Option<String>,
    pub device: Option<String>,
    /// What the device has after the import. Absent for a key, or if the entry was skipped or failed.
    pub parameters: Option<Parameters>,
    /// What changed, or why nothing did. For people; its wording may change.
    pub detail: Option<String>,
    /// The account has a device, and no full-strength recovery code.
    pub lacks_recovery_codes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ImportOutcome {
    Added,
    /// The device was there, and the source knew something newer.
    Updated,
    Unchanged,
    /// Left out on purpose, such as a device that was removed here.
    Skipped,
    Failed,
}

/// Gives an unassigned token to an account.
#[derive(Debug, Serialize, Deserialize)]
pub struct Assign {
    #[serde(flatten)]
    pub who: Who,
    pub serial: String,
    /// The device's name. Absent: the serial.
    pub name: Option<String>,
    /// A code of the token, which must fit and is then spent.
    pub code: Option<Secret>,
}

/// Takes a token from an account and makes it unassigned again, with its counter.
#[derive(Debug, Serialize, Deserialize)]
pub struct Unassign {
    #[serde(flatten)]
    pub who: Who,
    pub serial: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Assignment {
    #[serde(flatten)]
    pub who: Who,
    pub serial: String,
    pub device: String,
    /// How many devices the account has now.
    pub device_count: u32,
    pub recovery_codes_left: u32,
    /// A warning that the name has passed to another uid. It is for people, and its wording may
    /// change.
    pub warning: Option<String>,
}

/// Deletes an unassigned token. No import makes it an unassigned token again.
#[derive(Debug, Serialize, Deserialize)]
pub struct RemoveToken {
    pub serial: String,
}

/// One page of the unassigned tokens.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ListTokens {
    /// The `next` of the page before.
    pub after: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TokenPage {
    /// The entries of this page. A page may be empty although another follows.
    pub tokens: Vec<TokenInfo>,
    pub next: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TokenInfo {
    pub serial: String,
    pub kind: DeviceKind,
    pub algorithm: Algorithm,
    pub digits: u8,
    /// TOTP only: the seconds in a step.
    pub period_seconds: Option<u32>,
    /// HOTP only: the next counter.
    pub counter: Option<u64>,
    pub has_pin: bool,
    pub expires: Option<Timestamp>,
}
