//! The links that invite a user to the web page.

use std::time::Duration;

use jiff::Timestamp;
use tfad_api::admin::{InvitePasskey, PasskeyInvitation};
use tfad_api::audit::EventKind;
use tfad_api::secret::Secret;

use super::{Fault, Reply, Session, as_argument};
use crate::account::codes::CodeSet;
use crate::account::{AccountId, Invitation};
use crate::clock::whole_second;
use crate::daemon::Running;
use crate::pages::invitation;

const LONGEST_INVITATION: u64 = 366 * 24 * 60 * 60;
/// A link that users make for themselves rests on a code of theirs, which must not count for long.
const LONGEST_OWN_INVITATION: u64 = 10 * 60;

/// A new invitation, and its code.
pub(super) fn new_invitation(now: Timestamp, seconds: u64) -> Reply<(Invitation, Secret)> {
    let expires = now.checked_add(Duration::from_secs(seconds)).ok();
    let expires = expires.filter(|_| (1..=LONGEST_INVITATION).contains(&seconds));
    let expires =
        expires.ok_or_else(|| Fault::invalid("an invitation lasts from a second to a year"))?;
    let (code, mut shown) = CodeSet::generate(1)?;
    Ok((Invitation { code, expires: whole_second(expires) }, shown.pop().unwrap_or_default()))
}

/// Makes the links to an account's invitations from their codes. `None` without a web page.
pub(super) fn links_to<'a>(
    running: &'a Running,
    id: &AccountId,
) -> Reply<Option<impl Fn(&Secret) -> Secret + use<'a>>> {
    let Some(web) = &running.config.web else {
        return Ok(None);
    };
    let filed = running.registry.filed(id)?;
    Ok(Some(move |code: &Secret| invitation::link(&web.url, &filed, code)))
}

pub fn invite_passkey(session: &mut Session<'_>, call: InvitePasskey) -> Reply<PasskeyInvitation> {
    let (id, running) = (session.living(&call.who)?, session.running()?);
    let no_page =
        "passkeys need the web page, and the configuration has no section [web]\nSee tfa-web(8).";
    let link = links_to(&running, &id)?.ok_or_else(|| Fault::invalid(no_page))?;
    let longest = if session.permit.is_some() { LONGEST_OWN_INVITATION } else { u64::MAX };
    session.change(EventKind::Invite, &id, |account, event, transaction| {
        if !account.is_enrolled() {
            return Err(Fault::not_found(format!(
                "{} has no device\nThe link for the first one offers a passkey too: tfactl invite {}",
                id.name(),
                as_argument(&id)
            )));
        }
        let (invitation, code) = new_invitation(transaction.now.wall, call.expires_seconds.min(longest))?;
        let expires = invitation.expires;
        account.passkey_invitation = Some(invitation);
        event.detail = Some(format!("for a passkey, until {expires}"));
        Ok(PasskeyInvitation { who: id.who(), url: link(&code), expires })
    })
}
