//! How a verb ends: with an answer or an error, each with its exit status.

use std::io;
use std::path::Path;
use std::process::ExitCode;

use serde::Serialize;
use tfad_api::admin::FaultKind;
use tfad_api::client;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// Exit status 0: yes, or done.
    Yes,
    /// Exit status 1.
    No,
    /// Exit status 3, where the result that was printed already says what failed.
    Failed,
}

impl From<bool> for Answer {
    fn from(yes: bool) -> Self {
        if yes { Self::Yes } else { Self::No }
    }
}

impl From<Answer> for ExitCode {
    fn from(answer: Answer) -> Self {
        Self::from(match answer {
            Answer::Yes => 0,
            Answer::No => 1,
            Answer::Failed => 3,
        })
    }
}

/// What scripts can tell errors apart by. `Usage` has exit status 2, and the others 3.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Usage,
    Unreachable,
    Unavailable,
    Denied,
    WrongCode,
    NotFound,
    Exists,
    Invalid,
    Failure,
    /// Nobody reads the output any more, as after `| head`. Nothing is printed about it.
    ClosedPipe,
}

/// What happened to what, and what to do next. Both are escaped when they are printed.
#[derive(Debug, Serialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: Kind,
    pub message: String,
    pub hint: Option<String>,
}

impl Error {
    /// Any lines of `text` after the first are the hint.
    pub fn new(kind: Kind, text: impl ToString) -> Self {
        let text = text.to_string();
        let (message, hint) = match text.trim_end().split_once('\n') {
            Some((message, hint)) => (message.into(), Some(hint.into())),
            None => (text.trim_end().into(), None),
        };
        Self { kind, message, hint }
    }

    pub fn failure(text: impl ToString) -> Self {
        Self::new(Kind::Failure, text)
    }

    pub fn usage(text: impl ToString) -> Self {
        Self::new(Kind::Usage, text)
    }

    /// `cannot ACTION PATH: CAUSE`.
    pub fn file(action: &str, path: &Path, cause: impl Into<io::Error>) -> Self {
        let cause = cause.into();
        let kind = match cause.kind() {
            io::ErrorKind::NotFound => Kind::NotFound,
            io::ErrorKind::AlreadyExists => Kind::Exists,
            io::ErrorKind::PermissionDenied => Kind::Denied,
            _ => Kind::Failure,
        };
        Self::new(kind, format!("cannot {action} {}: {cause}", path.display()))
    }

    #[must_use]
    pub fn hint(self, hint: impl Into<String>) -> Self {
        let hint = Some(hint.into());
        Self { hint, ..self }
    }
}

impl From<client::Error> for Error {
    fn from(error: client::Error) -> Self {
        let faults = [
            (FaultKind::Denied, Kind::Denied),
            (FaultKind::CodeNeeded, Kind::Denied),
            (FaultKind::AgentNeeded, Kind::Denied),
            (FaultKind::WrongCode, Kind::WrongCode),
            (FaultKind::NotFound, Kind::NotFound),
            (FaultKind::Exists, Kind::Exists),
            (FaultKind::Invalid, Kind::Invalid),
            (FaultKind::Unavailable, Kind::Unavailable),
        ];
        match error {
            client::Error::Unreachable(_) => Self::new(Kind::Unreachable, error)
                .hint("If it is not running, start it: systemctl start tfad"),
            client::Error::Broken(_) => Self::new(Kind::Unreachable, error)
                .hint("See whether it still runs, and try again: tfactl status"),
            client::Error::Reply { .. } => {
                let known = faults.iter().find(|(fault, _)| error.is(*fault));
                Self::new(known.map_or(Kind::Failure, |(_, kind)| *kind), error)
            }
        }
    }
}
