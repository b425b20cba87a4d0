//! Every way in which a login can end without being admitted.

use tfad_api::audit::{Event, Reason, Verdict};
use tfad_api::login::Next;

use super::Message;
use crate::audit::one_line;
use crate::{actions, random, registry};

pub type Result<T> = std::result::Result<T, Refusal>;

#[derive(Debug)]
pub struct Refusal {
    pub reason: Reason,
    /// The cause, for the log.
    pub detail: Option<String>,
    /// For the log: the device that the answer seems to be from.
    pub device: Option<String>,
    /// What the user is told.
    pub message: Option<Message>,
    /// Whether the store is what failed. Logging there could then double the wait.
    pub store_failed: bool,
}

impl Refusal {
    pub fn new(reason: Reason) -> Self {
        Self { reason, detail: None, device: None, message: None, store_failed: false }
    }

    pub fn handler_failed(cause: impl ToString) -> Self {
        Self::new(Reason::HandlerFailed).because(cause)
    }

    /// The daemon cannot tell whether the login should pass.
    pub fn unavailable(cause: impl ToString) -> Self {
        let refusal = Self::new(Reason::Unavailable);
        refusal.because(cause).telling(Message::OutOfOrder)
    }

    /// What the login has proven or registered no longer counts.
    pub fn unconfirmed(cause: impl ToString) -> Self {
        Self::new(Reason::Unconfirmed).because(cause)
    }

    pub fn because(self, detail: impl ToString) -> Self {
        let detail = Some(one_line(&detail.to_string()));
        Self { detail, ..self }
    }

    pub fn telling(self, message: Message) -> Self {
        let message = Some(message);
        Self { message, ..self }
    }

    pub fn of_device(self, device: Option<String>) -> Self {
        Self { device, ..self }
    }

    /// Puts `context` in front of the detail.
    pub fn within(self, context: &str) -> Self {
        match self.detail.clone() {
            Some(detail) => self.because(format!("{context}: {detail}")),
            None => self.because(context),
        }
    }

    /// Names the action, if the refusal is for a handler that failed.
    pub fn during(self, action: &str) -> Self {
        if self.reason != Reason::HandlerFailed {
            return self;
        }
        self.within(action)
    }

    /// The login's last step.
    pub fn next(&self) -> Next {
        match self.reason {
            Reason::Unavailable => Next::Unavailable,
            _ => Next::Refuse,
        }
    }

    /// The audit log's entry for a login that ends with this refusal.
    pub fn into_event(self, login: Event) -> Event {
        let verdict = match self.reason {
            Reason::Unavailable => Verdict::Unavailable,
            _ => Verdict::Refuse,
        };
        Event {
            verdict: Some(verdict),
            reason: Some(self.reason),
            detail: self.detail,
            device: self.device,
            ..login
        }
    }
}

impl From<registry::Error> for Refusal {
    fn from(error: registry::Error) -> Self {
        Self {
            store_failed: matches!(error, registry::Error::Store(_)),
            ..Self::unavailable(error)
        }
    }
}

impl From<random::Error> for Refusal {
    fn from(error: random::Error) -> Self {
        Self::unavailable(error)
    }
}

impl From<actions::Error> for Refusal {
    fn from(error: actions::Error) -> Self {
        Self::handler_failed(error)
    }
}
