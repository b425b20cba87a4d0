//! Finds the right key among those that are plugged in, and has it sign or register.

use std::ffi::CStr;
use std::time::Duration;

use sha2::{Digest, Sha256};
use tfad_api::key::{
    Algorithm, Assertion, Handle, NewKey, Trouble, Verification, client_data_hash,
};
use tfad_api::key_helper::TOUCH_WAIT;

use crate::fido::{Ask, Key, status};
use crate::parent::Parent;
use crate::port::Port;

/// How long a key has for an exchange that needs no touch.
const REPLY_WAIT: Duration = Duration::from_secs(2);

type Ports<'a> = [Result<Port<'a>, Trouble>];

pub fn sign(
    ports: &Ports<'_>,
    parent: &Parent,
    challenge: &[u8],
    handles: &[Handle],
) -> Result<Assertion, Trouble> {
    let mut trouble = Trouble::Absent;
    for port in ports {
        let (key, index) = match examine(port, handles) {
            Ok((key, Some(index))) => (key, index),
            // A key that failed may be the user's, which says more than that another is not.
            Ok((_, None)) if trouble != Trouble::Absent => continue,
            Ok((_, None)) => {
                trouble = Trouble::Foreign;
                continue;
            }
            Err(other) => {
                trouble = other;
                continue;
            }
        };
        let (handle, hash) = (&handles[index], client_data_hash(challenge));
        let (authenticator_data, signature) =
            with_the_user(&key, parent, handle.verification, |ask| key.sign(handle, &hash, ask))?;
        return Ok(Assertion { key: index, authenticator_data, signature });
    }
    Err(trouble)
}

/// The one key that holds none of the `known` credentials. So a spare key can be registered while
/// the usual one stays plugged in.
pub fn find_new_key<'a>(ports: &'a Ports<'a>, known: &[Handle]) -> Result<Key<'a>, Trouble> {
    let mut found = Err(Trouble::Absent);
    for port in ports {
        found = match (found, examine(port, known)) {
            (Ok(_), Ok((_, None))) => return Err(Trouble::Several),
            (Ok(key), _) | (_, Ok((key, None))) => Ok(key),
            (Err(Trouble::Absent), Ok(_)) => Err(Trouble::Known),
            (Err(trouble), Ok(_)) | (_, Err(trouble)) => Err(trouble),
        };
    }
    found
}

pub fn register(
    key: &Key<'_>,
    parent: &Parent,
    relying_party: String,
    user: &str,
    verification: Verification,
) -> Result<NewKey, Trouble> {
    let user_id = Sha256::digest(user);
    // Many keys register nothing without the PIN that they have.
    let demand = if key.has_pin() { Verification::Pin } else { verification };
    let made = with_the_user(key, parent, demand, |ask| {
        let mut tries = [Algorithm::ES256, Algorithm::EdDSA, Algorithm::RS256]
            .into_iter()
            .map(|algorithm| key.make(&relying_party, (&user_id, user), algorithm, ask));
        let unsupported = status::UNSUPPORTED_ALGORITHM;
        tries.find(|it| it.as_ref().err() != Some(&unsupported)).unwrap_or(Err(unsupported))
    })?;
    Ok(NewKey { verification, ..made })
}

/// Opens a key, and finds the first of the credentials that it holds. That needs no touch.
fn examine<'a>(
    port: &'a Result<Port<'a>, Trouble>,
    handles: &[Handle],
) -> Result<(Key<'a>, Option<usize>), Trouble> {
    let port = port.as_ref().map_err(Trouble::clone)?;
    let trouble = |code| port.take_trouble().unwrap_or(Trouble::Failed(code));
    port.lock()?;
    port.allow(REPLY_WAIT);
    let key = Key::open(port).map_err(trouble)?;
    for (index, handle) in handles.iter().enumerate() {
        port.allow(REPLY_WAIT);
        match key.sign(handle, &client_data_hash(&[]), Ask::Nothing) {
            // The second is how a key of the older U2F protocol says yes.
            Ok(_) | Err(status::USER_PRESENCE_REQUIRED) => return Ok((key, Some(index))),
            Err(code @ status::RX_INVALID_CBOR..=status::TX) => return Err(trouble(code)),
            // Keys have many ways to say that a credential is not theirs.
            Err(_) => {}
        }
    }
    Ok((key, None))
}

/// Runs an operation that needs a touch, and perhaps the PIN. The key counts wrong PINs, so the PIN
/// is asked for once at most.
fn with_the_user<T>(
    key: &Key<'_>,
    parent: &Parent,
    verification: Verification,
    operation: impl Fn(Ask<'_>) -> Result<T, i32>,
) -> Result<T, Trouble> {
    let run = |ask: Ask<'_>| {
        parent.ask_for_touch();
        key.port.allow(TOUCH_WAIT);
        operation(ask)
    };
    let without_pin = match verification {
        Verification::None => Some(run(Ask::Touch)),
        Verification::BuiltIn if key.verifies_users() => Some(run(Ask::TouchAndBuiltIn)),
        Verification::BuiltIn | Verification::Pin => None,
    };
    match without_pin {
        // Some keys insist on their PIN, always or after too many wrong fingers.
        None | Some(Err(status::PIN_REQUIRED | status::UV_BLOCKED)) if key.has_pin() => {
            let pin = parent.ask_for_pin()?;
            let pin = CStr::from_bytes_with_nul(&pin).map_err(|_| Trouble::PinMalformed)?;
            run(Ask::TouchAndPin(pin)).map_err(|code| diagnose(key, code))
        }
        None => Err(Trouble::PinNotSet),
        Some(result) => result.map_err(|code| diagnose(key, code)),
    }
}

fn diagnose(key: &Key<'_>, code: i32) -> Trouble {
    if let Some(trouble) = key.port.take_trouble() {
        key.cancel();
        return if trouble == Trouble::Silent { Trouble::NoTouch } else { trouble };
    }
    match code {
        status::PIN_INVALID => {
            key.port.allow(REPLY_WAIT);
            Trouble::WrongPin { tries_left: key.pin_tries_left() }
        }
        status::PIN_BLOCKED => Trouble::PinBlocked,
        status::PIN_AUTH_BLOCKED => Trouble::PinPaused,
        status::PIN_NOT_SET => Trouble::PinNotSet,
        status::UV_INVALID | status::UV_BLOCKED => Trouble::NotRecognised,
        status::OPERATION_DENIED | status::USER_ACTION_TIMEOUT | status::ACTION_TIMEOUT => {
            Trouble::NoTouch
        }
        _ => Trouble::Failed(code),
    }
}
