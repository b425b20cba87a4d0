//! The one place that decides who may call a method of the Registry interface.
//!
//! Root may do everything. Others may see their own account, and with `self_service` change its
//! devices. Whatever else they want is up to polkit, except for changes to two kinds of account:
//! those of uid 0, and their own, whose second factor guards their sudo.

use std::time::{Duration, Instant};

use tfad_api::admin::{FaultKind, Who};
use tfad_api::audit::{Event, EventKind};

use super::polkit::{self, Action, Decision};
use crate::account::AccountId;
use crate::admin::permit::Permit;
use crate::admin::{Fault, Reply, Session};

/// How long polkit's permission to view lasts on one connection, so that a password is not asked
/// for at every page.
const VIEWING_LASTS: Duration = Duration::from_secs(5 * 60);

/// The methods that a user of a joined host may call on the verifier, for their own account.
pub const GUESTS_METHODS: [&str; 10] = [
    "Show",
    "Enroll",
    "FinishEnroll",
    "EnrollKey",
    "FinishKeyEnroll",
    "Remove",
    "SetEnabled",
    "Resync",
    "ReplaceRecoveryCodes",
    "Forget",
];

/// What a call does, and to which account.
#[derive(Clone, Copy)]
pub enum Need<'a> {
    /// The call only finishes what this connection was allowed to begin.
    Nothing,
    /// The call views an account. `None`: all accounts, or the daemon.
    View(Option<&'a Who>),
    /// The call changes an account's devices. With `self_service`, the account's own user may make
    /// this change too.
    Devices(Action, &'a Who),
    /// The call makes a change that the account's own user may never make.
    Account(Action, &'a Who),
    SelfService,
    Admin,
}

pub fn admit(session: &mut Session<'_>, method: &str, need: Need<'_>) -> Reply<()> {
    session.permit = None;
    if let Some(guest) = &session.guest {
        return admit_guest(session, guest.id.clone(), method, need);
    }
    if session.caller.is_admin() {
        return Ok(());
    }
    let (admitted, who) = match need {
        Need::Nothing => (Ok(()), None),
        Need::View(who) => (view(session, who), who),
        Need::Devices(action, who) => (change(session, action, who, true), Some(who)),
        Need::Account(action, who) => (change(session, action, who, false), Some(who)),
        // The verifier decides on that.
        Need::SelfService if session.relay()?.is_some() => (Ok(()), None),
        Need::SelfService => (require_self_service(session), None),
        Need::Admin => (Err(denied("only root may do this")), None),
    };
    if let Err(Fault { kind: FaultKind::Denied, message }) = &admitted
        && session.daemon.host.quotas.allows_event(session.caller.uid)
    {
        let cause = message.lines().next().unwrap_or_default();
        session.daemon.host.record(Event {
            user: who.map(|who| who.user.clone()),
            is_virtual: who.is_some_and(|who| who.is_virtual),
            detail: Some(format!("{method}: {cause}")),
            ..session.event(EventKind::Denied, None)
        });
    }
    admitted
}

/// A guest gets self-service for their own account, and nothing else: polkit does not know them.
fn admit_guest(
    session: &mut Session<'_>,
    id: AccountId,
    method: &str,
    need: Need<'_>,
) -> Reply<()> {
    match need {
        _ if !GUESTS_METHODS.contains(&method) => {}
        Need::Nothing => return Ok(()),
        Need::View(Some(who)) if *who == id.who() => return Ok(()),
        Need::Devices(_, who) if *who == id.who() => {
            session.permit = Some(require_proof(session, &id)?);
            return Ok(());
        }
        _ => {}
    }
    Err(Fault::denied("permission denied: a host cannot do this\nRun it on the verifier."))
}

/// The account under the name that NSS returns, and its uid if it has one.
fn resolve(session: &Session<'_>, who: &Who) -> Reply<(Who, Option<u32>)> {
    if who.is_virtual {
        return Ok((AccountId::virtual_named(&who.user).who(), None));
    }
    if let Some(user) = session.users().by_name(&who.user)? {
        return Ok((AccountId::Unix(user.name).who(), Some(user.uid)));
    }
    Ok((who.clone(), None))
}

fn view(session: &mut Session<'_>, who: Option<&Who>) -> Reply<()> {
    let (who, uid) = who.map(|who| resolve(session, who)).transpose()?.unzip();
    let is_viewing = session
        .viewing
        .as_ref()
        .is_some_and(|(granted, at)| *granted == who && at.elapsed() < VIEWING_LASTS);
    if !is_viewing && uid.flatten() != Some(session.caller.uid) {
        require_grant(session, Action::View, who.as_ref())?;
        session.viewing = Some((who, Instant::now()));
    }
    Ok(())
}

fn change(session: &mut Session<'_>, action: Action, who: &Who, owner_may: bool) -> Reply<()> {
    let (who, uid) = resolve(session, who)?;
    match uid {
        Some(0) => Err(denied("only root may change an account of uid 0")),
        Some(uid) if uid == session.caller.uid && owner_may => {
            require_self_service(session)?;
            session.permit = Some(require_proof(session, &AccountId::Unix(who.user))?);
            Ok(())
        }
        Some(uid) if uid == session.caller.uid => {
            Err(denied("nobody but root may do this to their own account"))
        }
        Some(_) => require_grant(session, action, Some(&who)),
        None if who.is_virtual && is_callers_namesake(session, &who)? => {
            Err(denied("nobody but root may do this to their own account"))
        }
        None if who.is_virtual => require_grant(session, action, Some(&who)),
        // While a directory is down, an account of uid 0 looks like this.
        None => {
            require_grant(session, action, Some(&who))?;
            let message = format!(
                "there is no user named {:?}\nCheck the name. Only root may change what is left of a former account.",
                who.user
            );
            Err(Fault::not_found(message))
        }
    }
}

/// Whether this is a virtual account with the caller's name. That is most likely the caller's own,
/// at the VPN.
fn is_callers_namesake(session: &Session<'_>, who: &Who) -> Reply<bool> {
    let caller = session.users().by_uid(session.caller.uid)?;
    Ok(caller.is_some_and(|caller| AccountId::virtual_named(&caller.name).who() == *who))
}

fn require_self_service(session: &Session<'_>) -> Reply<()> {
    if session.running()?.config.self_service {
        return Ok(());
    }
    let message = format!(
        "permission denied: users manage their own devices only with `self_service = true`\n\
         Run it as root. Or have root put that line at the top of {}, and run `tfactl reload`.",
        session.daemon.paths.config.display()
    );
    Err(Fault::denied(message))
}

/// Fails unless the caller has recently given a code. A session that was left open must not be
/// enough to replace the second factor.
fn require_proof(session: &Session<'_>, id: &AccountId) -> Reply<Permit> {
    if session.guest.is_none() && !session.daemon.host.quotas.allows_event(session.caller.uid) {
        return Err(Fault::denied("too many calls\nTry again in a minute."));
    }
    let (account, now) = session.running()?.registry.read(id)?;
    if account.invitation.is_some() {
        let message = match account.open_invitation(now.wall) {
            Some(_) => "you have an invitation\nLog in again, and register with its code.",
            None => "your invitation has expired or was used\nAsk an administrator for a new one.",
        };
        return Err(Fault::denied(message));
    }
    let proof = session.proof.as_ref().filter(|proof| proof.holds(id, &account, now.wall));
    if proof.is_some() || !account.has_factors() {
        return Ok(Permit::new(&account, proof));
    }
    let message = "changing an account that has a device or recovery codes needs one of its codes";
    Err(Fault::new(FaultKind::CodeNeeded, message))
}

fn require_grant(session: &Session<'_>, action: Action, who: Option<&Who>) -> Reply<()> {
    let id = action.id();
    let Some(bus) = &session.daemon.paths.bus else {
        return Err(denied("without the bus and polkit, only root may do this"));
    };
    match polkit::ask(bus, session.caller, action, who, session.may_prompt) {
        Ok(Decision::Granted) => Ok(()),
        Ok(Decision::Refused) => Err(denied(&format!("polkit does not grant you {id}"))),
        Ok(Decision::AgentNeeded) => {
            let message =
                format!("polkit wants a password for {id}\nRun it on a terminal, or as root.");
            Err(Fault::new(FaultKind::AgentNeeded, message))
        }
        Err(cause) => Err(denied(&format!("without polkit, only root may do this ({cause})"))),
    }
}

fn denied(cause: &str) -> Fault {
    Fault::denied(format!("permission denied: {cause}\nRun it as root."))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::caller::Caller;
    use crate::testing::{Bench, UIDS};

    #[test]
    fn a_leave_to_view_holds_only_for_the_account_that_it_was_given_for() {
        let bench = Bench::new("");
        let alice = Caller { uid: UIDS[0].1, pid: None, bus_name: None };
        let (bob, carol) = (AccountId::Unix("bob".into()), AccountId::virtual_named("carol"));
        let mut session = Session::new(&bench.daemon, &alice);
        session.viewing = Some((Some(bob.who()), Instant::now()));
        let mut may_view =
            |who: Option<Who>| admit(&mut session, "Show", Need::View(who.as_ref())).is_ok();
        assert!(may_view(Some(bob.who())));
        assert!(!may_view(None) && !may_view(Some(carol.who())));

        let registry = &bench.daemon.running().unwrap().registry;
        let denial = registry.log(&Default::default()).unwrap().events.pop().unwrap();
        assert!(denial.to_string().starts_with("denied virtual_user=\"carol\""));
    }
}
