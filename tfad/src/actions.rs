//! The actions that leave the daemon: `email`, `webhook` and `exec`.

mod email;
mod exec;
mod smtp;
mod values;
mod webhook;

use std::time::Duration;

use serde::Deserialize;
use tfad_config::{Email, Exec, Smtp, Webhook};

pub use self::values::{Phase, Storage, Values};
use crate::files;

/// Why an action failed. It goes to the log, so it holds no secret, storage value or answer.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub String);

impl Error {
    fn late(who: &str, timeout: Duration) -> Self {
        let timeout = humantime::format_duration(timeout);
        Self(format!("{who} did not finish within {timeout}"))
    }
}

impl From<files::Error> for Error {
    fn from(error: files::Error) -> Self {
        Self(error.to_string())
    }
}

/// What a program printed.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Output {
    pub storage: Storage,
    pub message: Option<String>,
    pub verified: bool,
}

/// Runs the actions that leave the daemon. Each method returns within its action's `timeout`.
pub trait Actions: Send + Sync {
    fn email(&self, smtp: &Smtp, email: &Email, values: &Values<'_>) -> Result<(), Error>;

    /// Whether the reply is as `expect` says; without `expect`, true.
    fn webhook(&self, webhook: &Webhook, values: &Values<'_>) -> Result<bool, Error>;

    fn exec(&self, exec: &Exec, values: &Values<'_>) -> Result<Output, Error>;
}

/// Real mail servers, web servers and programs.
pub struct RealActions;

impl Actions for RealActions {
    fn email(&self, smtp: &Smtp, email: &Email, values: &Values<'_>) -> Result<(), Error> {
        email::send(smtp, email, values)
    }

    fn webhook(&self, webhook: &Webhook, values: &Values<'_>) -> Result<bool, Error> {
        webhook::call(webhook, values)
    }

    fn exec(&self, exec: &Exec, values: &Values<'_>) -> Result<Output, Error> {
        exec::run(exec, values)
    }
}
