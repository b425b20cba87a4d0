//! Enrolling a security key. The caller talks to the key in between the two calls.

use tfad_api::admin::{EnrollKey, Enrolled, FinishKeyEnroll, KeyEnrolment};
use tfad_api::key::{RELYING_PARTY, Request, Verification};

use super::devices::{Opening, complete};
use super::{Fault, Reply, Session};
use crate::account::device::Credential;
use crate::account::key::Key;
use crate::registry;

const DEFAULT_NAME: &str = "key";

/// An enrolment that waits for the key's new credential.
pub struct OpenKeyEnrolment {
    opening: Opening,
    verification: Verification,
}

pub fn enroll(session: &mut Session<'_>, call: EnrollKey) -> Reply<KeyEnrolment> {
    if call.who.is_virtual {
        let message = "a virtual account logs in from afar, where no security key can be reached\n\
                       Enrol it without --key.";
        return Err(Fault::invalid(message));
    }
    let (opening, account, warning) = Opening::new(session, &call.who, call.name, DEFAULT_NAME)?;
    // Sealing would refuse too, but only after the user has touched the key.
    let stored = session.running()?.registry.format()?;
    if stored < 2 {
        let record = opening.id.name().into();
        return Err(registry::Error::NeedsMigration { record, needed: 2, stored }.into());
    }
    let verification = if call.pin { Verification::Pin } else { Verification::None };
    let request = Request::Register {
        relying_party: RELYING_PARTY.into(),
        user: opening.id.name().into(),
        verification,
        known: account.devices.iter().filter_map(|it| Some(it.as_key()?.handle())).collect(),
    };
    let reply =
        KeyEnrolment { who: opening.id.who(), device: opening.name.clone(), request, warning };
    session.key_enrolment = Some(OpenKeyEnrolment { opening, verification });
    Ok(reply)
}

pub fn finish_enroll(session: &mut Session<'_>, call: FinishKeyEnroll) -> Reply<Enrolled> {
    let none_open = || Fault::invalid("no enrolment of a key is open on this connection");
    let open = session.key_enrolment.take().ok_or_else(none_open)?;
    let unfit = |cause| Fault::invalid(format!("the new credential is unfit: {cause}"));
    let key = Key::new(call.key).map_err(unfit)?;
    if key.relying_party != RELYING_PARTY
        || key.verification != open.verification
        || key.credential_id.is_empty()
    {
        return Err(unfit("it is not what was asked for"));
    }
    let device = open.opening.device(Credential::Key(key));
    complete(session, open.opening, device, None)
}
