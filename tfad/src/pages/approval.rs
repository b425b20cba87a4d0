//! The page of a request for approval. It only notes the decision: the login acts on it.

use tfad_api::admin::Done;
use tfad_api::audit::{Event, EventKind, Reason};
use tfad_api::web::{ApprovalPage, Approve, Challenge, Deny, ShowApproval, Visit};

use super::{Error, Pages, Result, out_of_date};
use crate::account::passkey::{self, Assertion, AuthenticationState};
use crate::approval::{Approval, Decision, Link, MOST_MISTAKES, split_link};
use crate::clock::whole_second;
use crate::registry::Filed;

/// A passkey that has signed.
struct Signer {
    name: String,
    device_id: String,
}

/// Why an answer does not approve.
struct Mistake {
    for_the_log: String,
    for_the_visitor: &'static str,
}

pub fn show(pages: &Pages<'_>, call: ShowApproval) -> Result<ApprovalPage> {
    let (approval, link) = find(pages, &call.visit)?;
    let (account, now) = pages.registry.read_filed(&approver(&approval)?)?;
    let usable = account.passkeys(&pages.web.url.host).filter(|(it, _)| it.is_usable(now.wall));
    let (options, state) = pages.relying_party()?.ask_to_sign(usable.map(|(_, it)| it))?;
    Ok(ApprovalPage {
        challenge: Challenge { options, state: pages.seal(&purpose(&approval), &state)? },
        login: approval.login,
        time: approval.opened.wall,
        approver: approval.approver,
        asks_for_number: link == Link::Sent,
    })
}

pub fn approve(pages: &Pages<'_>, call: Approve) -> Result<Done> {
    let (seen, link) = find(pages, &call.visit)?;
    let state = pages.unseal(&purpose(&seen), &call.state)?;
    // The passkey comes first, so that nobody without it learns anything about the number.
    let answer = check_passkey(pages, &seen, &call.credential, state)?.and_then(|signer| {
        if link == Link::Shown || seen.is_its_number(&call.number) {
            return Ok(signer);
        }
        Err(Mistake {
            for_the_log: "the number was wrong".into(),
            for_the_visitor: "That is not the number that the login shows. \
                              If you know of no such login, choose Deny.",
        })
    });

    let actor = pages.actor(&call.visit);
    pages.registry.update_approval(&seen.id, |stored, transaction| {
        let approval = stored.as_mut().filter(|it| it.is_waiting(&transaction.now));
        let approval = approval.ok_or(Error::Gone)?;
        // Of answers that were sent together, only the first counts.
        if purpose(approval) != purpose(&seen) {
            return Err(out_of_date());
        }
        let mistake = match answer {
            Ok(Signer { name, device_id }) => {
                approval.decision = Some(Decision::Approved { device_id });
                let event = event(EventKind::Approve, approval, actor, "approved");
                transaction.log(Event { device: Some(name), ..event });
                return Ok(Ok(Done {}));
            }
            Err(mistake) => mistake,
        };
        approval.mistakes += 1;
        let cause = mistake.for_the_log;
        if approval.mistakes < MOST_MISTAKES {
            transaction.log(event(EventKind::Guess, approval, actor, &cause));
        } else {
            let how = format!("denied after {MOST_MISTAKES} failed tries, the last since {cause}");
            transaction.log(denial(approval, actor, how));
        }
        Ok(Err(Error::Mistake(mistake.for_the_visitor.into())))
    })?
}

/// Denies a request. That needs no passkey: it must work on whatever device shows the link, and it
/// does no more than a wrong code at the same login would.
pub fn deny(pages: &Pages<'_>, call: Deny) -> Result<Done> {
    let (seen, _) = find(pages, &call.visit)?;
    let actor = pages.actor(&call.visit);
    pages.registry.update_approval(&seen.id, |stored, transaction| {
        let approval = stored.as_mut().filter(|it| it.is_waiting(&transaction.now));
        transaction.log(denial(approval.ok_or(Error::Gone)?, actor, "denied".into()));
        Ok(Done {})
    })
}

/// The request that a link is for, if it still waits.
fn find(pages: &Pages<'_>, visit: &Visit) -> Result<(Approval, Link)> {
    let (id, secret) = split_link(&visit.link).ok_or(Error::Gone)?;
    let (approval, now) = pages.registry.approval(&id)?;
    let approval = approval.ok_or(Error::Gone)?;
    let link = approval.opened_by(&secret, &now).ok_or(Error::Gone)?;
    Ok((approval, link))
}

fn approver(approval: &Approval) -> Result<Filed> {
    Filed::parse(&approval.approver_record).ok_or(Error::Gone)
}

/// What a challenge is for: one try at one request. Ids are short, and may recur.
fn purpose(approval: &Approval) -> String {
    format!("try {} at approval {} of {}", approval.mistakes, approval.id, approval.opened.wall)
}

fn check_passkey(
    pages: &Pages<'_>,
    approval: &Approval,
    credential: &str,
    state: AuthenticationState,
) -> Result<std::result::Result<Signer, Mistake>> {
    let relying_party = pages.relying_party()?;
    let checked = pages.registry.update_filed(&approver(approval)?, |account, transaction| {
        let now = transaction.now.wall;
        Result::Ok(Assertion::parse(credential).and_then(|assertion| {
            let is_signer = |passkey: &_| assertion.claims_to_be_of(passkey);
            let mut usable = account.devices.iter_mut().filter(|device| device.is_usable(now));
            let device = usable.find(|device| device.as_passkey().is_some_and(is_signer));
            let device = device.ok_or(passkey::Error::CredentialNotFound)?;
            let passkey = device.as_passkey_mut().ok_or(passkey::Error::CredentialNotFound)?;
            relying_party.check_signed(&assertion, state, passkey)?;
            device.last_used = Some(whole_second(now));
            Ok(Signer { name: device.name.clone(), device_id: device.id() })
        }))
    })?;
    Ok(checked.map_err(|cause| Mistake {
        for_the_log: match cause {
            passkey::Error::CredentialNotFound => "the passkey is not the approver's".into(),
            passkey::Error::CredentialPossibleCompromise => {
                "the passkey's counter went back, so it may be a clone".into()
            }
            cause => format!("the passkey was refused: {cause}"),
        },
        for_the_visitor: "That passkey cannot approve this login.",
    }))
}

/// Denies the request, and returns the event for that.
fn denial(approval: &mut Approval, actor: String, how: String) -> Event {
    let event = event(EventKind::Deny, approval, actor, &how);
    approval.decision = Some(Decision::Denied { how });
    Event { reason: Some(Reason::ApprovalDenied), ..event }
}

fn event(kind: EventKind, approval: &Approval, actor: String, what: &str) -> Event {
    let login = approval.login.clone();
    let approver = approval.approver.as_ref().map(|name| format!("for_user {name}: "));
    Event {
        kind,
        user: Some(login.user),
        is_virtual: approval.is_virtual,
        service: Some(login.service),
        rhost: login.rhost,
        ruser: login.ruser,
        actor: Some(actor),
        detail: Some(format!(
            "{}{what}; the login is to {}",
            approver.unwrap_or_default(),
            login.host
        )),
        ..Event::default()
    }
}
