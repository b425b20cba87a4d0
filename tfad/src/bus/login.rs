//! The Login interface: each question is the reply to one call, and its answer is the next call.

use std::io::{self, ErrorKind};
use std::time::Instant;

use tfad_api::admin::FaultKind;
use tfad_api::client::LIMITS_EXCEEDED;
use tfad_api::login::{self as api, Claims, Fields, Step, WireStep};
use zbus::Message;
use zeroize::Zeroizing;

use super::gate::{self, Need};
use super::{INVALID_ARGS, Link, PATIENCE, is_call, standard};
use crate::admin::{Session, accounts};
use crate::daemon::Daemon;
use crate::host::caller::Caller;
use crate::host::quotas::{Holder, Slot};
use crate::host::{Host, login};
use crate::verifier::{Cancelled, Conversation, Purpose};

struct Calls<'a, L> {
    link: &'a mut L,
    /// The call that waits for the next step.
    waiting: Option<Message>,
    deadline: Instant,
}

/// Serves `Begin`, and runs the login to its end. `invokers_slot` belongs to the connection,
/// because a stopped su keeps its connection after the login too.
pub fn begin<'a>(
    session: &mut Session<'a>,
    invokers_slot: &mut Option<Slot<'a>>,
    link: &mut impl Link,
    call: &Message,
) -> io::Result<()> {
    let Session { daemon, caller, .. } = *session;
    let claims = match claims(call) {
        Ok(claims) => claims,
        Err(cause) => return link.fail(call, INVALID_ARGS, &cause),
    };
    if caller.uid == 0
        && invokers_slot.is_none()
        && let Some(name) = invoker(daemon, &claims)
    {
        *invokers_slot = daemon.host.quotas.slot(Holder::Invoker(name.into()));
        if invokers_slot.is_none() {
            link.fail(call, LIMITS_EXCEEDED, "the user who runs this has too many logins open")?;
            return Err(ErrorKind::QuotaExceeded.into());
        }
    }
    let mut calls =
        Calls { link, waiting: Some(call.clone()), deadline: Instant::now() + PATIENCE };
    let last = if claims.is_proof {
        let admitted = gate::admit(session, api::BEGIN, Need::SelfService);
        admitted.and_then(|()| accounts::run_proof(session, claims, &mut calls))
    } else {
        Ok(login::run(&daemon.host, caller, Purpose::Login, claims, &mut calls))
    };
    match (calls.waiting, last) {
        (Some(call), _) if is(&call, api::CANCEL) => link.reply(&call, &()),
        (Some(call), Ok(last)) => link.reply(&call, &WireStep::from(last)),
        (Some(call), Err(fault)) => link.fail(&call, fault.kind.error_name(), &fault.message),
        (None, _) => Err(ErrorKind::ConnectionAborted.into()),
    }
}

/// The local user, other than root, on whose behalf a program that runs as root is asking.
fn invoker<'a>(daemon: &Daemon, claims: &'a Claims) -> Option<&'a str> {
    let Ok(uid) = claims.real_uid.parse() else {
        let by_name = claims.rhost.is_empty() && !["", "root"].contains(&claims.ruser.as_str());
        return by_name.then_some(&claims.ruser);
    };
    Some(match daemon.host.users.by_uid(uid) {
        // One user may command thousands of subordinate uids.
        Ok(None) => "a uid without a name",
        _ => &claims.real_uid,
    })
}

/// Serves `Confirm`, `GiveUp` and `LogSession`, which tell how a login went on.
pub fn report(
    host: &Host,
    caller: &Caller,
    link: &mut impl Link,
    call: &Message,
) -> io::Result<()> {
    let served = claims(call).map_err(|cause| (INVALID_ARGS, cause)).and_then(|it| {
        if is(call, api::CONFIRM) {
            let confirmed = host.tickets.confirm(host, caller, &it.ticket, &it.user);
            return confirmed.map_err(|cause| (api::LAPSED, cause));
        } else if is(call, api::GIVE_UP) {
            host.tickets.give_up(host, caller, &it.ticket);
        } else if !host.log_session(caller, it) {
            return Err((FaultKind::Denied.error_name(), "the session was not logged".into()));
        }
        Ok(())
    });
    match served {
        Ok(()) => link.reply(call, &()),
        Err((name, cause)) => link.fail(call, name, &cause),
    }
}

fn claims(call: &Message) -> Result<Claims, String> {
    let fields = call.body().deserialize::<Fields>();
    Claims::from_fields(fields.map_err(|_| "this method takes one a{ss}")?)
}

impl<L: Link> Conversation for Calls<'_, L> {
    fn ask(&mut self, step: Step) -> Result<Zeroizing<Vec<u8>>, Cancelled> {
        let lost = |error: io::Error| match error.kind() {
            ErrorKind::TimedOut => Cancelled::Expired,
            _ => Cancelled::HungUp,
        };
        let asked = self.waiting.take().ok_or(Cancelled::HungUp)?;
        self.link.reply(&asked, &WireStep::from(step)).map_err(lost)?;
        loop {
            let call = self.link.receive(self.deadline).map_err(lost)?;
            let body = call.body();
            let outcome = if is(&call, api::CANCEL) {
                Err(match body.deserialize::<&str>() {
                    Ok(api::PASSWORD_REPEATED) => Cancelled::PasswordRepeated,
                    _ => Cancelled::HungUp,
                })
            } else if let (true, Ok(answer)) = (is(&call, api::ANSWER), body.deserialize::<&[u8]>())
            {
                Ok(Zeroizing::new(answer.to_vec()))
            } else {
                if !standard::serve(self.link, &call).map_err(lost)? {
                    let message = "a login is under way: call Answer with ay, or Cancel";
                    self.link.fail(&call, INVALID_ARGS, message).map_err(lost)?;
                }
                continue;
            };
            self.waiting = Some(call);
            return outcome;
        }
    }
}

fn is(call: &Message, method: &str) -> bool {
    is_call(call, api::INTERFACE, method)
}
