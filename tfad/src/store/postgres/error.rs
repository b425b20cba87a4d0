//! What can go wrong with the database, and what to do about it.

use std::error::Error as _;
use std::io;

use tokio_postgres::error::SqlState;

use crate::{files, store};

pub type PgResult<T> = Result<T, PgError>;

#[derive(Debug, thiserror::Error)]
pub enum PgError {
    #[error("{}", with_causes(.0))]
    Sql(#[from] tokio_postgres::Error),
    #[error("no answer in time")]
    Late,
    #[error("it is read-only")]
    ReadOnly,
    #[error("the commit is in doubt: {0}")]
    InDoubt(String),
    /// Each server, with why it is of no use.
    #[error("{}", list(.0))]
    NoServer(Vec<(String, PgError)>),
    #[error("the registry's key has changed")]
    OtherKey,
    #[error("format {0} is too new")]
    Newer(u32),
    #[error("the registry's tables are damaged")]
    NoRow,
    #[error("an audit event is damaged: {0}")]
    Json(#[from] serde_json::Error),
    #[error("its encoding is {0}, and tfad needs UTF8")]
    Encoding(String),
    #[error("{0}")]
    Settings(String),
    #[error(transparent)]
    File(#[from] files::Error),
    #[error(transparent)]
    Tls(#[from] native_tls::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<tokio::time::error::Elapsed> for PgError {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Self::Late
    }
}

impl PgError {
    pub fn code(&self) -> Option<&SqlState> {
        match self {
            Self::Sql(error) => error.code(),
            _ => None,
        }
    }

    /// Whether a new connection, perhaps to another server, might do better.
    pub fn may_be_the_connections(&self) -> bool {
        matches!(self, Self::Sql(_) | Self::Late | Self::ReadOnly)
    }

    pub fn explain(self, location: &str) -> store::Error {
        let advice = self.advice();
        store::Error::Failed(match self {
            Self::OtherKey => return store::Error::OtherKey,
            Self::Newer(found) => {
                return store::Error::Newer {
                    location: format!("the database at {location}"),
                    found,
                    known: store::FORMAT,
                };
            }
            Self::NoServer(_) => format!("cannot use the database: {self}\n{advice}"),
            _ => format!("cannot use the database: {location}: {self}\n{advice}"),
        })
    }

    fn advice(&self) -> &'static str {
        const LOOK: &str = "Check the database and the network. tfad reconnects by itself.";
        let is_about = |word: &str| self.to_string().contains(word);
        match self {
            Self::NoServer(errors) => errors
                .iter()
                .map(|(_, error)| error.advice())
                .find(|&advice| advice != LOOK)
                .unwrap_or(LOOK),
            Self::ReadOnly => "Promote a standby, or add the primary to `url` in [store].",
            Self::Encoding(_) => "Create the database with ENCODING 'UTF8'.",
            Self::File(_) => "Fix the file, and let the user tfad read it.",
            Self::NoRow => "Drop the tfa_ tables, then run `tfactl restore FILE`.",
            Self::Sql(error) => match error.code().map(SqlState::code) {
                Some("28000" | "28P01") => {
                    "Check the user in `url`, `password_file` and pg_hba.conf."
                }
                Some("3D000") => "Create the database, with tfad's role as its owner.",
                Some("42501" | "3F000") => "Grant tfad's role what it lacks.",
                None if is_about("TLS") => {
                    "Check the server's certificate, `ca_file`, and `sslmode` in `url`."
                }
                None if is_about("password missing") => "Set `password_file` in [store].",
                _ => LOOK,
            },
            _ => LOOK,
        }
    }
}

/// Describes an error and its causes. It leaves out a server's DETAIL, which may quote a row.
fn with_causes(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(said), _) => said.message().into(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

fn list(errors: &[(String, PgError)]) -> String {
    let each = errors.iter().map(|(server, error)| format!("{server}: {error}"));
    each.collect::<Vec<_>>().join("; ")
}
