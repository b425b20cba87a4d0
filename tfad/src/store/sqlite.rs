//! The default store: one SQLite file, which only this daemon opens.

mod files;
mod reserve;
mod schema;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rusqlite::{Connection, ErrorCode, OptionalExtension, params};
use tfad_api::paths;
use tfad_api::registry::{Log, LogPage, StoreStatus};

use self::files::Database;
use super::{Change, Error, FORMAT, Found, Record, Result, Rewrite, Store, Writes};
use crate::locks::lock;

/// Audit events that are kept.
const MOST_EVENTS: i64 = 100_000;
/// Old events go in batches, so that most logins write no page for it.
const PRUNE_EVERY: i64 = 256;
/// Events that one page of the log looks at, so that reading it holds up no login.
const LOG_PAGE: i64 = 1000;
const RETRY_MIGRATION_AFTER: Duration = Duration::from_secs(60);

pub struct Sqlite {
    path: PathBuf,
    open: Mutex<Option<Database>>,
    /// When the last attempt to migrate failed, and why.
    failed_migration: Mutex<Option<(Instant, String)>>,
}

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error(transparent)]
    Sql(#[from] rusqlite::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("an audit event is damaged: {0}")]
    Json(#[from] serde_json::Error),
    #[error("format {0} is too new")]
    Newer(u32),
}

type Outcome<T> = std::result::Result<T, Fault>;

impl Sqlite {
    pub fn new(state_dir: &Path) -> Self {
        Self {
            path: state_dir.join(paths::DATABASE_FILE),
            open: Mutex::default(),
            failed_migration: Mutex::default(),
        }
    }

    /// See [`files::set_aside`].
    pub fn set_aside(&self) -> io::Result<Option<PathBuf>> {
        files::set_aside(&self.path)
    }

    /// The connection is exclusive and behind one lock, so nothing changes while `work` runs.
    /// After a failure it is closed, and the next call starts afresh. `None`: there is no file.
    fn with<T>(
        &self,
        may_create: bool,
        work: impl FnOnce(&mut Database) -> Outcome<T>,
    ) -> Result<Option<T>> {
        let mut open = lock(&self.open);
        let run = || {
            let held = open.take().map(|database| database.if_still_at(&self.path));
            let database = match held.transpose()?.flatten() {
                Some(database) => database,
                None if may_create || files::exists(&self.path)? => Database::open(&self.path)?,
                None => return Ok(None),
            };
            let mut database = self.migrated(database)?;
            let value = work(&mut database)?;
            *open = Some(database);
            Ok(Some(value))
        };
        run().map_err(|fault| self.explain(fault))
    }

    /// Migrates an older format if it can. Logins work without that, so they keep the room that a
    /// full disk has left, and a failure only puts the migration off.
    fn migrated(&self, mut database: Database) -> Outcome<Database> {
        if !(1..FORMAT).contains(&database.format) || reserve::is_disk_full(&self.path) {
            return Ok(database);
        }
        let mut failed = lock(&self.failed_migration);
        failed.take_if(|(at, _)| at.elapsed() >= RETRY_MIGRATION_AFTER);
        if failed.is_none()
            && let Err(fault) = database.migrate()
        {
            *failed = Some((Instant::now(), fault.to_string()));
            drop(database);
            return Database::open(&self.path);
        }
        Ok(database)
    }

    fn with_key<T>(&self, id: &str, work: impl FnOnce(&mut Database) -> Outcome<T>) -> Result<T> {
        let done = self.with(false, |database| {
            match database.key_id.as_deref() == Some(id) {
                true => work(database).map(Some),
                false => Ok(None),
            }
        });
        done?.flatten().ok_or(Error::OtherKey)
    }

    fn explain(&self, fault: Fault) -> Error {
        let location = self.path.display().to_string();
        let advice = match &fault {
            &Fault::Newer(found) => {
                let known = FORMAT;
                return Error::Newer {
                    location,
                    found,
                    known,
                };
            }
            Fault::Sql(error) => match error.sqlite_error_code() {
                Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt) => {
                    "Move it and its -wal file away, then run `tfactl restore FILE` or `tfactl init`."
                }
                Some(ErrorCode::DatabaseBusy) => "Close the program that has it open.",
                _ => "Check the disk.",
            },
            _ => "Check the disk, and that tfad's user may write to the file and its directory.",
        };
        Error::Failed(format!("{location}: {fault}\n{advice}"))
    }
}

