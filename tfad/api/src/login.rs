//! The interface that the module uses. The daemon names each step and the module carries it out.
//!
//! A connection holds one login at a time. Requests and steps travel as string dictionaries, so
//! that a module and a daemon of different versions can talk. A flag is `1`, or is left out.

use std::collections::BTreeMap;

pub const INTERFACE: &str = "org.tfad.Daemon1.Login";

/// `Begin(a{ss} request) -> (as messages, s step, a{ss} details)`
pub const BEGIN: &str = "Begin";
/// `Answer(ay response) -> (as messages, s step, a{ss} details)`
pub const ANSWER: &str = "Answer";
/// `Cancel(s reason)`: the login ends without an answer.
pub const CANCEL: &str = "Cancel";
/// `Confirm(a{ss} request)`: the rest of the stack passed too. It reads `ticket` and `user`, and
/// fails with [`LAPSED`].
pub const CONFIRM: &str = "Confirm";
/// `GiveUp(a{ss} request)`: the rest of the stack failed. It reads `ticket`.
pub const GIVE_UP: &str = "GiveUp";
/// `LogSession(a{ss} request)`: a session has opened. Only for callers that may verify anyone.
pub const LOG_SESSION: &str = "LogSession";

/// The error for a ticket whose promise was not kept. Its message says why.
pub const LAPSED: &str = "org.tfad.Daemon1.Error.Lapsed";
/// The prefix of a field that a daemon may ignore if it does not know the field.
const HINT: &str = "hint_";

/// Why a login was cancelled: the program answered the prompt with the Unix password.
pub const PASSWORD_REPEATED: &str = "password-repeated";
pub const PASSWORD_REPEATED_ADVICE: &str = "the prompt was answered with the password: for sshd \
    set `KbdInteractiveAuthentication yes` and `PasswordAuthentication no`; for a program that \
    asks only once use forward_pass";
/// Why a login was cancelled: the conversation failed.
pub const HUNG_UP: &str = "hung-up";

pub const DEFAULT_PROMPT: &str = "Verification code: ";

pub type Fields = BTreeMap<String, String>;

