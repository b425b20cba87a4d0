//! One login, from the request to the PAM status.

use std::ffi::CStr;

use nix::unistd::{geteuid, getuid};
use pam::constants::PamResultCode::{
    self, PAM_AUTH_ERR, PAM_AUTHINFO_UNAVAIL, PAM_CONV_ERR, PAM_CRED_ERR, PAM_CRED_UNAVAIL,
    PAM_IGNORE, PAM_SESSION_ERR, PAM_SUCCESS,
};
use pam::items::{RHost, RUser, Service, Tty};
use pam::module::PamResult;
use pam::secret::SecretBytes;
use tfad_api::client::{self, Client};
use tfad_api::login::{self, Claims, Next};

use crate::arguments::{Arguments, FirstPass};
use crate::handle::Handle;
use crate::outcome::{self, Outcome};
use crate::{key, marker, message, one_prompt, session};

/// Tells setcred that the login's changes were not stored. `pam_set_data` could not, because sshd
/// authenticates in a forked child and copies only the PAM environment back.
const NOT_STORED: &CStr = c"PAM_TFA_NOT_STORED";
/// The value of [`NOT_STORED`] when the daemon refused. Any other means that it was out of reach.
const REFUSED: &str = "refused";

/// A login that ends without the daemon's verdict.
pub struct Failure {
    pub status: PamResultCode,
    pub cause: String,
}

impl Failure {
    pub fn new(status: PamResultCode, cause: impl Into<String>) -> Self {
        // libpam passes on the status of a conversation that asked for the user's name.
        let status = match status {
            PAM_SUCCESS | PAM_IGNORE => PamResultCode::PAM_SYSTEM_ERR,
            status => status,
        };
        let cause = cause.into();
        Self { status, cause }
    }
}

impl From<client::Error> for Failure {
    fn from(error: client::Error) -> Self {
        Self::new(PAM_AUTHINFO_UNAVAIL, error.to_string())
    }
}

impl From<PamResultCode> for Failure {
    fn from(status: PamResultCode) -> Self {
        let cause = format!("a call into libpam failed with {status:?}");
        Self::new(status, cause)
    }
}

pub fn authenticate(pam: &mut Handle<'_>, arguments: &Arguments) -> Result<PamResultCode, Failure> {
    if arguments.password_failed {
        marker::note_failure(pam)?;
        return Ok(PAM_IGNORE);
    }
    if marker::password_has_failed(pam) {
        return Ok(PAM_AUTH_ERR);
    }
    take_not_stored(pam)?;
    let claims = claims(pam, arguments)?;
    let has_key = claims.ssh_auth_info.lines().any(|method| method.starts_with("publickey "));
    if arguments.require_ssh_key && !has_key {
        let cause = "require_ssh_key: sshd has accepted no key for this login; set \
                     `AuthenticationMethods publickey,keyboard-interactive`";
        return Err(Failure::new(PAM_AUTH_ERR, cause));
    }
    let mut daemon = Client::connect(&arguments.endpoints, arguments.timeout)?;
    let mut step = daemon.begin(&claims)?;
    // With one prompt: the password with the code at its end, once it is known.
    let mut joined = None;
    let mut has_tried_a_key = false;

    let status = loop {
        let refused = matches!(step.next, Next::Refuse | Next::Unavailable);
        // A caller that can ask only once may take a message for a question, or for a failure.
        if !arguments.one_prompt() {
            step.messages.iter().for_each(|message| pam.tell(message, refused));
        }
        step = match step.next {
            Next::Ask { prompt, echo } => {
                let answer = ask(pam, &mut daemon, &prompt, echo)?;
                daemon.answer(answer.as_bytes())?
            }
            Next::AskTail { lengths } => {
                joined = password_and_code(pam, arguments, &lengths)?;
                match &joined {
                    Some(text) => daemon.answer(&one_prompt::tail(text.as_bytes(), &lengths))?,
                    None => {
                        let prompt = arguments.prompt.as_deref().unwrap_or(login::DEFAULT_PROMPT);
                        let code = ask(pam, &mut daemon, prompt, arguments.echo)?;
                        daemon.answer(code.as_bytes())?
                    }
                }
            }
            Next::OfferTail { lengths } => {
                joined = password_alone(pam, arguments)?;
                let text = joined.as_ref().map_or(&[][..], SecretBytes::as_bytes);
                daemon.answer(&one_prompt::tail(text, &lengths))?
            }
            Next::Key { request } => {
                let reply = key::relay(pam, arguments, &claims, &request);
                let (reply, _helper) = reply.map_err(|_| hang_up(&mut daemon))?;
                has_tried_a_key = true;
                daemon.answer(&reply)?
            }
            Next::Pass { ticket, digits } => {
                if let Some(ticket) = ticket {
                    report_outcome(pam, arguments, ticket)?;
                }
                if let Some((text, digits)) = joined.as_ref().zip(digits) {
                    pam.set_password(one_prompt::without_tail(text.as_bytes(), digits))?;
                } else if has_tried_a_key && joined.is_none() {
                    password_alone(pam, arguments)?;
                }
                break PAM_SUCCESS;
            }
            Next::Exempt if joined.is_some() => break PAM_IGNORE,
            Next::Exempt => break password_alone(pam, arguments).map(|_| PAM_IGNORE)?,
            Next::ExemptWithCode { digits } => {
                if let Some(text) = &joined {
                    pam.set_password(one_prompt::without_tail(text.as_bytes(), digits))?;
                }
                break PAM_IGNORE;
            }
            Next::Refuse => break PAM_AUTH_ERR,
            Next::Unavailable => break PAM_AUTHINFO_UNAVAIL,
        };
    };

    if arguments.debug {
        let line = format!("{status:?} for {:?}; see `tfactl log`", claims.user);
        pam.log(libc::LOG_DEBUG, &line);
    }
    Ok(status)
}

