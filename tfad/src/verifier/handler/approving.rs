//! A handler's part in an approval: opening the request, sending its link, acting on its decision.

use tfad_api::audit::{Event, EventKind, Reason};
use tfad_config::{Action, Text};

use super::{HandlerRun, Prepared};
use crate::account::Account;
use crate::approval::Decision;
use crate::verifier::approval::{self, OpenApproval};
use crate::verifier::{Message, Person, Refusal, Result};

impl HandlerRun<'_, '_> {
    /// Runs the action `approval`. The `device` that follows is about the same account.
    pub(super) fn request_approval(&mut self, for_user: &Option<Text>) -> Result<()> {
        let (approver, account) = self.device_owner(for_user)?;
        if for_user.is_some() {
            self.require_a_second_person(&approver)?;
        }
        self.open_approval(&account, true)?;
        self.approver = Some(account);
        Ok(())
    }

    /// Fails if the approver is the user, or whoever has run su or sudo, under any of their names.
    fn require_a_second_person(&self, approver: &Person) -> Result<()> {
        let facts = self.request.facts;
        let ruser = facts.ruser.as_deref().map(|name| self.request.directory.resolve(name));
        let is_approver =
            |it: &Person| it.id == approver.id || (it.uid.is_some() && it.uid == approver.uid);
        if is_approver(&facts.user)
            || ruser.transpose()?.flatten().is_some_and(|it| is_approver(&it))
        {
            let cause =
                format!("for_user {}: nobody approves their own request", approver.id.name());
            return Err(Refusal::new(Reason::NotPermitted).because(cause));
        }
        Ok(())
    }

    /// Opens a request, if a passkey of the device's owner could approve it.
    pub(super) fn open_approval(&mut self, account: &Account, is_for_sending: bool) -> Result<()> {
        let (verifier, request) = (self.verifier, self.request);
        let site = approval::site(&verifier.config, self.handler, request, account);
        let open = |site| {
            OpenApproval::open(
                &verifier.registry,
                site,
                request,
                &self.device_owner,
                is_for_sending,
            )
        };
        self.approval = site.map(open).transpose()?;
        Ok(())
    }

    /// Runs a mail or a webhook that carries the link. The prompt has a link too, so a send that
    /// fails or is not allowed refuses nothing: that would let an outage of the push service, or
    /// anyone with the password, lock the owner out.
    pub(super) fn send_link(&mut self, action: &Action) -> Result<()> {
        if self.approval.is_none() {
            return Ok(());
        }
        let refusal = match self.checker.refuse_during_a_wait().and_then(|()| self.send(action)) {
            Err(refusal) if refusal.reason != Reason::Unavailable => refusal.during(action.name()),
            sent => return sent,
        };
        self.dialogue.say(Message::LinkNotSent);
        if !self.request.facts.may_log() {
            return Ok(());
        }
        Ok(self.verifier.registry.record(Event {
            kind: EventKind::Unsent,
            reason: Some(refusal.reason),
            detail: refusal.detail,
            ..self.event.clone()
        })?)
    }

    /// Ends the request, however Prepare has ended. A denial outranks all else, so that neither a
    /// code nor hanging up gets around it.
    pub(super) fn close_approval(&mut self, prepared: Result<Prepared>) -> Result<Prepared> {
        let Some(approval) = self.approval.take() else {
            return prepared;
        };
        let is_enter = matches!(&prepared, Ok(Prepared::Response(it)) if it.expose().is_empty());
        match approval.close()? {
            Some(Decision::Denied { how }) => Err(self.checker.denial(&self.device_owner, &how)?),
            Some(Decision::Approved { device_id }) if is_enter => Ok(Prepared::Approved(device_id)),
            None if is_enter => {
                Err(Refusal::new(Reason::ApprovalExpired).telling(Message::ApprovalExpired))
            }
            _ => prepared,
        }
    }
}
