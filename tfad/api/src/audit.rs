//! The audit log's events, and the fixed words in them.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// Defines an enum that is stored, sent and printed as these words.
macro_rules! words {
    ($(#[$attribute:meta])* $name:ident { $($variant:ident = $word:literal,)* } $($other:ident)?) => {
        $(#[$attribute])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub enum $name {
            $(#[serde(rename = $word)] $variant,)*
            $(
                /// A word of a later version, whose hosts may share the log.
                #[serde(untagged)]
                $other(String),
            )?
        }

        impl $name {
            pub const WORDS: &[&str] = &[$($word),*];

            pub fn as_str(&self) -> &str {
                match self {
                    $(Self::$variant => $word,)*
                    $(Self::$other(word) => word,)?
                }
            }
        }
    };
}

words! {
    #[derive(Copy)]
    Verdict { Pass = "pass", Exempt = "exempt", Refuse = "refuse", Unavailable = "unavailable", }
}

words! {
    /// Why a login got its verdict. The manual's troubleshooting page explains each word.
    Reason {
        Code = "code",
        RecoveryCode = "recovery-code",
        ScratchCode = "scratch-code",
        Key = "key",
        Approved = "approved",
        Verified = "verified",
        Registered = "registered",
        OfflineKey = "offline-key",
        Override = "override",
        Unenrolled = "unenrolled",
        Allowed = "allowed",
        Remembered = "remembered",
        WrongCode = "wrong-code",
        WrongAnswer = "wrong-answer",
        UsedCode = "used-code",
        FutureMark = "future-mark",
        NoDevice = "no-device",
        NoKey = "no-key",
        KeyFailed = "key-failed",
        BadAssertion = "bad-assertion",
        ClonedKey = "cloned-key",
        Throttled = "throttled",
        SendLimit = "send-limit",
        EmptyAnswer = "empty-answer",
        BadAnswer = "bad-answer",
        BadRequest = "bad-request",
        Abandoned = "abandoned",
        PasswordRepeated = "password-repeated",
        SshdJunk = "sshd-junk",
        UnknownUser = "unknown-user",
        NotPermitted = "not-permitted",
        Denied = "denied",
        ApprovalDenied = "approval-denied",
        ApprovalExpired = "approval-expired",
        HandlerFailed = "handler-failed",
        Unconfirmed = "unconfirmed",
        InvitationEnded = "invitation-ended",
        Unavailable = "unavailable",
        NoPrompt = "no-prompt",
    } Other
}

words! {
    /// What happened: something at a login, or the `tfactl` verb that made a change.
    EventKind {
        Login = "login",
        Session = "session",
        Try = "try",
        Prove = "prove",
        Denied = "denied",
        Guess = "guess",
        Key = "key",
        Approve = "approve",
        Deny = "deny",
        Unsent = "unsent",
        Remember = "remember",
        Lapse = "lapse",
        Enroll = "enroll",
        Invite = "invite",
        Remove = "remove",
        Delete = "delete",
        Adopt = "adopt",
        Enable = "enable",
        Disable = "disable",
        Resync = "resync",
        Recovery = "recovery",
        Unlock = "unlock",
        Forget = "forget",
        Set = "set",
        Rename = "rename",
        Import = "import",
        Assign = "assign",
        Unassign = "unassign",
        Tokens = "tokens",
        Reload = "reload",
        Init = "init",
        Migrate = "migrate",
        Backup = "backup",
        Restore = "restore",
        Rekey = "rekey",
        HostInvite = "host-invite",
        HostRemove = "host-remove",
        HostRekey = "host-rekey",
        Join = "join",
        Leave = "leave",
    } Other
}

#[expect(clippy::derivable_impls, reason = "the variants come from a macro")]
impl Default for EventKind {
    fn default() -> Self {
        Self::Login
    }
}

/// A login, or a change to the registry. Its texts come from outside: escape them for display.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub time: Timestamp,
    pub host: String,
    #[serde(rename = "event")]
    pub kind: EventKind,
    pub user: Option<String>,
    #[serde(default, rename = "virtual")]
    pub is_virtual: bool,
    pub service: Option<String>,
    pub rhost: Option<String>,
    pub ruser: Option<String>,
    pub tty: Option<String>,
    pub handler: Option<String>,
    pub device: Option<String>,
    pub verdict: Option<Verdict>,
    pub reason: Option<Reason>,
    /// More about the event, for people. Its wording may change.
    pub detail: Option<String>,
    /// Who made the call, such as `root` or `alice as root`.
    pub actor: Option<String>,
    /// For an event of a joined host: the verifier that decided it, or that was told of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verifier: Option<String>,
    /// The verifier has only the host's word for this event.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub reported: bool,
}

impl Event {
    pub fn with(mut self, verdict: Verdict, reason: Reason) -> Self {
        (self.verdict, self.reason) = (Some(verdict), Some(reason));
        self
    }
}

/// Formats an event for syslog, such as
/// `login refuse reason=wrong-code rhost="192.0.2.1" user="alice" service="sshd"`. The address
/// comes before any text that a stranger chooses, for fail2ban to anchor on.
impl fmt::Display for Event {
    fn fmt(&self, line: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.reported {
            line.write_str("reported ")?;
        }
        line.write_str(self.kind.as_str())?;
        if let Some(verdict) = self.verdict {
            write!(line, " {}", verdict.as_str())?;
        }
        if let Some(reason) = &self.reason {
            write!(line, " reason={}", reason.as_str())?;
        }
        for (name, value) in [
            ("rhost", &self.rhost),
            (if self.is_virtual { "virtual_user" } else { "user" }, &self.user),
            ("service", &self.service),
            ("ruser", &self.ruser),
            ("tty", &self.tty),
            ("handler", &self.handler),
            ("device", &self.device),
            ("actor", &self.actor),
            ("verifier", &self.verifier),
            ("detail", &self.detail),
        ] {
            if let Some(value) = value {
                write!(line, " {name}={value:?}")?;
            }
        }
        Ok(())
    }
}