impl Database {
    fn records(&self, after: &str, limit: u32) -> Outcome<Vec<Record>> {
        let mut select = self.connection.prepare_cached(
            "SELECT name, sealed, devices FROM record WHERE name > ? ORDER BY name LIMIT ?",
        )?;
        let records = select.query_map(params![after, limit], |row| {
            let (name, sealed, devices) = row.try_into()?;
            Ok(Record {
                name,
                sealed,
                devices,
            })
        })?;
        Ok(records.collect::<rusqlite::Result<_>>()?)
    }

    fn find(&self, names: &[impl AsRef<str>]) -> Outcome<Found> {
        let mut select =
            (self.connection).prepare_cached("SELECT sealed FROM record WHERE name = ?")?;
        let find = |name: &str| select.query_row([name], |row| row.get(0)).optional();
        let sealed = names.iter().map(AsRef::as_ref).map(find);
        let sealed = sealed.collect::<rusqlite::Result<_>>()?;
        Ok(Found {
            sealed,
            clock: None,
            format: self.format,
        })
    }
}

fn write(connection: &Connection, writes: &Writes) -> Outcome<()> {
    let mut put = connection.prepare_cached(
        "INSERT INTO record (name, devices, sealed) VALUES (?1, ?2, ?3)
         ON CONFLICT (name) DO UPDATE SET devices = ?2, sealed = ?3",
    )?;
    for record in &writes.records {
        put.execute(params![record.name, record.devices, record.sealed])?;
    }
    let mut append = connection
        .prepare_cached("INSERT INTO audit (time, user, virtual, event) VALUES (?, ?, ?, ?)")?;
    for event in &writes.events {
        let json = serde_json::to_string(event)?;
        let id = append.insert(params![
            event.time.as_second(),
            event.user,
            event.is_virtual,
            json
        ])?;
        if id % PRUNE_EVERY == 0 {
            connection.execute("DELETE FROM audit WHERE id <= ?", [id - MOST_EVENTS])?;
        }
    }
    Ok(())
}

impl Store for Sqlite {
    fn key_id(&self) -> Result<Option<String>> {
        Ok(self
            .with(false, |database| Ok(database.key_id.clone()))?
            .flatten())
    }

    fn migrate(&self, key_id: &str) -> Result<u32> {
        self.with_key(key_id, |database| {
            let before = database.format;
            database.migrate()?;
            lock(&self.failed_migration).take();
            Ok(before)
        })
    }

    fn create(&self, key_id: &str, contents: &Writes) -> Result<bool> {
        let created = self.with(true, |database| {
            if database.key_id.is_some() {
                return Ok(false);
            }
            let transaction = database.connection.transaction()?;
            schema::apply(&transaction, schema::MIGRATIONS, 0)?;
            transaction.execute("INSERT INTO registry (key_id) VALUES (?)", [key_id])?;
            write(&transaction, contents)?;
            transaction.commit()?;
            database.start(&self.path)?;
            Ok(true)
        });
        Ok(created? == Some(true))
    }

    fn read(&self, key_id: &str, name: &str) -> Result<Found> {
        self.with_key(key_id, |database| database.find(&[name]))
    }

    fn update(&self, key_id: &str, names: &[String], change: Change<'_>) -> Result<()> {
        self.with_key(key_id, |database| {
            let writes = change(database.find(names)?);
            if writes.records.is_empty() && writes.events.is_empty() {
                return Ok(());
            }
            database.make_room(reserve::pages_for(&writes))?;
            let transaction = database.connection.transaction()?;
            write(&transaction, &writes)?;
            Ok(transaction.commit()?)
        })
    }