/// Tells the daemon how the whole stack ends, since only that shows whether the password was right.
fn report_outcome(pam: &mut Handle<'_>, arguments: &Arguments, ticket: String) -> PamResult<()> {
    let (endpoints, timeout) = (arguments.endpoints.clone(), arguments.timeout);
    let shows_messages = !arguments.one_prompt();
    outcome::watch(pam, move |pam, outcome| {
        if outcome == Outcome::Unknown {
            return;
        }
        let claims = Claims { ticket, user: pam.user().unwrap_or_default(), ..Claims::default() };
        let reported = Client::connect(&endpoints, timeout).and_then(|mut daemon| match outcome {
            Outcome::Passed => daemon.confirm(&claims),
            _ => daemon.give_up(&claims),
        });
        let Err(error) = reported else { return };
        pam.log(libc::LOG_ERR, &format!("pam_tfa: {error}"));
        if outcome == Outcome::Passed {
            let refused =
                matches!(error, client::Error::Reply { name, .. } if name == login::LAPSED);
            let _ =
                pam.set_variable(NOT_STORED, Some(if refused { REFUSED } else { "unreachable" }));
            if shows_messages {
                pam.tell(message::NOT_COMPLETED, true);
            }
        }
    })
}

/// Fails the login if its changes could not be stored. They are stored after `pam_authenticate` has
/// its result, so setcred is the next chance to fail.
pub fn setcred(pam: &mut Handle<'_>, arguments: &Arguments) -> Result<PamResultCode, Failure> {
    if arguments.password_failed {
        return Ok(PAM_IGNORE);
    }
    let cause = "the login's changes were not stored";
    match take_not_stored(pam)?.as_str() {
        "" => Ok(PAM_SUCCESS),
        REFUSED => Err(Failure::new(PAM_CRED_ERR, cause)),
        _ => Err(Failure::new(PAM_CRED_UNAVAIL, cause)),
    }
}

/// Tells the daemon that a session has opened. A trial of `tfactl protect` learns from this that a
/// whole login has worked.
pub fn log_session(pam: &mut Handle<'_>, arguments: &Arguments) -> Result<PamResultCode, Failure> {
    let claims = claims(pam, arguments)?;
    Client::connect(&arguments.endpoints, arguments.timeout)
        .and_then(|mut daemon| daemon.log_session(&claims))
        .map_err(|error| Failure::new(PAM_SESSION_ERR, error.to_string()))?;
    Ok(PAM_SUCCESS)
}

