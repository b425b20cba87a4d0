//! `tfactl explain`: the same choice of handler as in a login, with no action run.

use tfad_api::login::Request as Claims;
use tfad_api::registry::{Explain, Explanation, Outcome, Skipped, Who};
use tfad_config::{Action, Handler, Unenrolled};

use super::Purpose;
use super::request::Request;
use super::select::{self, Subject};
use super::stop::{Flow, Stop};
use crate::account::AccountId;
use crate::daemon::{Daemon, Running};
use crate::users::User;

/// With a `listed` user, NSS is not asked for the name.
pub fn explain(
    daemon: &Daemon,
    running: &Running,
    query: Explain,
    listed: Option<User>,
) -> Explanation {
    let is_virtual = running.config.is_virtual_service(&query.service);
    let mut explanation = Explanation {
        who: Who {
            user: query.user.clone(),
            is_virtual,
        },
        skipped: Vec::new(),
        handler: None,
        outcome: Outcome::Refuse,
        reason: None,
        detail: String::new(),
        override_file: false,
    };
    let claims = Claims {
        user: query.user,
        service: query.service,
        rhost: query.rhost.unwrap_or_default(),
        ruser: query.ruser.unwrap_or_default(),
        tty: query.tty.unwrap_or_default(),
        nullok: query.nullok,
        one_prompt: query.one_prompt,
        ..Claims::default()
    };
    let mut request = Request::new(claims, Purpose::Login);
    if query.unprivileged {
        request.drop_privileges();
    }
    match follow(daemon, running, &request, listed, &mut explanation) {
        Ok((outcome, detail)) => {
            (explanation.outcome, explanation.detail) = (outcome, detail.into())
        }
        Err(stop) => {
            explanation.reason = Some(stop.reason.into());
            explanation.detail = format!("refused: {}", stop.detail.unwrap_or_default());
        }
    }
    explanation
}

fn follow(
    daemon: &Daemon,
    running: &Running,
    request: &Request,
    listed: Option<User>,
    explanation: &mut Explanation,
) -> Flow<(Outcome, &'static str)> {
    let found = match listed.filter(|_| !explanation.who.is_virtual) {
        Some(user) => Some((AccountId::Unix(user.name.clone()), Some(user))),
        None => select::account_named(daemon, &request.user, explanation.who.is_virtual)?,
    };
    let Some((id, user)) = found else {
        return Err(Stop::unknown_user().because("there is no such account"));
    };
    explanation.who = id.who();
    let standing = |user| daemon.overrides.standing(user, daemon.clock.now().wall);
    explanation.override_file = user.as_ref().is_some_and(|it| standing(it).is_offered());

    let subject = Subject::read(running, id, user)?;
    let handler = select::handler(daemon, running, request, &subject, |handler, unmet| {
        explanation.skipped.push(Skipped {
            handler: handler.name.clone(),
            why: unmet.map_or("its `unless` holds".into(), |name| {
                format!("`{name}` does not hold")
            }),
        });
    })?;
    explanation.handler = Some(handler.name.clone()).filter(|name| !name.is_empty());
    outcome(
        handler,
        request,
        &subject,
        select::unenrolled(running, request),
    )
}

fn outcome(
    handler: &Handler,
    request: &Request,
    Subject { account, now, .. }: &Subject,
    unenrolled: Unenrolled,
) -> Flow<(Outcome, &'static str)> {
    let refuse = |reason, cause| Err(Stop::refuse(reason).because(cause));
    let has_usable_device = (account.devices.iter()).any(|device| device.is_usable(now.wall));
    let is_invited = account
        .open_invitation(now.wall)
        .is_some_and(|it| it.code.left() > 0);
    let is_built_in = handler.name.is_empty();
    let nowhere_to_register = "there is no device, and none can be registered at this service";
    match handler.prepare().next_back() {
        Some(Action::Allow { .. }) if is_built_in => Ok((
            Outcome::Exempt,
            "exempt: there is no device, and such users are allowed",
        )),
        Some(Action::Allow { .. }) => Ok((Outcome::Exempt, "exempt: the handler allows the login")),
        Some(Action::Deny { .. }) => refuse("denied", "the handler denies the login"),
        Some(Action::Register { .. }) if !request.may_register() => refuse(
            "not-permitted",
            "the handler registers a device, which this service cannot do",
        ),
        Some(Action::Register { .. }) if is_built_in && unenrolled == Unenrolled::Allow => Ok((
            Outcome::Exempt,
            "exempt: asked for the invitation's code, but may press Enter instead",
        )),
        Some(Action::Register { .. }) if is_invited => Ok((
            Outcome::Invited,
            "asked for the invitation's code, and then registers a device",
        )),
        Some(Action::Register { .. }) if account.invitation.is_some() => refuse(
            "invitation-ended",
            "the invitation has expired or was used; run `tfactl invite` again",
        ),
        Some(Action::Register { .. }) => Ok((Outcome::Register, "registers a device")),
        Some(Action::Device { for_user: None }) if has_usable_device => {
            Ok((Outcome::Ask, "asked for a code"))
        }
        Some(Action::Device { for_user: None }) if account.has_device() => refuse(
            "no-device",
            "every device is disabled or expired, and only a recovery code passes",
        ),
        Some(Action::Device { for_user: None }) if !request.may_register() => {
            refuse("no-device", nowhere_to_register)
        }
        Some(Action::Device { for_user: None }) => refuse("no-device", "there is no device"),
        Some(Action::Device { .. }) if !request.privileged => refuse(
            "not-permitted",
            "for_user needs root or one of the trusted_callers",
        ),
        Some(Action::Device { .. }) => {
            Ok((Outcome::Ask, "asked for a code of the account in for_user"))
        }
        _ => Ok((Outcome::Ask, "asked the handler's question")),
    }
}
