//! The statements that read records, and the one that writes.

use std::collections::HashMap;

use tfad_api::admin::Who;
use tfad_api::audit::Event;
use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::connect::Connection;
use super::error::PgResult;
use super::transaction::Parameters;
use crate::store::{AccountNamer, Record, Writes};

pub fn from_row(row: &Row) -> PgResult<Record> {
    Ok(Record {
        name: row.try_get(0)?,
        sealed: row.try_get(1)?,
        devices: row.try_get::<_, i32>(2)?.unsigned_abs(),
    })
}

pub async fn all(connection: &Connection) -> PgResult<Vec<Record>> {
    let select = "SELECT name, sealed, devices FROM tfa_record ORDER BY name";
    let rows = connection.query(select, &[]).await?;
    rows.iter().map(from_row).collect()
}

/// Reads records, and returns one entry for each name.
pub async fn find(connection: &Connection, names: &[String]) -> PgResult<Vec<Option<Vec<u8>>>> {
    if names.is_empty() {
        return Ok(Vec::new());
    }
    let select = "SELECT name, sealed FROM tfa_record WHERE name = ANY ($1)";
    let rows = connection.query(select, &[(&names, Type::TEXT_ARRAY)]).await?;
    let found = rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?)));
    let found: HashMap<&str, &[u8]> = found.collect::<PgResult<_>>()?;
    let sealed = |name: &String| found.get(name.as_str()).map(|sealed| sealed.to_vec());
    Ok(names.iter().map(sealed).collect())
}

/// Deletes every record, and names the key of those to come.
pub async fn start_over(connection: &Connection, key_id: &str) -> PgResult<()> {
    let replace = "WITH gone AS (DELETE FROM tfa_record) UPDATE tfa_registry SET key_id = $1";
    connection.query(replace, &[(&key_id, Type::TEXT)]).await?;
    Ok(())
}

/// Deletes those of the records that have not changed. It needs no lock on the names: an update
/// that is under way writes its record back whole.
pub async fn remove(connection: &Connection, records: &[Record]) -> PgResult<()> {
    let delete = "DELETE FROM tfa_record r USING unnest($1, $2) gone (name, sealed)
                  WHERE r.name = ANY ($1) AND r.name = gone.name AND r.sealed = gone.sealed";
    let with: Parameters<'_> = &[
        (&column(records, |it| &it.name), Type::TEXT_ARRAY),
        (&column(records, |it| &it.sealed), Type::BYTEA_ARRAY),
    ];
    connection.query(delete, with).await.map(drop)
}

/// Writes records and events, and returns the events' ids. It is one statement, so that a commit
/// sent ahead of its answer commits all or nothing.
pub async fn write(
    connection: &Connection,
    Writes { records, events }: &Writes,
    namer: &AccountNamer,
) -> PgResult<Vec<i64>> {
    let insert = "
        WITH put AS (
            INSERT INTO tfa_record (name, devices, sealed) SELECT * FROM unnest($1, $2, $3)
            ON CONFLICT (name) DO UPDATE SET devices = excluded.devices, sealed = excluded.sealed
        )
        INSERT INTO tfa_audit (time, host, account, event) SELECT * FROM unnest($4, $5, $6, $7)
        RETURNING id";
    let account = |event: &Event| {
        // A stranger may type a NUL, which no account's name holds and no text column takes.
        let user = event.user.clone().filter(|user| !user.contains('\0'))?;
        let is_virtual = event.is_virtual;
        namer(&Who { user, is_virtual })
    };
    let json = events.iter().map(serde_json::to_string);
    let with: Parameters<'_> = &[
        (&column(records, |it| &it.name), Type::TEXT_ARRAY),
        (&column(records, |it| it.devices.cast_signed()), Type::INT4_ARRAY),
        (&column(records, |it| &it.sealed), Type::BYTEA_ARRAY),
        (&column(events, |it| it.time), Type::TIMESTAMPTZ_ARRAY),
        (&column(events, |it| &it.host), Type::TEXT_ARRAY),
        (&column(events, account), Type::TEXT_ARRAY),
        (&json.collect::<Result<Vec<_>, _>>()?, Type::TEXT_ARRAY),
    ];
    let rows = connection.query(insert, with).await?;
    rows.iter().map(|row| Ok(row.try_get(0)?)).collect()
}

fn column<'a, R, T>(rows: &'a [R], field: impl Fn(&'a R) -> T) -> Vec<T> {
    rows.iter().map(field).collect()
}
