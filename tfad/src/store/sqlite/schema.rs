//! The tables, and the way from each format to the next.

use rusqlite::Connection;

use super::{DbError, DbResult};
use crate::store::FORMAT;

/// Entry N leads from format N to format N + 1. A released entry never changes.
pub const MIGRATIONS: &[&str; FORMAT as usize] = &[FORMAT_1, FORMAT_2];

const FORMAT_1: &str = "
    CREATE TABLE registry (key_id TEXT NOT NULL) STRICT;
    CREATE TABLE record (
        name TEXT PRIMARY KEY,
        devices INTEGER NOT NULL,
        sealed BLOB NOT NULL
    ) STRICT;
    CREATE TABLE audit (
        id INTEGER PRIMARY KEY,
        time INTEGER NOT NULL,
        user TEXT,
        virtual INTEGER NOT NULL,
        event TEXT NOT NULL
    ) STRICT;
    CREATE TABLE ballast (filler BLOB NOT NULL) STRICT;
";

/// The migration to format 2. The tables stay as they are. The records may hold more.
const FORMAT_2: &str = "";

/// The database's format, or 0 without tables. It only reads, so a newer format is refused
/// untouched.
pub fn format(connection: &Connection) -> DbResult<u32> {
    match stored_format(connection)? {
        newer if newer > FORMAT => Err(DbError::Newer(newer)),
        format => Ok(format),
    }
}

/// Runs all migrations that are due in one transaction.
pub fn migrate(connection: &mut Connection, migrations: &[&str]) -> DbResult<()> {
    let transaction = connection.transaction()?;
    apply(&transaction, migrations, stored_format(&transaction)?)?;
    Ok(transaction.commit()?)
}

fn apply(connection: &Connection, migrations: &[&str], from: u32) -> DbResult<()> {
    for (format, migration) in (1u32..).zip(migrations).skip(from as usize) {
        connection.execute_batch(migration)?;
        connection.pragma_update(None, "user_version", format)?;
    }
    Ok(())
}

fn stored_format(connection: &Connection) -> rusqlite::Result<u32> {
    connection.pragma_query_value(None, "user_version", |row| row.get(0))
}

/// Creates the tables of `format`, within a transaction.
pub fn create(connection: &Connection, key_id: &str, format: u32) -> DbResult<()> {
    apply(connection, &MIGRATIONS[..format as usize], 0)?;
    connection.execute("INSERT INTO registry (key_id) VALUES (?)", [key_id])?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn migrations_run_once_and_all_or_not_at_all() {
        let mut connection = Connection::open_in_memory().unwrap();
        let (create, insert) = ("CREATE TABLE t (n)", "INSERT INTO t VALUES (1)");
        migrate(&mut connection, &[create]).unwrap();
        assert!(migrate(&mut connection, &[create, insert, "nonsense"]).is_err());
        assert_eq!(stored_format(&connection).unwrap(), 1);

        migrate(&mut connection, &[create, insert]).unwrap();
        migrate(&mut connection, &[create, insert]).unwrap();
        let rows = connection.query_row("SELECT count(*) FROM t", [], |row| row.get::<_, u32>(0));
        assert_eq!((rows.unwrap(), stored_format(&connection).unwrap()), (1, 2));
    }
}
