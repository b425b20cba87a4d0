//! A session that has opened, which shows that all of a login worked.

use tfad_api::login::Request as Claims;
use tfad_api::registry::Event;

use super::request::Request;
use super::{Purpose, select};
use crate::caller::Caller;
use crate::daemon::Daemon;

/// Returns whether it was logged. Only those who may verify anyone are believed.
pub fn log_session(daemon: &Daemon, caller: &Caller, claims: Claims) -> bool {
    let reason = skipped_auth_stack(&claims.ssh_auth_info).then(|| "no-prompt".into());
    let request = Request::new(claims, Purpose::Login);
    let is_trusted = (daemon.running())
        .is_ok_and(|running| matches!(running.trusts(caller, &*daemon.users), Ok(true)));
    if !is_trusted || request.check_lengths().is_err() {
        return false;
    }
    let mut event = Event {
        event: "session".into(),
        reason,
        actor: (!caller.is_admin()).then(|| caller.describe(&*daemon.users)),
        ..request.event()
    };
    if let Ok(Some((id, _))) = select::account_named(daemon, &request.user, false) {
        event.user = Some(id.name().into());
    }
    daemon.record(event);
    true
}

/// sshd lists the methods that admitted a login, and only two of them run PAM's auth stack.
fn skipped_auth_stack(ssh_auth_info: &str) -> bool {
    let runs_it = |method: &str| method == "password" || method.starts_with("keyboard-interactive");
    !ssh_auth_info.is_empty() && !ssh_auth_info.lines().any(runs_it)
}
