//! The user's half of the override.

use tfad_api::registry::{Event, Verdict};

use super::stop::Flow;
use super::tickets::Promise;
use super::{Admitted, Login};
use crate::users::User;

const PROMPT: &str = "Type safe-mode to skip the second factor this once, or press Enter: ";
const WORD: &[u8] = b"safe-mode";

impl Login<'_> {
    /// `None`: the usual second factor follows.
    pub(super) fn safe_mode(&mut self, user: &User) -> Flow<Option<Admitted>> {
        let daemon = self.daemon;
        let standing = daemon.overrides.standing(user, daemon.clock.now().wall);
        for cause in &standing.ignored {
            daemon
                .audit
                .problem(&format!("an override file does not count: {cause}"));
        }
        if !standing.is_offered() {
            if daemon.tickets.holds_override_of(user) {
                self.dialogue
                    .say("Another login is using safe mode. If it fails, safe mode is back.");
            }
            return Ok(None);
        }
        if self.dialogue.ask_for_bytes(PROMPT, false)?.trim_ascii() != WORD {
            return Ok(None);
        }

        let claim = match daemon.overrides.claim(user, daemon.clock.now().wall) {
            Ok(claim) => claim,
            Err(cause) => {
                let name = &user.name;
                daemon.audit.problem(&format!(
                    "the override of {name:?} cannot be claimed: {cause}"
                ));
                self.dialogue.say("Safe mode is no longer available.");
                return Ok(None);
            }
        };
        daemon.record_urgently(Event {
            verdict: Some(Verdict::Pass),
            reason: Some("override".into()),
            detail: Some("safe mode: the second factor was skipped".into()),
            ..self.event.clone()
        });
        let ticket = Some(self.promise(Promise::Override(claim), Some(user.clone()))?);
        Ok(Some(Admitted::Pass {
            ticket,
            digits: None,
        }))
    }
}
