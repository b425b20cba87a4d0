//! A handler's `remember`: an exemption for a while after a pass.

use std::time::Duration;

use super::Login;
use super::effects::Effect;
use super::handler::Run;
use super::select::Subject;
use super::stop::Flow;
use crate::account::{Remembered, Scope};

impl Run<'_, '_> {
    pub(super) fn is_remembered(&self) -> Flow<bool> {
        let Some((scope, lasts)) = self.remembers() else {
            return Ok(false);
        };
        let Subject { account, now, .. } = &self.subject;
        // The handler may have been given a shorter time since.
        let holds = |it: &&Remembered| it.holds(now) && now.since(&it.granted) < Some(lasts);
        let Some(found) = account
            .remembered
            .iter()
            .filter(holds)
            .find(|it| it.scope == scope)
        else {
            return Ok(false);
        };
        for (id, revocations) in &found.vouched_by {
            if self.account(id)?.revocations != *revocations {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(super) fn remember(&mut self) {
        let Some((scope, lasts)) = self.remembers().filter(|_| !self.passed.is_empty()) else {
            return;
        };
        let Subject {
            id, account, now, ..
        } = &self.subject;
        let vouched_by = self
            .passed
            .iter()
            .map(|it| (it.id.clone(), it.snapshot.revocations));
        let remembered = Remembered {
            scope,
            granted: now.clone(),
            lasts_seconds: lasts.as_secs(),
            vouched_by: vouched_by
                .chain([(id.clone(), account.revocations)])
                .collect(),
        };
        self.effects.push(id.clone(), Effect::Remember(remembered));
    }

    /// Where and for how long this login would be remembered, if at all.
    fn remembers(&self) -> Option<(Scope, Duration)> {
        let Login {
            daemon, request, ..
        } = &*self.login;
        let lasts = self
            .handler
            .remember
            .filter(|_| request.may_change_things())?;
        let boot = daemon.clock.now().uptime.map(|uptime| uptime.boot);
        let scope = Scope {
            host: self.running.registry.place().ok()?,
            handler: self.handler.name.clone(),
            service: request.service.clone(),
            ruser: request.ruser.clone(),
            place: request.place(boot.as_deref())?,
        };
        Some((scope, lasts))
    }
}