/// Defines [`Claims`] and its conversions, so that each field's name stands once.
macro_rules! claims {
    (texts { $($(#[$text_doc:meta])* $text:ident,)* }
     flags { $($(#[$flag_doc:meta])* $flag:ident = $name:literal,)* }) => {
        /// What a caller claims about a login. A text that is not known is empty.
        #[derive(Clone, Default)]
        pub struct Claims {
            $($(#[$text_doc])* pub $text: String,)*
            $($(#[$flag_doc])* pub $flag: bool,)*
        }

        impl Claims {
            pub fn to_fields(&self) -> BTreeMap<&str, &str> {
                let mut fields = BTreeMap::new();
                for (name, value) in [
                    $((stringify!($text), self.$text.as_str()),)*
                    $(($name, if self.$flag { "1" } else { "" }),)*
                ] {
                    if !value.is_empty() {
                        fields.insert(name, value);
                    }
                }
                fields
            }

            /// Reads claims from the wire. A field that is not understood is an error, because it
            /// may be a restriction.
            pub fn from_fields(fields: Fields) -> Result<Self, String> {
                let mut claims = Self::default();
                for (name, value) in fields {
                    match name.as_str() {
                        $(stringify!($text) => claims.$text = value,)*
                        $($name if value == "1" => claims.$flag = true,)*
                        $($name => return Err(format!("the flag {name} takes only 1")),)*
                        _ if name.starts_with(HINT) => {}
                        _ => return Err(format!("unknown field {name:?}")),
                    }
                }
                Ok(claims)
            }
        }
    };
}

claims! {
    texts {
        user,
        service,
        ruser,
        rhost,
        tty,
        /// The caller's session: its leader's process id and start time. Without `tty`, it is the
        /// session of whoever invoked the caller, and names their terminal too.
        session,
        /// The real uid of a setuid caller.
        real_uid,
        /// sshd's `SSH_CONNECTION`.
        ssh_connection,
        /// sshd's `SSH_AUTH_INFO_0`.
        ssh_auth_info,
        /// Stands in for [`DEFAULT_PROMPT`].
        prompt,
        /// The ticket from the step `pass`. In `Begin` it is that of an earlier attempt, which
        /// therefore failed.
        ticket,
    }
    flags {
        nullok = "nullok",
        no_safe_mode = "no_safe_mode",
        /// Codes are shown as they are typed.
        echo = "echo",
        /// The caller can give one answer only, a password with a code at its end.
        one_prompt = "one_prompt",
        /// The caller shows no messages.
        silent = "silent",
        /// `tfactl try`: codes are spent and guesses count, but no login follows.
        is_try = "trial",
        /// Self-service: a pass lets this connection change the caller's own account.
        is_proof = "proof",
        /// The caller understands the step `key`.
        takes_keys = "hint_takes_keys",
        /// The caller understands the step `offer-tail`.
        takes_offers = "hint_takes_offers",
        /// The caller's process is not attached to a terminal, whatever `tty` says.
        has_no_terminal = "hint_has_no_terminal",
    }
}

/// The daemon's reply: messages to show, and then what to do.
#[derive(Clone, PartialEq)]
pub struct Step {
    pub messages: Vec<String>,
    pub next: Next,
}

#[derive(Clone, PartialEq)]
pub enum Next {
    Ask {
        prompt: String,
        echo: bool,
    },
    /// With `one_prompt`: answer with the digits at the end of the password, as many as the
    /// longest of `lengths` that fits.
    AskTail {
        lengths: Vec<usize>,
    },
    /// As `AskTail`, for an exempt login, whose user may have typed a code out of habit.
    OfferTail {
        lengths: Vec<usize>,
    },
    /// Give `request` to `tfa-key`, and answer with its reply.
    Key {
        request: String,
    },
    /// A factor or the override was proven.
    Pass {
        /// To be confirmed or given up, once the whole auth stack has ended.
        ticket: Option<String>,
        /// With `one_prompt`: how many digits of the tail were the code.
        digits: Option<usize>,
    },
    /// Policy exempts the login.
    Exempt,
    /// Policy exempts the login, and this many digits of the offered tail were a code.
    ExemptWithCode {
        digits: usize,
    },
    Refuse,
    /// The daemon cannot tell.
    Unavailable,
}

/// A step as it travels.
pub type WireStep = (Vec<String>, String, Fields);

impl From<Step> for WireStep {
    fn from(step: Step) -> Self {
        let listed = |lengths: Vec<usize>| {
            vec![("lengths", Some(Vec::from_iter(lengths.iter().map(usize::to_string)).join(",")))]
        };
        let (name, details) = match step.next {
            Next::Ask { prompt, echo } => {
                ("ask", vec![("prompt", Some(prompt)), ("echo", echo.then(|| "1".into()))])
            }
            Next::AskTail { lengths } => ("ask-tail", listed(lengths)),
            Next::OfferTail { lengths } => ("offer-tail", listed(lengths)),
            Next::Key { request } => ("key", vec![("request", Some(request))]),
            Next::Pass { ticket, digits } => {
                ("pass", vec![("ticket", ticket), ("digits", digits.map(|n| n.to_string()))])
            }
            Next::Exempt => ("exempt", vec![]),
            Next::ExemptWithCode { digits } => {
                ("exempt", vec![("digits", Some(digits.to_string()))])
            }
            Next::Refuse => ("refuse", vec![]),
            Next::Unavailable => ("unavailable", vec![]),
        };
        let mut fields = Fields::new();
        for (key, value) in details {
            if let Some(value) = value {
                fields.insert(key.into(), value);
            }
        }
        (step.messages, name.into(), fields)
    }
}

impl TryFrom<WireStep> for Step {
    type Error = String;

    fn try_from((messages, name, mut details): WireStep) -> Result<Self, String> {
        let mut take = |key: &str| details.remove(key);
        let lengths = take("lengths").unwrap_or_default();
        let lengths = lengths.split(',').filter_map(|length| length.parse().ok()).collect();
        let digits = take("digits").and_then(|digits| digits.parse().ok());
        let next = match name.as_str() {
            "ask" => Next::Ask {
                prompt: take("prompt").unwrap_or_default(),
                echo: take("echo").is_some_and(|echo| echo == "1"),
            },
            "ask-tail" => Next::AskTail { lengths },
            "offer-tail" => Next::OfferTail { lengths },
            "key" => Next::Key { request: take("request").unwrap_or_default() },
            "pass" => Next::Pass { ticket: take("ticket"), digits },
            "exempt" => digits.map_or(Next::Exempt, |digits| Next::ExemptWithCode { digits }),
            "refuse" => Next::Refuse,
            "unavailable" => Next::Unavailable,
            _ => {
                return Err(format!("it named the step {name:?}, which needs a newer version"));
            }
        };
        Ok(Self { messages, next })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_step_never_reads_as_a_pass() {
        for name in ["", "PASS", "pass ", "allow"] {
            let step = Step::try_from((vec![], name.to_owned(), Fields::new()));
            assert!(step.is_err(), "{name:?}");
        }
    }

    #[test]
    fn a_request_that_is_not_understood_is_refused_unless_it_is_a_hint() {
        let read =
            |name: &str, value: &str| Claims::from_fields([(name.into(), value.into())].into());
        assert!(read("only_hardware", "1").is_err_and(|it| it.contains("only_hardware")));
        assert!(read("no_safe_mode", "true").is_err_and(|it| it.contains("no_safe_mode")));
        assert!(read("hint_locale", "de").is_ok());
    }
}
