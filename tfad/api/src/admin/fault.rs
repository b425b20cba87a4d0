use serde::{Deserialize, Serialize};

use crate::client::Error;

/// The kinds of D-Bus error that the daemon returns. An error's message says what happened and,
/// on further lines, what to do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FaultKind {
    /// The caller may not do this.
    Denied,
    /// Self-service: call `Prove` with a current code, then try again.
    CodeNeeded,
    /// polkit would ask the caller for a password: start an agent for it, then try again.
    AgentNeeded,
    /// A code did not fit. An enrolment stays open for another try.
    WrongCode,
    NotFound,
    Exists,
    Invalid,
    /// The configuration, the key or the store is out of order.
    Unavailable,
}

impl FaultKind {
    pub fn error_name(self) -> &'static str {
        match self {
            Self::Denied => "org.tfad.Daemon1.Error.Denied",
            Self::CodeNeeded => "org.tfad.Daemon1.Error.CodeNeeded",
            Self::AgentNeeded => "org.freedesktop.DBus.Error.InteractiveAuthorizationRequired",
            Self::WrongCode => "org.tfad.Daemon1.Error.WrongCode",
            Self::NotFound => "org.tfad.Daemon1.Error.NotFound",
            Self::Exists => "org.tfad.Daemon1.Error.Exists",
            Self::Invalid => "org.tfad.Daemon1.Error.Invalid",
            Self::Unavailable => "org.tfad.Daemon1.Error.Unavailable",
        }
    }
}

impl Error {
    pub fn is(&self, kind: FaultKind) -> bool {
        matches!(self, Self::Reply { name, .. } if name == kind.error_name())
    }
}
