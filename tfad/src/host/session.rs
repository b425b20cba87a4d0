//! Logs that a session has opened, which shows that all of a login worked.

use tfad_api::audit::{Event, EventKind, Reason};
use tfad_api::login::Claims;

use super::Host;
use super::caller::Caller;
use super::claims::Believed;
use super::directory::Resolved;
use crate::verifier::{Purpose, Rights};

impl Host {
    /// Logs that a session has opened, and returns whether it did. Only callers who may verify
    /// anyone are believed.
    pub fn log_session(&self, caller: &Caller, claims: Claims) -> bool {
        let users = &*self.users;
        let rights = self.setup().map(|setup| setup.rights_of(caller, users));
        let believed = Believed::new(claims, Rights::Anyone, Purpose::Login);
        if !matches!(rights, Ok(Ok(Rights::Anyone))) || believed.require_short_names().is_err() {
            return false;
        }
        let mut event = Event {
            kind: EventKind::Session,
            reason: skipped_auth_stack(&believed.claims.ssh_auth_info).then_some(Reason::NoPrompt),
            actor: (!caller.is_admin()).then(|| caller.describe(users)),
            ..believed.event()
        };
        if let Ok(Some(found)) = Resolved::find(users, &believed.claims.user, false) {
            event.user = Some(found.id.name().into());
        }
        self.record(event);
        true
    }
}

/// Whether sshd admitted the login without PAM's auth stack. sshd lists the methods that admitted a
/// login, and only two of them run PAM's auth stack.
fn skipped_auth_stack(ssh_auth_info: &str) -> bool {
    let runs_it = |method: &str| method == "password" || method.starts_with("keyboard-interactive");
    !ssh_auth_info.is_empty() && !ssh_auth_info.lines().any(runs_it)
}
