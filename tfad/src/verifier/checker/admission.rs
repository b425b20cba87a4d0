//! Logs a login that is admitted, and takes its typos and sends off the throttle.

use tfad_api::audit::{Event, Reason, Verdict};

use super::Checker;
use crate::account::answer::Proof;
use crate::account::{Account, AccountId};
use crate::verifier::budget::Cost;
use crate::verifier::message::FEW_RECOVERY_CODES;
use crate::verifier::{Message, Purpose, Result};

impl Checker<'_> {
    pub fn pass_reason(&self, has_run_verify: bool) -> Reason {
        match self.passed.last() {
            Some(passed) if has_run_verify => {
                self.pass_event(&passed.id, &passed.proof).reason.unwrap_or(Reason::Verified)
            }
            _ => Reason::Registered,
        }
    }

    /// Logs the pass, unless the last check has, and returns what the user should be told.
    pub fn log_pass(mut self, reason: Reason) -> Result<Vec<Message>> {
        if let Some(notices) = self.notices.take() {
            return Ok(notices);
        }
        let event = match self.passed.last() {
            Some(passed) => self.pass_event(&passed.id, &passed.proof),
            None => self.pass_event(self.request.id(), &Proof::Response),
        };
        self.log_admission(Some(event.with(Verdict::Pass, reason)))
    }

    pub fn log_exemption(self, reason: Reason) -> Result<()> {
        let event = self.event.clone().with(Verdict::Exempt, reason);
        self.log_admission(self.request.facts.may_log().then_some(event)).map(drop)
    }

    fn log_admission(&self, event: Option<Event>) -> Result<Vec<Message>> {
        let ids = self.touched();
        self.registry.update_many(&ids, |accounts, transaction| {
            let mut notices = Vec::new();
            for (id, account) in ids.iter().zip(accounts) {
                account.throttle.advance(&transaction.now, self.policy);
                let passed = self.passed.iter().find(|passed| passed.id == *id);
                notices.extend(self.forgive(id, account, passed.map(|it| &it.proof)));
            }
            event.into_iter().for_each(|event| transaction.log(event));
            Ok(notices)
        })
    }

    /// Takes an admitted login's sends and typos off the throttle. Returns what to tell the user.
    pub(super) fn forgive(
        &self,
        id: &AccountId,
        account: &mut Account,
        proof: Option<&Proof>,
    ) -> Vec<Message> {
        if id == self.request.id() {
            account.throttle.return_sends(self.sends);
        }
        let Some(proof) = proof else {
            return Vec::new();
        };
        let failures = account.throttle.failures();
        account.throttle.pass(&self.origin(), self.policy);
        self.give_back(Cost::Failure, (failures - account.throttle.failures()) as usize);
        self.give_back(Cost::Send, if id == self.request.id() { self.sends } else { 0 });
        let facts = self.request.facts;
        // Notices that their owner would not see wait for a login that shows them.
        let is_approver = id != self.request.id() && matches!(proof, Proof::Passkey { .. });
        if is_approver || facts.one_prompt || facts.silent || facts.purpose != Purpose::Login {
            return Vec::new();
        }
        let (wrong, left) = (account.throttle.report(), account.recovery_codes_left());
        let runs_low = account.recovery.is_some() && left <= FEW_RECOVERY_CODES;
        let notices = [
            (wrong > 0).then_some(Message::WrongCodes(wrong)),
            (runs_low || *proof == Proof::RecoveryCode).then_some(Message::RecoveryCodesLeft(left)),
        ];
        notices.into_iter().flatten().collect()
    }

    pub(super) fn pass_event(&self, id: &AccountId, proof: &Proof) -> Event {
        let (reason, device) = match proof {
            Proof::Device { name, .. } => (Reason::Code, Some(name.clone())),
            Proof::Key { name } => (Reason::Key, Some(name.clone())),
            Proof::Passkey { name } => (Reason::Approved, Some(name.clone())),
            Proof::RecoveryCode => (Reason::RecoveryCode, None),
            Proof::ScratchCode => (Reason::ScratchCode, None),
            Proof::Response => (Reason::Verified, None),
        };
        Event { device, detail: self.whose(id), ..self.event.clone().with(Verdict::Pass, reason) }
    }
}
