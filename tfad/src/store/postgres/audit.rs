//! Reading the fleet's audit log, and keeping it bounded.

use std::time::Duration;

use tfad_api::admin::{Log, LogPage};
use tokio_postgres::types::Type;

use super::connect::Connection;
use super::error::{PgError, PgResult};
use super::pool::{Pool, Workload};
use super::transaction::{Access, Parameters};
use crate::store::{PAGE_BYTES, Result};

/// Events that are kept, for all hosts together.
const MOST_EVENTS: i64 = 1_000_000;
/// Events between two prunings. Old events are deleted in batches, so that few logins wait for it.
const PRUNE_EVERY: i64 = 256;
/// The most events that one pruning deletes, so that a backlog holds up no login for long.
const MOST_PRUNED: i64 = 16 * PRUNE_EVERY;
/// Events that one page looks at, and that it holds.
const SEARCHED: i64 = 20_000;
const PAGE: i64 = 1000;

/// Deletes old events, if that is due. `ids` are committed, so a failure here must not fail their
/// login. The next batch makes up for it.
pub fn prune_if_due(pool: &Pool, key_id: &str, ids: &[i64]) {
    let due = |id: &&i64| **id > MOST_EVENTS && **id % PRUNE_EVERY == 0;
    let Some(last_to_go) = ids.iter().rfind(due).map(|id| id - MOST_EVENTS) else {
        return;
    };
    let delete = "DELETE FROM tfa_audit
                  WHERE id IN (SELECT id FROM tfa_audit WHERE id <= $1 ORDER BY id LIMIT $2)";
    let with: Parameters<'_> = &[(&last_to_go, Type::INT8), (&MOST_PRUNED, Type::INT8)];
    let _ = pool.run(
        Workload::Login,
        async |connection| connection.open(&Access::to_change(&[]), key_id).await,
        async |connection, _| {
            connection.query(delete, with).await?;
            connection.commit().await
        },
    );
}

/// Reads a page of the log. `account` is a record's name.
pub fn page(pool: &Pool, key_id: &str, query: &Log, account: Option<String>) -> Result<LogPage> {
    let after = query.after.unwrap_or(0).max(0);
    let extent = "SELECT coalesce((SELECT max(id) FROM tfa_audit), 0), max(id), count(*)
                  FROM (SELECT id FROM tfa_audit WHERE id > $1 ORDER BY id LIMIT $2) searched";
    let select = "SELECT id, event FROM tfa_audit
                  WHERE id > $1 AND id <= $2
                    AND ($3 IS NULL OR time >= $3) AND ($4 IS NULL OR account = $4)
                  ORDER BY id LIMIT $5";
    let with: Parameters<'_> = &[(&after, Type::INT8), (&SEARCHED, Type::INT8)];
    let start = async |connection: &Connection| connection.look(key_id, extent, with).await;
    pool.run(Workload::Login, start, async |connection, (rows, _)| {
        let row = rows.first().ok_or(PgError::NoRow)?;
        let last: i64 = row.try_get(0)?;
        let Some(end) = row.try_get::<_, Option<i64>>(1)? else {
            return Ok(LogPage { events: Vec::new(), next: after.min(last), more: false });
        };
        // An id that is missing may belong to an event that is not committed yet.
        if row.try_get::<_, i64>(2)? < end - after {
            outwait_writers(connection).await?;
        }
        let with: Parameters<'_> = &[
            (&after, Type::INT8),
            (&end, Type::INT8),
            (&query.since, Type::TIMESTAMPTZ),
            (&account, Type::TEXT),
            (&PAGE, Type::INT8),
        ];
        let (rows, _) = connection.look(key_id, select, with).await?;
        let (mut events, mut bytes, mut next) = (Vec::new(), 0, end);
        for row in &rows {
            let json: &str = row.try_get(1)?;
            events.push(serde_json::from_str(json)?);
            bytes += json.len();
            if events.len() == PAGE as usize || bytes >= PAGE_BYTES {
                next = row.try_get(0)?;
                break;
            }
        }
        Ok(LogPage { events, next, more: next < last })
    })
}

/// Waits for those that are writing to the log now, without holding up any. A writer has its lock
/// on the table from before it draws an id until its commit shows.
async fn outwait_writers(connection: &Connection) -> PgResult<()> {
    let select = "
        SELECT array_agg(virtualtransaction) FROM pg_locks
        WHERE relation = 'tfa_audit'::regclass AND mode = 'RowExclusiveLock'
          AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
          AND ($1 IS NULL OR virtualtransaction = ANY ($1))";
    let mut writers: Option<Vec<String>> = None;
    loop {
        let row = connection.query_one(select, &[(&writers, Type::TEXT_ARRAY)]).await?;
        writers = row.try_get(0)?;
        if writers.is_none() {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
