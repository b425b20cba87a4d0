//! How every transaction begins and ends: its locks, its limits, and the checks it starts with.
//!
//! The locks are advisory ones, since an absent record has no row to lock. Whoever writes holds
//! the gate: shared, with a lock for each name, or alone.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::{join, join3};
use sha2::{Digest, Sha256};
use tokio_postgres::Row;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};

use super::connect::Connection;
use super::error::{PgError, PgResult};
use super::pool::{DEADLINE, Workload};
use super::schema::Header;
use crate::locks::lock;

/// The key of the gate's lock: "tfad" and 0. Keys in two parts never collide with those of names,
/// which have one.
const GATE: &str = "1952866660, 0";
/// The most names that a transaction locks one by one. The server's lock table has room for 64
/// locks a connection, unless it was told otherwise.
const MOST_NAME_LOCKS: usize = 32;
/// After this the server ends the transaction of a host that was cut off, and frees its locks.
/// A login that waits for those locks outlasts it.
const LONGEST_SILENCE: Duration = Duration::from_secs(5);
const LONGEST_SILENCE_IN_BULK: Duration = Duration::from_secs(60);
const SIGN_OF_LIFE_EVERY: Duration = Duration::from_secs(1);
/// Settings that make the server notice a dead host. The server's timers do not run while it waits
/// for the rest of a large statement.
const NOTICE_A_DEAD_HOST: &str = "
    SET LOCAL tcp_keepalives_idle = 30;
    SET LOCAL tcp_keepalives_interval = 10;
    SET LOCAL tcp_keepalives_count = 3;
    SET LOCAL tcp_user_timeout = 60000;";

pub type Parameters<'a> = &'a [(&'a (dyn ToSql + Sync), Type)];

pub enum Access {
    /// Reads as of one moment, and waits for no writer.
    Snapshot(Workload),
    /// The keys of the names' locks. All hosts take them in this order, so none deadlock.
    Names(BTreeSet<i64>),
    Everything,
}

impl Access {
    pub fn to_change(names: &[String]) -> Self {
        if names.len() > MOST_NAME_LOCKS {
            return Self::Everything;
        }
        Self::Names(names.iter().map(|name| lock_key(name)).collect())
    }

    pub fn workload(&self) -> Workload {
        match self {
            Self::Snapshot(workload) => *workload,
            Self::Names(_) => Workload::Login,
            Self::Everything => Workload::Bulk,
        }
    }

    /// The statements that begin the transaction. A writer must see what was committed while it
    /// waited, whatever the server's default level.
    fn begin(&self) -> String {
        let (level, locks) = match self {
            Self::Snapshot(_) => ("REPEATABLE READ", String::new()),
            Self::Names(keys) => {
                let names = keys.iter().map(|key| format!("SELECT pg_advisory_xact_lock({key});"));
                let names: String = names.collect();
                let gate = format!("SELECT pg_advisory_xact_lock_shared({GATE});");
                ("READ COMMITTED", gate + &names)
            }
            Self::Everything => (
                "READ COMMITTED",
                format!("{NOTICE_A_DEAD_HOST} SELECT pg_advisory_xact_lock({GATE})"),
            ),
        };
        let silence = match self.workload() {
            Workload::Login => LONGEST_SILENCE,
            Workload::Bulk => LONGEST_SILENCE_IN_BULK,
        };
        let [statement, lock, silence] =
            [self.workload().deadline(), DEADLINE, silence].map(|limit| limit.as_millis());
        format!(
            "BEGIN ISOLATION LEVEL {level};
             SET LOCAL statement_timeout = {statement};
             SET LOCAL lock_timeout = {lock};
             SET LOCAL idle_in_transaction_session_timeout = {silence};
             SET LOCAL synchronous_commit = on;
             SET LOCAL client_min_messages = warning;
             {locks}"
        )
    }
}

/// The key of a name's lock. Hosts of different versions must agree on this, so it never changes.
fn lock_key(name: &str) -> i64 {
    let digest = Sha256::digest(name);
    i64::from_be_bytes(std::array::from_fn(|index| digest[index]))
}

/// Each of these sends all that it has to say when it is first polled. So futures that are joined
/// share a round trip, and run in the order in which they are named.
impl Connection {
    pub async fn query(&self, sql: &str, with: Parameters<'_>) -> PgResult<Vec<Row>> {
        Ok(self.client.query_typed(sql, with).await?)
    }

    pub async fn query_one(&self, sql: &str, with: Parameters<'_>) -> PgResult<Row> {
        self.query(sql, with).await?.pop().ok_or(PgError::NoRow)
    }

    pub async fn begin(&self, access: &Access) -> PgResult<()> {
        Ok(self.client.batch_execute(&access.begin()).await?)
    }

    /// Begins, and makes sure of the server, the format and the key.
    pub async fn open(&self, access: &Access, key_id: &str) -> PgResult<Header> {
        let (begun, header) = join(self.begin(access), Header::read(self)).await;
        match begun.and(header) {
            Ok(header) if header.key_id == key_id => Ok(header),
            Err(error) if error.code() != Some(&SqlState::UNDEFINED_TABLE) => Err(error),
            // The registry opens the store anew, and finds the new key or that it is gone.
            _ => Err(PgError::OtherKey),
        }
    }

    /// A whole transaction of one statement that only reads.
    pub async fn look(
        &self,
        key_id: &str,
        sql: &str,
        with: Parameters<'_>,
    ) -> PgResult<(Vec<Row>, Header)> {
        let (header, rows, ended) = join3(
            self.open(&Access::Snapshot(Workload::Login), key_id),
            self.query(sql, with),
            self.commit(),
        )
        .await;
        let (header, rows) = (header?, rows?);
        ended.map(|()| (rows, header))
    }

    /// Keeps the server from taking long work on many records for a host that was cut off.
    pub async fn meanwhile<T>(&self, work: impl FnOnce() -> T) -> T {
        let client = self.client.clone();
        let signs_of_life = tokio::spawn(async move {
            while client.batch_execute("SELECT 'busy'").await.is_ok() {
                tokio::time::sleep(SIGN_OF_LIFE_EVERY).await;
            }
        });
        let value = work();
        // None may follow the commit, after which a pooler gives the session away.
        signs_of_life.abort();
        let _ = signs_of_life.await;
        value
    }

    /// Commits. A warning makes the commit doubtful: when its wait for a standby is cancelled, the
    /// server reports success and only warns.
    pub async fn commit(&self) -> PgResult<()> {
        lock(&self.warning).take();
        self.client.batch_execute("COMMIT").await?;
        let warning = lock(&self.warning).take();
        warning.map_or(Ok(()), |warning| Err(PgError::InDoubt(warning)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first eight bytes that `printf unix:alice | sha256sum` gives.
    #[test]
    fn the_locks_are_those_that_every_release_takes() {
        assert_eq!(lock_key("unix:alice"), 0x74f0cb760445340a_u64.cast_signed());
        assert_eq!(GATE, format!("{}, 0", u32::from_be_bytes(*b"tfad")));
    }
}
