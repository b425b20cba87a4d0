//! How a user's login can end, and what to tell the admin of it.

use std::collections::BTreeSet;

use tfad_api::admin::{Explanation, Outcome};
use tfad_api::audit::Reason;

use crate::system::doctor::Finding;

/// What happens when a user tries one way of logging in.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    /// This variant and the next hold the cause, in the words of `tfactl explain`.
    NoDevice(String),
    Refused(String),
    /// Only a security key would do, and the login cannot reach one.
    OnlySecurityKeys,
    RootCannotType,
    /// sshd allows the user no method that the stack can pass with.
    NoMethod,
    NoKey,
    /// A key is needed, and the user's files have none, but sshd takes keys from elsewhere too.
    KeyUnknown,
    KeyAlone,
    Exempt,
    Registers,
    Invited,
    /// The user is asked for a code, or is in a group that skips the module.
    AsMeant,
}

impl Fate {
    pub fn of(explanation: &Explanation) -> Self {
        let detail = explanation.detail.as_str();
        let cause = detail.split_once(": ").map_or(detail, |(_, cause)| cause);
        match explanation.outcome {
            Outcome::Ask => Self::AsMeant,
            Outcome::Register => Self::Registers,
            Outcome::Invited => Self::Invited,
            Outcome::Exempt => Self::Exempt,
            Outcome::Refuse if explanation.reason == Some(Reason::NoDevice) => {
                Self::NoDevice(cause.into())
            }
            Outcome::Refuse if explanation.reason == Some(Reason::NoKey) => Self::OnlySecurityKeys,
            Outcome::Refuse => Self::Refused(cause.into()),
        }
    }

    /// Whether the user is refused, or may be.
    pub fn is_shut(&self) -> bool {
        use Fate::{AsMeant, Exempt, Invited, KeyAlone, Registers};
        !matches!(self, KeyAlone | Exempt | Registers | Invited | AsMeant)
    }

    pub fn finding(self) -> Option<Finding> {
        Some(match self {
            Self::AsMeant => return None,
            Self::NoDevice(cause) => Finding::problem(
                "locked-out",
                format!("locked out ({cause})"),
                "Run tfactl enroll USER. Or tfactl invite USER, to register at a login such as ssh.",
            ),
            Self::Refused(cause) => Finding::problem(
                "locked-out",
                format!("locked out ({cause})"),
                "If that is not meant, tfactl explain USER --service SERVICE shows the handlers.",
            ),
            Self::OnlySecurityKeys => Finding::problem(
                "locked-out",
                "locked out, since only a security key would do, and that works only at this machine",
                "Add an app: tfactl enroll USER. Or use a hardware SSH key (ssh-keygen -t ed25519-sk), \
                 with a handler for ssh_key = [\"hardware\"]; see tfad.toml(5).",
            ),
            // Only a warning, since giving an account no key is the usual way to keep it off SSH.
            Self::NoKey => Finding::warning(
                "locked-out",
                "locked out, for want of an SSH key",
                "That may be meant. Add a key to ~/.ssh/authorized_keys of those who should log in.",
            ),
            Self::KeyUnknown => Finding::warning(
                "locked-out",
                "locked out, unless AuthorizedKeysCommand or a certificate gives them an SSH key",
                "Only a login tells. Try one, or add a key to ~/.ssh/authorized_keys.",
            ),
            Self::NoMethod => Finding::problem(
                "locked-out",
                "locked out, since sshd allows them no method that can pass",
                "Follow the advice on sshd's settings.",
            ),
            Self::RootCannotType => Finding::problem(
                "locked-out",
                "locked out, since PermitRootLogin allows no prompt",
                "Set `PermitRootLogin yes`. Or, for a key alone, add --except-group root to \
                 tfactl protect sshd --with-key.",
            ),
            Self::KeyAlone => Finding::warning(
                "key-alone",
                "can log in with a key alone",
                "That suits automation. Other accounts need --with-key, and no exemption.",
            ),
            Self::Exempt => Finding::warning(
                "exempt",
                "not asked for a code, by a handler or for want of a device",
                "If that is not meant, tfactl explain USER says why.",
            ),
            Self::Registers => Finding::warning(
                "registers",
                "will register a device at the next login, as could anyone who has their password",
                "To close that gap, run tfactl enroll USER or tfactl invite USER.",
            ),
            Self::Invited => Finding::warning(
                "invited",
                "invited, and can log in only with the invitation's code until they have a device",
                "See that they have the code, and use it before it expires.",
            ),
        })
    }
}

/// What one user can expect of one service. It has no fates if the user never logs in there.
#[derive(Default)]
pub struct Prospect {
    pub fates: BTreeSet<Fate>,
    /// Whether the user is known to get in, and not only to a forced command.
    pub gets_in: bool,
    /// Whether the user is exempt, and yet needs a client that is ready to answer prompts.
    pub needs_terminal: bool,
}

impl Prospect {
    pub fn of(fate: Fate) -> Self {
        Self { gets_in: !fate.is_shut(), fates: [fate].into(), needs_terminal: false }
    }

    /// Keeps the fates that the admin must know of, for a user who has several ways to try.
    pub fn summed_up(mut self) -> Self {
        if self.fates.contains(&Fate::KeyAlone) {
            // A key makes up for a lockout, but does not close a way that needs no code.
            self.fates.retain(|it| matches!(it, Fate::KeyAlone | Fate::Exempt | Fate::Registers));
        } else if self.fates.iter().all(Fate::is_shut) {
            self.fates = self.fates.pop_first().into_iter().collect();
        } else {
            self.fates.retain(|it| !it.is_shut());
        }
        self
    }
}
