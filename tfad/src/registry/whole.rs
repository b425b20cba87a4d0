//! Work on all records at once: a backup, a new key.

use std::path::PathBuf;

use tfad_api::audit::Event;

use super::hosts::INVITATION;
use super::strangers::is_stranger;
use super::{Error, Registry, approvals, unseal};
use crate::backup::{Entry, Source};
use crate::locks::lock;
use crate::store::{Record, Writes};

impl Registry {
    /// This host, as a backup names it.
    pub fn source(&self) -> Source {
        self.names.source()
    }

    /// Every account as of one moment. Logins wait only while the sealed records are copied.
    pub fn snapshot(&self) -> Result<impl Iterator<Item = Result<Entry, Error>>, Error> {
        let (mut records, key) = self.with_key(|key| self.store.all(&key.id))?;
        // Neither is ever restored, since it may be used meanwhile.
        records.retain(|record| {
            !record.name.starts_with(INVITATION) && !record.name.starts_with(approvals::PREFIX)
        });
        let entries = records.into_iter().map(move |record| {
            let account = unseal(&key, &record.name, Some(&record.sealed))?;
            Ok(Entry { record: record.name, account })
        });
        Ok(entries.filter(|entry| !matches!(entry, Ok(it) if is_stranger(&it.record, &it.account))))
    }

    /// Writes the next key, unless there is one, and returns its file.
    pub fn prepare_key(&self) -> Result<PathBuf, Error> {
        self.open()?;
        let files = lock(&self.key_files);
        files.prepare()?;
        Ok(files.new_path.clone())
    }

    /// Seals everything with the next key, and returns its file. See [`super::key`] on crashes.
    pub fn rekey(&self, event: Event) -> Result<PathBuf, Error> {
        let old = self.open()?;
        // Opening may have put `key.new` to use, since another host has changed the key already.
        let new = if self.names.is_fleet {
            lock(&self.key_files).pending().ok_or(Error::Unprepared)?
        } else {
            lock(&self.key_files).prepare()?
        };
        let event = self.audit.stamp(event, self.clock.now().wall);
        let reseal = |record: Record| {
            let sealed = new.seal(&record.name, &old.open(&record.name, &record.sealed)?)?;
            Ok(Record { sealed, ..record })
        };
        let mut failure = None;
        let rewrite = |records: Vec<Record>| match records.into_iter().map(reseal).collect() {
            Ok(records) => Some(Writes { records, events: vec![event.clone()] }),
            Err(error) => {
                failure = Some(error);
                None
            }
        };
        self.store.rewrite(&old.id, &new.id, Box::new(rewrite))?;
        if let Some(error) = failure {
            return Err(error);
        }
        self.audit.emit(&event);
        self.open()?;
        Ok(lock(&self.key_files).path.clone())
    }
}
