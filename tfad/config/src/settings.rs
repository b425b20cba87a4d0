//! The sections other than handlers.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use tfad_api::admin::Algorithm;
use tfad_api::secret::Secret;

use crate::{BUILT_IN_TEMPLATE, Database, values};

/// What becomes of a user with no device when no handler matched.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Unenrolled {
    #[default]
    Deny,
    Allow,
    Enroll,
}

impl Unenrolled {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Deny => "deny",
            Self::Allow => "allow",
            Self::Enroll => "enroll",
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Throttle {
    /// The first wait follows this many failures.
    #[serde(deserialize_with = "values::between::<_, _, 1, 1_000_000>")]
    pub free_attempts: u32,
    #[serde(deserialize_with = "values::wait")]
    pub first_wait: Duration,
    #[serde(deserialize_with = "values::wait")]
    pub max_wait: Duration,
    /// E-mails and webhooks for one account whose logins then did not pass.
    #[serde(deserialize_with = "values::between::<_, _, 1, 3600>")]
    pub sends_per_hour: u32,
}

impl Default for Throttle {
    fn default() -> Self {
        Self {
            free_attempts: 5,
            first_wait: Duration::from_secs(30),
            max_wait: Duration::from_secs(6 * 60 * 60),
            sends_per_hour: 10,
        }
    }
}

/// What makes this tfad a central verifier, and what it allows the hosts that have joined it.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Verifier {
    /// Absent: nothing listens.
    #[serde(deserialize_with = "values::some_socket_address")]
    pub listen: Option<SocketAddr>,
    /// How long after a pass a security key passes on that host without the verifier.
    #[serde(deserialize_with = "values::some_wait")]
    pub offline_keys: Option<Duration>,
    #[serde(deserialize_with = "values::between::<_, _, 1, 10_000_000>")]
    pub host_failures_per_hour: u32,
    #[serde(deserialize_with = "values::between::<_, _, 1, 10_000_000>")]
    pub host_sends_per_hour: u32,
    #[serde(deserialize_with = "values::between::<_, _, 1, 10_000_000>")]
    pub host_events_per_hour: u32,
}

impl Default for Verifier {
    fn default() -> Self {
        Self {
            listen: None,
            offline_keys: None,
            host_failures_per_hour: 50,
            host_sends_per_hour: 100,
            host_events_per_hour: 1000,
        }
    }
}

/// The parameters of new devices.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Template {
    pub name: String,
    #[serde(default)]
    pub algorithm: Algorithm,
    #[serde(default = "six", deserialize_with = "values::between::<_, _, 6, 8>")]
    pub digits: u8,
    #[serde(default = "half_a_minute", deserialize_with = "values::period")]
    pub period: Duration,
    /// Steps accepted on each side.
    #[serde(default = "one", deserialize_with = "values::between::<_, _, 0, 10>")]
    pub window: u32,
}

impl Template {
    /// What every authenticator app computes.
    pub fn built_in() -> Self {
        Self {
            name: BUILT_IN_TEMPLATE.into(),
            algorithm: Algorithm::HmacSHA1,
            digits: six(),
            period: half_a_minute(),
            window: one(),
        }
    }
}

pub(crate) fn six() -> u8 {
    6
}

fn one() -> u32 {
    1
}

fn half_a_minute() -> Duration {
    Duration::from_secs(30)
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Smtp {
    pub host: String,
    /// The server's port. Absent: the usual port for `tls`.
    pub port: Option<u16>,
    #[serde(default)]
    pub tls: Tls,
    pub from: String,
    pub user: Option<String>,
    #[serde(default, deserialize_with = "values::some_path")]
    pub password_file: Option<PathBuf>,
    #[serde(default, deserialize_with = "values::some_path")]
    pub ca_file: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Tls {
    #[default]
    Starttls,
    Implicit,
    None,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Store {
    /// The database's URL, which may hold a password. Absent: SQLite.
    pub url: Option<Secret>,
    #[serde(deserialize_with = "values::some_path")]
    pub password_file: Option<PathBuf>,
    #[serde(deserialize_with = "values::some_path")]
    pub ca_file: Option<PathBuf>,
    /// Accounts that merely share a name across the hosts of a fleet.
    pub local_accounts: Vec<String>,
}

impl Store {
    /// What `url` says, if there is one.
    pub fn database(&self) -> Result<Option<Database>, String> {
        let parse = |url: &Secret| Database::parse(url.expose(), self.ca_file.is_some());
        let database = self.url.as_ref().map(parse).transpose();
        match database.map_err(|cause| format!("`url` in [store]: {cause}"))? {
            Some(Database { password: Some(_), .. }) if self.password_file.is_some() => {
                Err("there is a password in `url`, and a `password_file`; keep the file".into())
            }
            database => Ok(database),
        }
    }
}

impl Default for Store {
    fn default() -> Self {
        Self { url: None, password_file: None, ca_file: None, local_accounts: vec!["root".into()] }
    }
}

impl PartialEq for Store {
    fn eq(&self, other: &Self) -> bool {
        self.url.as_ref().map(Secret::expose) == other.url.as_ref().map(Secret::expose)
            && self.password_file == other.password_file
            && self.ca_file == other.ca_file
            && self.local_accounts == other.local_accounts
    }
}
