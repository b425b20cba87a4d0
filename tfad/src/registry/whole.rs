//! Work on all records at once: a backup, a restore, a new key.

use std::collections::BTreeMap;
use std::path::PathBuf;

use tfad_api::registry::{Conflict, Event, Restored};

use super::key::Key;
use super::{Error, Registry, Transaction, unseal};
use crate::account::Account;
use crate::backup::{Entry, Source};
use crate::locks::lock;
use crate::store::{self, Found, Record, Writes};

const MOST_CONFLICTS: usize = 1000;

/// A backup's accounts under the names that they get here. Two may get the same.
type Saved = BTreeMap<String, Vec<Account>>;

impl Registry {
    /// This host, as a backup names it.
    pub fn source(&self) -> Source {
        self.names.source()
    }

    /// Every record as of one moment. Logins wait only while the sealed records are copied.
    pub fn snapshot(&self) -> Result<impl Iterator<Item = Result<Entry, Error>>, Error> {
        let (records, key) = self.with_key(|key| self.store.all(&key.id))?;
        Ok(records.into_iter().map(move |record| {
            let account = unseal(&key, &record.name, Some(&record.sealed))?;
            Ok(Entry {
                record: record.name,
                account,
            })
        }))
    }

    /// Merges a backup in one transaction, and fills in `report`. Where the registry is lost, it
    /// comes into being whole: no login meets an empty one. With `key_lost`, so it does in place
    /// of a registry that no key opens.
    pub fn restore(
        &self,
        source: &Source,
        entries: Vec<Entry>,
        key_lost: bool,
        event: Event,
        report: &mut Restored,
    ) -> Result<(), Error> {
        let mut saved = Saved::new();
        for Entry { record, account } in entries {
            match self.names.restored(&record, source) {
                Some(name) => saved.entry(name).or_default().push(account),
                None => conflict(
                    report,
                    &record,
                    "it is the local account of another or an unknown host, and is left out".into(),
                ),
            }
        }
        let names: Vec<String> = saved.keys().cloned().collect();
        let dry_run = report.dry_run;
        let change = |accounts: &mut [Account], transaction: &mut Transaction| {
            let mut scratch_copy = if dry_run {
                accounts.to_vec()
            } else {
                Vec::new()
            };
            merge(
                if dry_run { &mut scratch_copy } else { accounts },
                saved,
                report,
            );
            if !dry_run {
                transaction.log(event);
            }
            Ok::<_, Error>(())
        };

        let unopenable = match self.open() {
            Ok(_) => return self.update_named(&names, change),
            Err(Error::Lost) => None,
            Err(error) if key_lost && error.is_lost_key() => self.store.key_id()?,
            Err(error) => return Err(error),
        };
        let key = self.key_for_a_fresh_start()?;
        let nothing = Found {
            sealed: vec![None; names.len()],
            clock: None,
            format: if unopenable.is_some() {
                1
            } else {
                store::FORMAT
            },
        };
        let ((), writes) = self.decide(&key, &names, nothing, change)?;
        if dry_run {
            return Ok(());
        }
        let events = writes.events.clone();
        match unopenable {
            Some(old_id) => self
                .store
                .rewrite(&old_id, &key.id, Box::new(|_| Some(writes)))?,
            None if self.store.create(&key.id, &writes)? => {}
            None => return Err(store::Error::OtherKey.into()),
        }
        events.iter().for_each(|event| self.audit.emit(event));
        self.open().map(drop)
    }

    fn key_for_a_fresh_start(&self) -> Result<Key, Error> {
        let files = lock(&self.key_files);
        files
            .current()
            .ok()
            .flatten()
            .map_or_else(|| files.prepare(), Ok)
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
        let new = match self.names.is_fleet {
            true => lock(&self.key_files).pending().ok_or(Error::Unprepared)?,
            false => lock(&self.key_files).prepare()?,
        };
        let event = self.audit.stamp(event, self.clock.now().wall);
        let reseal = |record: Record| {
            let sealed = new.seal(&record.name, &old.open(&record.name, &record.sealed)?)?;
            Ok(Record { sealed, ..record })
        };
        let mut failure = None;
        let rewrite = |records: Vec<Record>| match records.into_iter().map(reseal).collect() {
            Ok(records) => Some(Writes {
                records,
                events: vec![event.clone()],
            }),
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

fn merge(accounts: &mut [Account], saved: Saved, report: &mut Restored) {
    for (account, (name, versions)) in accounts.iter_mut().zip(saved) {
        for merged in versions.into_iter().map(|version| account.merge(version)) {
            report.devices_added += merged.added;
            report.devices_known += merged.known;
            report.devices_removed += merged.removed;
            merged
                .conflicts
                .into_iter()
                .for_each(|detail| conflict(report, &name, detail));
        }
    }
}

fn conflict(report: &mut Restored, record: &str, detail: String) {
    report.conflict_count += 1;
    if report.conflicts.len() < MOST_CONFLICTS {
        report.conflicts.push(Conflict {
            record: record.into(),
            detail,
        });
    }
}
