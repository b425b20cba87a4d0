//! The Web interface. Anyone may call it, since a call can do only what its link allows.

use tfad_api::admin::dictionary::{self, Dictionary};
use tfad_api::admin::{FaultKind, Method};
use tfad_api::web::*;

use crate::admin::{Fault, Reply, Session};
use crate::pages::{self, Error, Pages, approval, invitation};

macro_rules! methods {
    ($($method:ident => $serve:path;)*) => {
        pub const NAMES: &[&str] = &[$($method::NAME),*];

        pub fn named(name: &str) -> Option<super::methods::Serve> {
            match name {
                $($method::NAME => Some(|session, arguments| serve(session, arguments, $serve)),)*
                _ => None,
            }
        }
    };
}

methods! {
    GetSettings => pages::settings;
    ShowInvitation => invitation::show;
    AddPasskey => invitation::add_passkey;
    ShowAppKey => invitation::show_app_key;
    AddApp => invitation::add_app;
    ShowApproval => approval::show;
    Approve => approval::approve;
    Deny => approval::deny;
}

fn serve<M: Method>(
    session: &Session<'_>,
    arguments: Dictionary<'_>,
    serve: fn(&Pages<'_>, M) -> pages::Result<M::Reply>,
) -> Reply<Dictionary<'static>> {
    let Session { daemon, caller, .. } = *session;
    let invalid = |cause| Fault::invalid(format!("{}: {cause}", M::NAME));
    let failed = |cause: String| {
        if daemon.host.quotas.allows_event(caller.uid) {
            daemon.audit.problem(&format!("cannot serve the web page: {cause}"));
        }
        Fault::new(FaultKind::Unavailable, "tfad is out of order, and its log says why")
    };
    let call = dictionary::decode_arguments(arguments).map_err(invalid)?;
    let running = session.running().map_err(|fault| failed(fault.message))?;
    let web = running.config.web.as_ref();
    let pages = Pages {
        config: &running.config,
        web: web.ok_or_else(|| Fault::not_found("the configuration has no section [web]"))?,
        registry: &running.registry,
        host: &daemon.audit.host,
        caller: &|| caller.describe(session.users()),
    };
    let reply = serve(&pages, call).map_err(|error| match error {
        Error::Gone => Fault::not_found("the link is unknown, used or expired"),
        Error::Mistake(words) => Fault::new(FaultKind::WrongCode, words),
        Error::Failed(cause) => failed(cause),
    })?;
    dictionary::encode(&reply).map_err(invalid)
}
