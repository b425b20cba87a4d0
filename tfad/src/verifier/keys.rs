//! One attempt with a security key: the challenge, the step, and the check of what comes back.

use serde::{Deserialize, Serialize};
use tfad_api::key::{Bytes, Reply, Request, Trouble};

use super::{Dialogue, Result};
use crate::account::key::{Flaw, Key};
use crate::random;

/// A key that has signed this login's challenge.
#[derive(Clone, Serialize, Deserialize)]
pub struct SignedBy {
    pub device: String,
    /// The key, with the counter of that signature. Nothing has compared that with the last one yet.
    pub key: Key,
}

pub enum Attempt {
    Signed(SignedBy),
    /// What came back is no valid signature of this device.
    Flawed {
        device: String,
        flaw: Flaw,
    },
    Failed(Trouble),
}

/// Asks for a signature of one of `keys`, each with its device's name.
pub fn ask(dialogue: &mut Dialogue<'_>, keys: &[(String, Key)]) -> Result<Attempt> {
    let challenge = random::bytes(32)?;
    let handles = keys.iter().map(|(_, key)| key.handle()).collect();
    let request = Request::Sign { challenge: Bytes(challenge.to_vec()), keys: handles };
    let assertion = match dialogue.ask_key(&request)? {
        Reply::Signed(assertion) if assertion.key < keys.len() => assertion,
        Reply::Failed(trouble) => return Ok(Attempt::Failed(trouble)),
        _ => return Ok(Attempt::Failed(Trouble::OutOfOrder)),
    };
    let (named, asked) = &keys[assertion.key];
    let mut flaw = Flaw::Signature;
    // Resident credentials have no id, so only the signature tells them apart.
    for (device, key) in keys.iter().filter(|(_, key)| key.credential_id == asked.credential_id) {
        match key.check(&challenge, &assertion) {
            Ok(counter) => {
                let (device, key) = (device.clone(), Key { counter, ..key.clone() });
                return Ok(Attempt::Signed(SignedBy { device, key }));
            }
            Err(Flaw::Signature) => {}
            Err(other) => flaw = other,
        }
    }
    Ok(Attempt::Flawed { device: named.clone(), flaw })
}
