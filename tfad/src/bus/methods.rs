//! The Registry interface: each method, who may call it, and what serves it.

use serde_json::Value;
use tfad_api::admin::dictionary::{self, Dictionary};
use tfad_api::admin::*;

use super::gate::{self, Need};
use super::polkit::Action;
use crate::admin::{
    Fault, Reply, Session, accounts, backup, daemon, devices, holders, hosts, import, joining,
    keys, lifecycle, links, tokens,
};

pub type Serve = fn(&mut Session<'_>, Dictionary<'_>) -> Reply<Dictionary<'static>>;

macro_rules! methods {
    ($($method:ident: |$call:pat_param| $need:expr => $serve:path;)*) => {
        pub const NAMES: &[&str] = &[$($method::NAME),*];

        pub fn named(name: &str) -> Option<Serve> {
            match name {
                $($method::NAME => Some(|session, arguments| {
                    guarded::<$method>(session, arguments, |$call| $need, $serve)
                }),)*
                _ => None,
            }
        }
    };
}

methods! {
    Show: |call| Need::View(Some(&call.who)) => accounts::show;
    List: |_| Need::View(None) => accounts::list;
    Log: |call| Need::View(call.account.as_ref()) => daemon::log;
    Status: |_| Need::View(None) => daemon::status;
    Explain: |_| Need::View(None) => daemon::explain;
    Enroll: |call| Need::Devices(Action::Enroll, &call.who) => devices::enroll;
    FinishEnroll: |_| Need::Nothing => devices::finish_enroll;
    EnrollKey: |call| Need::Devices(Action::Enroll, &call.who) => keys::enroll;
    FinishKeyEnroll: |_| Need::Nothing => keys::finish_enroll;
    Remove: |call| Need::Devices(Action::Remove, &call.who) => devices::remove;
    SetEnabled: |call| Need::Devices(Action::Remove, &call.who) => devices::set_enabled;
    Resync: |call| Need::Devices(Action::Unlock, &call.who) => devices::resync;
    ReplaceRecoveryCodes: |call| Need::Devices(Action::Enroll, &call.who) => accounts::replace_recovery_codes;
    Forget: |call| Need::Devices(Action::Unlock, &call.who) => accounts::forget;
    Prove: |_| Need::SelfService => accounts::prove;
    Invite: |call| Need::Account(Action::Enroll, &call.who) => accounts::invite;
    InvitePasskey: |call| Need::Devices(Action::Enroll, &call.who) => links::invite_passkey;
    Unlock: |call| Need::Account(Action::Unlock, &call.who) => accounts::unlock;
    SetAttributes: |call| Need::Account(Action::Set, &call.who) => accounts::set_attributes;
    Rename: |_| Need::Admin => lifecycle::rename;
    Adopt: |_| Need::Admin => holders::adopt;
    Delete: |_| Need::Admin => lifecycle::delete;
    Import: |_| Need::Admin => import::import;
    ImportKeys: |_| Need::Admin => import::import_keys;
    Assign: |_| Need::Admin => tokens::assign;
    Unassign: |_| Need::Admin => tokens::unassign;
    RemoveToken: |_| Need::Admin => tokens::remove;
    ListTokens: |_| Need::View(None) => tokens::list;
    Reload: |_| Need::Admin => daemon::reload;
    Init: |_| Need::Admin => daemon::init;
    Migrate: |_| Need::Admin => daemon::migrate;
    Backup: |_| Need::Admin => backup::backup;
    ReadBackup: |_| Need::Admin => backup::read_backup;
    WriteBackup: |_| Need::Admin => backup::write_backup;
    Restore: |_| Need::Admin => backup::restore;
    Rekey: |_| Need::Admin => backup::rekey;
    InviteHost: |_| Need::Admin => hosts::invite;
    ListHosts: |_| Need::View(None) => hosts::list;
    RemoveHost: |_| Need::Admin => hosts::remove;
    RekeyVerifier: |_| Need::Admin => hosts::rekey;
    Join: |_| Need::Admin => joining::join;
    Leave: |_| Need::Admin => joining::leave;
}

/// Serves a call that a joined host has passed on for the session's guest.
pub fn serve_guest(session: &mut Session<'_>, method: &str, arguments: &Value) -> Reply<Value> {
    let serve = named(method).ok_or_else(|| Fault::invalid("the verifier has no such method"))?;
    let reply = serve(session, dictionary::encode(arguments).map_err(Fault::invalid)?)?;
    dictionary::decode(reply).map_err(Fault::invalid)
}

/// On a joined host, passes a user's call about their own shared account on to the verifier, which
/// alone decides on it. Returns `None` if the call is for this host to serve.
fn relay<M: Method>(session: &mut Session<'_>, call: &M, need: Need<'_>) -> Reply<Option<Value>> {
    let (users, uid) = (session.users(), session.caller.uid);
    let Some(relay) =
        gate::GUESTS_METHODS.contains(&M::NAME).then(|| session.relay()).transpose()?.flatten()
    else {
        return Ok(None);
    };
    let mut arguments = serde_json::to_value(call).map_err(Fault::invalid)?;
    if let Need::View(Some(who)) | Need::Devices(_, who) = need {
        if who.is_virtual || users.by_name(&who.user)?.is_none_or(|user| user.uid != uid) {
            return Ok(None);
        }
        arguments["user"] = relay.user.as_str().into();
    }
    Ok(Some(relay.call(M::NAME, arguments)?))
}

fn guarded<M: Method>(
    session: &mut Session<'_>,
    arguments: Dictionary<'_>,
    need: fn(&M) -> Need<'_>,
    serve: fn(&mut Session<'_>, M) -> Reply<M::Reply>,
) -> Reply<Dictionary<'static>> {
    let invalid = |cause| Fault::invalid(format!("{}: {cause}", M::NAME));
    let call: M = dictionary::decode_arguments(arguments).map_err(invalid)?;
    if let Some(reply) = relay(session, &call, need(&call))? {
        return dictionary::encode(&reply).map_err(invalid);
    }
    gate::admit(session, M::NAME, need(&call))?;
    dictionary::encode(&serve(session, call)?).map_err(invalid)
}
