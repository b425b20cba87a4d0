//! Everything that a user is told between prompts. A test finds each text in the manual.

use std::fmt;
use std::time::Duration;

use tfad_api::key::Trouble;

use crate::clock::in_words;

/// At this many recovery codes or fewer, every login says how many are left.
pub const FEW_RECOVERY_CODES: u32 = 3;

#[derive(Debug)]
pub enum Message {
    /// The words of a handler or its program, or why a new key's code does not fit.
    Other(String),
    OutOfOrder,
    TooManyAttempts,
    OverrideInUse,
    OverrideGone,
    UsedTimeCode,
    UsedCounterCode,
    UsedRecoveryCode,
    FutureMark,
    Key(Trouble),
    PasskeyNeeded,
    LinkNotSent,
    ApprovalDenied,
    ApprovalExpired,
    KeyNeeded,
    BadAssertion,
    ClonedKey,
    OnlyAKeyOffline,
    Wait(Duration),
    WaitOrRecover(Duration),
    SendLimit(Duration),
    InvitationEnded,
    /// This host may not register, and these hosts may.
    Elsewhere(Vec<String>),
    NothingChanged,
    WrongCodes(u32),
    RecoveryCodesLeft(u32),
}

impl fmt::Display for Message {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = |count: &u32| if *count == 1 { "" } else { "s" };
        let text = match self {
            Self::Other(text) => text,
            Self::OutOfOrder => "The second factor is out of order. The system log says why.",
            Self::TooManyAttempts => "Too many attempts. Try again in a minute.",
            Self::OverrideInUse => {
                "Another login is using safe mode. If it fails, safe mode is back."
            }
            Self::OverrideGone => "Safe mode is no longer available.",
            Self::UsedTimeCode => "That code was already used. Please wait for the next code.",
            Self::UsedCounterCode => "That code was already used. Please make the next code.",
            Self::UsedRecoveryCode => "That recovery code was already used, or was replaced.",
            Self::FutureMark => {
                "A later code was already used, so a clock is or was wrong. \
                 Use a recovery code, or ask an administrator to run `tfactl resync`."
            }
            Self::Key(trouble) => return trouble.fmt(out),
            Self::PasskeyNeeded => "This login needs a passkey, and none can be used here.",
            Self::LinkNotSent => "The link was not sent. Use the one below.",
            Self::ApprovalDenied => "This login was denied on the web page.",
            Self::ApprovalExpired => "The request for approval has expired. Log in again.",
            Self::KeyNeeded => {
                "This login needs a security key, and none of yours can be used here."
            }
            Self::BadAssertion => "The answer of the security key is not valid.",
            Self::ClonedKey => {
                "The counter of this security key went back, so it may have been cloned. \
                 Unplug it to log in another way, and tell an administrator."
            }
            Self::OnlyAKeyOffline => {
                "The verifier cannot be reached. Until it can, only your security key works here."
            }
            Self::InvitationEnded => {
                "Your invitation has expired or was used. Ask an administrator for a new one."
            }
            Self::NothingChanged => {
                "Nothing was changed. A key or recovery codes that this login has shown do not count."
            }
            Self::Elsewhere(hosts) => {
                out.write_str("Devices cannot be set up or changed on this host. ")?;
                if !hosts.is_empty() {
                    return write!(out, "Log in to {} for that.", hosts.join(" or "));
                }
                "Ask an administrator."
            }
            Self::Wait(time) => {
                return write!(out, "Too many wrong answers. Wait {}.", in_words(*time));
            }
            Self::WaitOrRecover(time) => {
                let time = in_words(*time);
                return write!(out, "Too many wrong answers. Wait {time}, or use a recovery code.");
            }
            Self::SendLimit(time) => {
                return write!(out, "Too many codes were sent. Try again in {}.", in_words(*time));
            }
            Self::WrongCodes(count) => {
                write!(out, "{count} wrong code{}", plural(count))?;
                " since your last login. If that was not you, someone may have your password."
            }
            Self::RecoveryCodesLeft(count) => {
                write!(out, "You have {count} recovery code{} left.", plural(count))?;
                if *count > FEW_RECOVERY_CODES {
                    return Ok(());
                }
                " An administrator can make new ones with `tfactl recovery`."
            }
        };
        out.write_str(text)
    }
}