fn take_not_stored(pam: &mut Handle<'_>) -> PamResult<String> {
    let value = pam.variable(NOT_STORED);
    if !value.is_empty() {
        pam.set_variable(NOT_STORED, None)?;
    }
    Ok(value)
}

fn claims(pam: &mut Handle<'_>, arguments: &Arguments) -> Result<Claims, Failure> {
    let rhost = pam.item::<RHost<'_>>()?;
    let tty = pam.item::<Tty<'_>>()?;
    let ruser = pam.item::<RUser<'_>>()?;
    let session = match (rhost.as_str(), tty.as_str(), ruser.as_str()) {
        ("", "", "") => None,
        ("", "", _) => session::invokers(),
        ("", _, _) => session::own(),
        _ => None,
    };
    let has_no_terminal = rhost.is_empty()
        && (!tty.is_empty() || session::serves_a_peer())
        && session::has_no_terminal();
    Ok(Claims {
        user: pam.user()?,
        service: pam.item::<Service<'_>>()?,
        session: session.unwrap_or_default(),
        ruser,
        rhost,
        tty,
        real_uid: real_uid().unwrap_or_default(),
        ssh_connection: pam.variable(c"SSH_CONNECTION"),
        ssh_auth_info: pam.variable(c"SSH_AUTH_INFO_0"),
        prompt: arguments.prompt.clone().unwrap_or_default(),
        nullok: arguments.nullok,
        no_safe_mode: arguments.no_safe_mode,
        echo: arguments.echo,
        one_prompt: arguments.one_prompt(),
        silent: pam.is_silent(),
        takes_offers: true,
        takes_keys: true,
        has_no_terminal,
        ..Claims::default()
    })
}

fn real_uid() -> Option<String> {
    (getuid() != geteuid()).then(|| getuid().to_string())
}

/// Asks, and ends the login at the daemon if there is no answer that may be sent.
fn ask(
    pam: &Handle<'_>,
    daemon: &mut Client,
    prompt: &str,
    echo: bool,
) -> Result<SecretBytes, Failure> {
    let answer = pam.ask(prompt, echo).map_err(|_| hang_up(daemon))?;
    if pam.is_password(&answer)? {
        let _ = daemon.cancel(login::PASSWORD_REPEATED);
        return Err(Failure::new(PAM_AUTH_ERR, login::PASSWORD_REPEATED_ADVICE));
    }
    Ok(answer)
}

fn hang_up(daemon: &mut Client) -> Failure {
    let _ = daemon.cancel(login::HUNG_UP);
    Failure::new(PAM_CONV_ERR, "the prompt got no answer")
}

/// The password of a login that takes no code. With `forward_pass` the modules after this one count
/// on it to have asked for that.
fn password_alone(pam: &mut Handle<'_>, arguments: &Arguments) -> PamResult<Option<SecretBytes>> {
    let must_ask = match arguments.first_pass {
        None => true,
        Some(FirstPass::Try) => pam.password()?.is_none(),
        Some(FirstPass::Use) => false,
    };
    if arguments.forward_pass && must_ask {
        let password = pam.ask("Password: ", false)?;
        pam.set_password(password.as_bytes())?;
    }
    pam.password()
}

/// The text that ends in the code, or `None` if the code has to be asked for by itself.
fn password_and_code(
    pam: &Handle<'_>,
    arguments: &Arguments,
    lengths: &[usize],
) -> Result<Option<SecretBytes>, Failure> {
    let has_code = |text: &SecretBytes| !one_prompt::tail(text.as_bytes(), lengths).is_empty();
    match (arguments.first_pass, pam.password()?) {
        (Some(FirstPass::Use), None) => {
            let cause = "use_first_pass: no earlier module has asked for the password";
            Err(Failure::new(PAM_AUTH_ERR, cause))
        }
        (Some(FirstPass::Use), typed) => Ok(typed),
        (Some(FirstPass::Try), Some(typed)) if has_code(&typed) => Ok(Some(typed)),
        _ if arguments.forward_pass => {
            let prompt = arguments.prompt.as_deref();
            let prompt = prompt.unwrap_or("Password & verification code: ");
            Ok(Some(pam.ask(prompt, false)?))
        }
        _ => Ok(None),
    }
}