    fn page(&self, key_id: &str, after: &str, limit: u32) -> Result<Vec<Record>> {
        self.with_key(key_id, |database| database.records(after, limit))
    }

    fn all(&self, key_id: &str) -> Result<Vec<Record>> {
        self.page(key_id, "", u32::MAX)
    }

    fn rewrite(&self, key_id: &str, new_key_id: &str, rewrite: Rewrite<'_>) -> Result<()> {
        self.with_key(key_id, |database| {
            let Some(writes) = rewrite(database.records("", u32::MAX)?) else {
                return Ok(());
            };
            database.make_room(reserve::pages_for(&writes))?;
            let transaction = database.connection.transaction()?;
            transaction.execute("DELETE FROM record", [])?;
            transaction.execute("UPDATE registry SET key_id = ?", [new_key_id])?;
            write(&transaction, &writes)?;
            transaction.commit()?;
            // The log still holds records that were sealed with the old key.
            database
                .connection
                .execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
            database.start(&self.path)
        })
    }

    fn log(&self, key_id: &str, query: &Log) -> Result<LogPage> {
        self.with_key(key_id, |Database { connection, .. }| {
            let (before_first, last): (i64, i64) = connection.query_row(
                "SELECT coalesce((SELECT min(id) - 1 FROM audit), 0),
                        coalesce((SELECT max(id) FROM audit), 0)",
                [],
                |row| row.try_into(),
            )?;
            let after = query.after.unwrap_or(0).clamp(before_first, last);
            let next = last.min(after + LOG_PAGE);
            let mut select = connection.prepare_cached(
                "SELECT event FROM audit
                 WHERE id > ?1 AND id <= ?2 AND (?3 IS NULL OR time >= ?3)
                   AND (?4 IS NULL OR (user = ?4 AND virtual = ?5))
                 ORDER BY id",
            )?;
            let since = query.since.map(|since| since.as_second());
            let (user, is_virtual) = (query.account.as_ref())
                .map(|who| (&who.user, who.is_virtual))
                .unzip();
            let rows = select.query_map(params![after, next, since, user, is_virtual], |row| {
                row.get::<_, String>(0)
            })?;
            let events = rows.map(|json| Ok(serde_json::from_str(&json?)?));
            Ok(LogPage {
                events: events.collect::<Outcome<_>>()?,
                next,
                more: next < last,
            })
        })
    }

    fn status(&self, key_id: &str) -> Result<StoreStatus> {
        self.with_key(
            key_id,
            |Database {
                 connection, format, ..
             }| {
                let (accounts, devices, tokens): (u32, u32, u32) = connection.query_row(
                    "SELECT count(*) FILTER (WHERE NOT token),
                        coalesce(sum(devices) FILTER (WHERE NOT token), 0),
                        count(*) FILTER (WHERE token)
                 FROM (SELECT devices, name GLOB 'token:*' AS token FROM record WHERE devices > 0)",
                    [],
                    |row| row.try_into(),
                )?;
                Ok(StoreStatus {
                    kind: "sqlite".into(),
                    location: self.path.display().to_string(),
                    format: *format,
                    newest_format: Some(FORMAT),
                    account_count: accounts.into(),
                    device_count: devices.into(),
                    unassigned_token_count: tokens.into(),
                    clock_offset_seconds: None,
                })
            },
        )
    }

    fn warnings(&self) -> Vec<String> {
        let warning = || {
            format!(
                "{} cannot grow, because its disk is full\n\
                 Free some space. Logins go on, and old audit events make way.",
                self.path.display()
            )
        };
        let mut warnings = Vec::from_iter(reserve::is_disk_full(&self.path).then(warning));
        warnings.extend(lock(&self.failed_migration).iter().map(|(_, cause)| {
            format!(
                "{} could not be moved to format {FORMAT}: {cause}\n\
                 Check the disk. Logins go on, and tfad tries again every minute.",
                self.path.display()
            )
        }));
        warnings
    }

    fn close(&self) {
        let mut open = lock(&self.open);
        if let Some(database) = open.take() {
            let _ = database.close(&self.path);
        }
    }
}

#[cfg(test)]
mod tests;
