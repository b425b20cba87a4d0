//! A handler's `remember`: an exemption for a while after a pass.

use std::time::Duration;

use tfad_config::Handler;

use super::checker::Passed;
use super::request::Request;
use super::{JoinedHost, Result};
use crate::account::{Remembered, Scope};
use crate::registry::Registry;

/// Where and for how long a login would be remembered.
pub struct Remembering<'a> {
    request: &'a Request<'a>,
    scope: Scope,
    lasts: Duration,
}

impl<'a> Remembering<'a> {
    /// Works out how `remember` applies to a login. Returns `None` for a login that can neither
    /// earn an exemption nor use one.
    pub fn of(handler: &Handler, request: &'a Request<'a>, registry: &Registry) -> Option<Self> {
        let facts = request.facts;
        let lasts = handler.remember.filter(|_| facts.may_change_things())?;
        let joined = facts.joined.as_ref().map(JoinedHost::scope);
        let scope = Scope {
            host: joined.or_else(|| registry.unique_name_of(&facts.host).ok())?,
            handler: handler.name.clone(),
            service: facts.service.clone(),
            ruser: facts.ruser.clone(),
            place: facts.place.clone()?,
        };
        Some(Self { request, scope, lasts })
    }

    /// Whether an earlier login has earned an exemption that still stands.
    pub fn holds(&self) -> Result<bool> {
        let now = &self.request.began;
        // The handler may have been given a shorter time since.
        let holds = |it: &&Remembered| {
            it.scope == self.scope && it.holds(now) && now.since(&it.granted) < Some(self.lasts)
        };
        let Some(found) = self.request.account.remembered.iter().find(holds) else {
            return Ok(false);
        };
        for (id, revocations) in &found.vouched_by {
            if self.request.account_of(id)?.revocations != *revocations {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn grant(self, passed: &[Passed]) -> Remembered {
        let own = (self.request.id().clone(), self.request.account.revocations);
        let others = passed.iter().map(|it| (it.id.clone(), it.snapshot.revocations));
        Remembered {
            scope: self.scope,
            granted: self.request.began.clone(),
            lasts_seconds: self.lasts.as_secs(),
            vouched_by: others.chain([own]).collect(),
        }
    }
}
