//! Backups, and the sealing key. A backup crosses the connection only as an age file, in pieces.

use serde::{Deserialize, Serialize};

use super::{Done, Secret, methods};

methods! {
    Backup -> BackupMade;
    ReadBackup -> BackupPiece;
    WriteBackup -> Done;
    Restore -> Restored;
    Rekey -> Rekeyed;
}

/// Bytes of the file in one piece.
pub const BACKUP_PIECE: usize = 1 << 20;
pub const LARGEST_BACKUP: usize = 1 << 30;
/// scrypt's cost for a passphrase. It is what the age tool uses: 256 MiB. Fixed, so that a fast
/// host's backup opens on a small one.
pub const WORK_FACTOR: u8 = 18;
pub const MOST_WORK_FACTOR: u8 = 21;

/// Encrypts the whole registry, for [`ReadBackup`] on the same connection. Takes a passphrase or
/// recipients.
#[derive(Debug, Serialize, Deserialize)]
pub struct Backup {
    pub passphrase: Option<Secret>,
    /// age public keys: `age1…`.
    #[serde(default)]
    pub recipients: Vec<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct BackupMade {
    /// Accounts that have a device.
    pub account_count: u64,
    pub device_count: u64,
    pub unassigned_token_count: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ReadBackup {
    pub offset: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct BackupPiece {
    /// The next piece of the file, in base64. Empty at the end.
    pub data: String,
}

/// Sends a file for [`Restore`] on the same connection, in order from offset 0.
#[derive(Debug, Serialize, Deserialize)]
pub struct WriteBackup {
    pub offset: usize,
    /// A piece of the file, in base64.
    pub data: String,
}

/// Merges the file into the registry in one transaction.
#[derive(Debug, Serialize, Deserialize)]
pub struct Restore {
    pub passphrase: Option<Secret>,
    /// The text of an age identity file.
    pub identities: Option<Secret>,
    /// Allows discarding a registry whose key is lost.
    #[serde(default)]
    pub key_lost: bool,
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Restored {
    pub from_host: String,
    pub made: jiff::Timestamp,
    pub dry_run: bool,
    pub devices_added: u64,
    /// Devices that the registry had already. Their counters can only have moved forward.
    pub devices_known: u64,
    /// Devices that were removed here, and stay removed.
    pub devices_removed: u64,
    /// The first 1,000 conflicts.
    pub conflicts: Vec<Conflict>,
    pub conflict_count: u64,
}

/// Where the backup and the registry disagree, and what was done about it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Conflict {
    /// The record's name, such as `unix:alice`, `virtual:alice` or `token:SERIAL`.
    pub record: String,
    pub detail: String,
}

/// Seals every record with a new key.
#[derive(Debug, Serialize, Deserialize)]
pub struct Rekey {
    /// Only writes the new key, to be copied to the other hosts of a fleet.
    #[serde(default)]
    pub prepare: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Rekeyed {
    /// The file that holds the new key.
    pub key_file: String,
    pub in_use: bool,
}
