//! Where sealed records and the audit log are kept.
//!
//! A store knows nothing of what a record holds. Each operation is one transaction.

mod postgres;
mod sqlite;

use std::path::Path;
use std::sync::Arc;

use jiff::Timestamp;
use tfad_api::admin::{Log, LogPage, StoreStatus, Who};
use tfad_api::audit::Event;

use self::postgres::Postgres;
pub use self::sqlite::Sqlite;

/// The newest format of the tables, of the records in them, and of backups.
pub const FORMAT: u32 = 2;

/// A page of records or of events ends with the one that brings it to this many bytes. As a D-Bus
/// reply it takes a few times as much, and must stay under the limit of a message.
const PAGE_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The store is not, or no longer, sealed with the key that the operation named.
    #[error("the registry's key has changed")]
    OtherKey,
    #[error(
        "{location} has format {found}, and this tfad reads up to format {known}\n\
         Upgrade tfad. The registry was not touched."
    )]
    Newer { location: String, found: u32, known: u32 },
    #[error("{0}")]
    Failed(String),
}

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub name: String,
    pub sealed: Vec<u8>,
    /// The number of devices. It is not sealed, so that the store can count them.
    pub devices: u32,
}

/// What a transaction read.
pub struct Found {
    /// One entry for each name that was asked for.
    pub sealed: Vec<Option<Vec<u8>>>,
    /// A shared store's own time, which all of its hosts go by.
    pub clock: Option<Timestamp>,
    /// The store's format. No migration runs between an update's read and its write.
    pub format: u32,
}

/// What a transaction writes: all of it, durably, or none.
#[derive(Default)]
pub struct Writes {
    pub records: Vec<Record>,
    pub events: Vec<Event>,
}

impl Writes {
    /// Roughly the bytes that these writes take in a store, without any slack.
    pub fn bytes(&self) -> usize {
        let record = |record: &Record| record.sealed.len() + 2 * record.name.len();
        self.records.iter().map(record).sum::<usize>() + self.events.len() * 512
    }
}

/// A change that is too large to hold in memory at once.
pub trait Batches {
    /// The names of the records that the next batch reads, or `None` after the last.
    fn next_names(&mut self) -> Option<Vec<String>>;

    /// What that batch writes. `None` undoes all batches.
    fn decide(&mut self, found: Found) -> Option<Writes>;
}

/// What [`Store::load`] starts from.
pub enum Destination {
    Existing,
    /// There are no tables, and they are created in this format.
    New {
        format: u32,
    },
    /// The records, which are sealed with this other key, are discarded.
    Replacing {
        key_id: String,
    },
}

/// Decides what to write. It runs once.
pub type Update<'a> = Box<dyn FnOnce(Found) -> Writes + 'a>;

/// Turns all records into all that will be left. `None` changes nothing. It runs once.
pub type Rewrite<'a> = Box<dyn FnOnce(Vec<Record>) -> Option<Writes> + 'a>;

/// The name of an account's record. A shared log needs it, to tell one host's root from another's.
pub type AccountNamer = Arc<dyn Fn(&Who) -> Option<String> + Send + Sync>;

/// A database of sealed records. `key_id` names the key that the caller holds. With any other, an
/// operation fails with [`Error::OtherKey`], so that a host with the wrong key neither writes nor
/// finds "no record".
pub trait Store: Send + Sync {
    /// The id of the key that the records are sealed with, or `None` if there are no tables.
    fn key_id(&self) -> Result<Option<String>>;

    /// Moves the store to [`FORMAT`], all or nothing, and returns the format that it had.
    fn migrate(&self, key_id: &str) -> Result<u32>;

    /// Creates the tables, unless there are tables. Returns whether it did.
    fn create(&self, key_id: &str) -> Result<bool>;

    fn read(&self, key_id: &str, name: &str) -> Result<Found>;

    /// Reads the named records, and writes what `change` decides. No other update of these names,
    /// present or absent, runs between the read and the write.
    fn update(&self, key_id: &str, names: &[String], change: Update<'_>) -> Result<()>;

    /// Writes all batches, of about `bytes` together, with no update running meanwhile.
    fn load(
        &self,
        key_id: &str,
        destination: &Destination,
        bytes: usize,
        batches: &mut dyn Batches,
    ) -> Result<()>;

    /// Deletes those of the records that have not changed since they were read.
    fn remove(&self, key_id: &str, records: &[Record]) -> Result<()>;

    /// Up to `limit` records whose names sort after `after`, bytewise, in order. Large records make
    /// a page shorter, so ask [`next_page`] whether it was the last.
    fn page(&self, key_id: &str, after: &str, limit: u32) -> Result<Vec<Record>>;

    /// Every record, as of one moment.
    fn all(&self, key_id: &str) -> Result<Vec<Record>>;

    /// Replaces all records and the key's id, with no update running meanwhile.
    fn rewrite(&self, key_id: &str, new_key_id: &str, rewrite: Rewrite<'_>) -> Result<()>;

    fn log(&self, key_id: &str, query: &Log) -> Result<LogPage>;

    fn status(&self, key_id: &str) -> Result<StoreStatus>;

    /// What is wrong, although the store works.
    fn warnings(&self) -> Vec<String>;

    /// Closes the store, because the daemon is about to end.
    fn close(&self) {}
}

/// Makes the configured store. It connects only when it is used, and again after any failure.
pub fn new(settings: &tfad_config::Store, state_dir: &Path, namer: AccountNamer) -> Arc<dyn Store> {
    match settings.url {
        Some(_) => Arc::new(Postgres::new(settings, namer)),
        None => Arc::new(Sqlite::new(state_dir)),
    }
}

/// The `after` of the page that follows this one, unless this was the last.
pub fn next_page(page: &[Record], limit: u32) -> Option<String> {
    let bytes: usize = page.iter().map(|record| record.sealed.len()).sum();
    let is_full = page.len() >= limit as usize || bytes >= PAGE_BYTES;
    page.last().filter(|_| is_full).map(|last| last.name.clone())
}

#[cfg(test)]
mod tests;
