//! The Registry interface: each method, who may call it, and what serves it.

use tfad_api::admin::dictionary::{self, Dictionary};
use tfad_api::admin::*;

use super::gate::{self, Need};
use super::polkit::Action;
use crate::admin::{
    Fault, Reply, Session, accounts, backup, daemon, devices, holders, import, keys, lifecycle,
    tokens,
};

type Serve = fn(&mut Session<'_>, Dictionary<'_>) -> Reply<Dictionary<'static>>;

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
}

fn guarded<M: Method>(
    session: &mut Session<'_>,
    arguments: Dictionary<'_>,
    need: fn(&M) -> Need<'_>,
    serve: fn(&mut Session<'_>, M) -> Reply<M::Reply>,
) -> Reply<Dictionary<'static>> {
    let invalid = |cause| Fault::invalid(format!("{}: {cause}", M::NAME));
    let call: M = dictionary::decode_arguments(arguments).map_err(invalid)?;
    gate::admit(session, M::NAME, need(&call))?;
    dictionary::encode(&serve(session, call)?).map_err(invalid)
}
