//! What a login has earned, held until the module reports how the whole auth stack ended.
//!
//! | The module says | Changes | An override or invitation |
//! | --- | --- | --- |
//! | The stack passed | Are made | Is spent |
//! | The stack failed | Are dropped | Counts again |
//! | Nothing | Are dropped | Is spent, since the login may have passed |

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use tfad_api::audit::{Event, EventKind};

use super::Host;
use super::caller::Caller;
use super::overrides::Claim;
use super::users::User;
use crate::clock::Moment;
use crate::locks::lock;
use crate::random;
use crate::verifier::{Pending, Refusal};

/// Long enough for the modules after ours to ask questions of their own.
const TICKET_LASTS: Duration = Duration::from_secs(120);
const MOST_TICKETS: usize = 10_000;
const UNCHANGED: &str = "nothing was registered, removed or remembered";

#[derive(Default)]
pub struct Tickets(Mutex<HashMap<String, Ticket>>);

pub struct Ticket {
    pub promise: Promise,
    pub issued: Moment,
    pub caller_uid: u32,
    /// `PAM_USER` as it was typed.
    pub typed_name: String,
    /// `None` for a virtual account.
    pub user: Option<User>,
    /// The login, for the log.
    pub event: Event,
}

pub enum Promise {
    Override(Claim),
    Changes(Box<dyn Pending>),
}

impl Tickets {
    /// Holds the ticket, and returns the secret name by which the module refers to it.
    pub(super) fn issue(&self, host: &Host, ticket: Ticket) -> Result<String, Refusal> {
        let name = random::token()?;
        let mut tickets = lock(&self.0);
        if tickets.len() >= MOST_TICKETS && !matches!(ticket.promise, Promise::Override(_)) {
            drop(tickets);
            let cause = "too many logins are waiting for their outcome";
            ticket.give_up(host, cause);
            return Err(Refusal::unavailable(cause));
        }
        tickets.insert(name.clone(), ticket);
        Ok(name)
    }

    /// The stack has passed for `pam_user`: keeps the ticket's promise, or says why not.
    pub fn confirm(
        &self,
        host: &Host,
        caller: &Caller,
        name: &str,
        pam_user: &str,
    ) -> Result<(), String> {
        let ticket = self.take(caller, name);
        let ticket = ticket.ok_or("the login's ticket has lapsed, or tfad was restarted")?;
        if let Err(cause) = ticket.require_its_user(host, pam_user) {
            ticket.lapse(host, cause);
            return Err(cause.into());
        }
        let kept = match ticket.promise {
            Promise::Override(claim) => {
                claim.use_up().map_err(|cause| format!("the override is gone: {cause}"))
            }
            Promise::Changes(changes) => changes
                .commit(&ticket.event)
                .map_err(|it| format!("{}; {UNCHANGED}", it.detail.unwrap_or_default())),
        };
        kept.inspect_err(|cause| log_lapse(host, ticket.event, cause.clone()))
    }

    /// The stack of the login that got this ticket has failed.
    pub fn give_up(&self, host: &Host, caller: &Caller, name: &str) {
        if let Some(ticket) = self.take(caller, name) {
            ticket.give_up(host, "the rest of the login failed");
        }
    }

    /// Drops the tickets that nothing was heard of in time. Call this every second or so.
    pub fn expire(&self, host: &Host) {
        let now = host.clock.now();
        let too_old: Vec<_> =
            lock(&self.0).extract_if(|_, ticket| ticket.is_too_old(&now)).collect();
        for (_, ticket) in too_old {
            ticket.lapse(host, "the program never told how the login ended");
        }
    }

    /// Whether a login has claimed the account's override, and may yet give it back.
    pub fn holds_override_of(&self, user: &User) -> bool {
        lock(&self.0).values().any(|ticket| {
            matches!(ticket.promise, Promise::Override(_)) && ticket.user.as_ref() == Some(user)
        })
    }

    fn take(&self, caller: &Caller, name: &str) -> Option<Ticket> {
        let mut tickets = lock(&self.0);
        let is_callers = tickets.get(name)?.caller_uid == caller.uid;
        is_callers.then(|| tickets.remove(name))?
    }
}

impl Ticket {
    fn is_too_old(&self, now: &Moment) -> bool {
        now.since(&self.issued).is_some_and(|age| age >= TICKET_LASTS)
    }

    /// Fails unless the stack passed in time, and for the person who earned the ticket.
    fn require_its_user(&self, host: &Host, pam_user: &str) -> Result<(), &'static str> {
        let Event { user, ruser, .. } = &self.event;
        // The module of version 0.1 confirms from setcred. By then a program that has checked its
        // own invoker, as sudo does, has changed `PAM_USER` to the user whom it will become.
        let is_same_name = pam_user == self.typed_name
            || user.as_deref() == Some(pam_user)
            || ruser.as_ref() == Some(&self.typed_name);
        if !is_same_name || self.is_too_old(&host.clock.now()) {
            return Err("the login ended late, or for another user");
        }
        let (Some(user), Promise::Changes(_)) = (&self.user, &self.promise) else {
            return Ok(());
        };
        match host.users.by_name(&user.name) {
            Ok(Some(current)) if current.uid == user.uid => Ok(()),
            _ => Err("NSS no longer gives the account's name the same uid"),
        }
    }

    /// Drops the promise of a login that surely has not passed.
    fn give_up(self, host: &Host, cause: &str) {
        let result = match self.promise {
            Promise::Override(claim) => match claim.put_back() {
                Ok(()) => "the override was put back".into(),
                Err(error) => format!("the override was not put back: {error}"),
            },
            Promise::Changes(changes) => match changes.give_up() {
                Ok(()) => UNCHANGED.into(),
                Err(_) => format!("{UNCHANGED}, and the invitation could not be put back"),
            },
        };
        log_lapse(host, self.event, format!("{cause}; {result}"));
    }

    /// Drops the promise of a login that may have passed.
    fn lapse(self, host: &Host, cause: &str) {
        let result = match self.promise {
            Promise::Override(claim) => {
                // A claim that stays behind never counts, and goes at the next start.
                let _ = claim.use_up();
                "the override is used up".into()
            }
            Promise::Changes(changes) if changes.uses_an_invitation() => {
                format!("{UNCHANGED}, and the invitation is used up")
            }
            Promise::Changes(_) => UNCHANGED.into(),
        };
        log_lapse(host, self.event, format!("{cause}; {result}"));
    }
}

fn log_lapse(host: &Host, login: Event, detail: String) {
    host.record_urgently(Event { kind: EventKind::Lapse, detail: Some(detail), ..login });
}
