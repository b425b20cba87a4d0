//! The statements that read and write records.

use rusqlite::{Connection, OptionalExtension, params};

use super::DbResult;
use crate::store::{Found, Record, Writes};

/// Audit events that are kept.
pub const MOST_EVENTS: i64 = 100_000;
/// Events between two prunings. Old events are deleted in batches, so that most logins write no
/// page for it.
pub const PRUNE_EVERY: i64 = 256;

/// Reads a page of records. It ends after `limit` records, or with the one that reaches
/// `most_bytes`.
pub fn page(
    connection: &Connection,
    after: &str,
    limit: u32,
    most_bytes: usize,
) -> DbResult<Vec<Record>> {
    let mut select = connection.prepare_cached(
        "SELECT name, sealed, devices FROM record WHERE name > ? ORDER BY name LIMIT ?",
    )?;
    let mut rows = select.query(params![after, limit])?;
    let (mut records, mut bytes) = (Vec::new(), 0);
    while bytes < most_bytes
        && let Some(row) = rows.next()?
    {
        let (name, sealed, devices): (_, Vec<u8>, _) = row.try_into()?;
        bytes += sealed.len();
        records.push(Record { name, sealed, devices });
    }
    Ok(records)
}

pub fn all(connection: &Connection) -> DbResult<Vec<Record>> {
    page(connection, "", u32::MAX, usize::MAX)
}

pub fn find(connection: &Connection, format: u32, names: &[impl AsRef<str>]) -> DbResult<Found> {
    let mut select = connection.prepare_cached("SELECT sealed FROM record WHERE name = ?")?;
    let find = |name: &str| select.query_row([name], |row| row.get(0)).optional();
    let sealed = names.iter().map(AsRef::as_ref).map(find);
    Ok(Found { sealed: sealed.collect::<rusqlite::Result<_>>()?, clock: None, format })
}

/// Deletes every record, and names the key of those to come.
pub fn start_over(connection: &Connection, key_id: &str) -> DbResult<()> {
    connection.execute("DELETE FROM record", [])?;
    connection.execute("UPDATE registry SET key_id = ?", [key_id])?;
    Ok(())
}

pub fn write(connection: &Connection, writes: &Writes) -> DbResult<()> {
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
        let id =
            append.insert(params![event.time.as_second(), event.user, event.is_virtual, json])?;
        if id % PRUNE_EVERY == 0 {
            connection.execute("DELETE FROM audit WHERE id <= ?", [id - MOST_EVENTS])?;
        }
    }
    Ok(())
}
