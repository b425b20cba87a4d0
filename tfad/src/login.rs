//! One login, from the caller's request to its verdict. Start at [`Login::decide`].
//!
//! A login runs on its connection's thread, and asking the user is a call that blocks. Whatever
//! goes wrong is a [`Stop`], and no `Stop` can become an [`Admitted`].

mod checks;
mod dialogue;
mod effects;
mod explain;
mod handler;
mod register;
mod remember;
mod request;
mod safe_mode;
mod select;
mod session;
mod settle;
mod ssh_key;
mod stop;
mod tickets;

use std::sync::Arc;

use tfad_api::login::{Next, Request as Claims, Step};
use tfad_api::registry::{Event, Verdict};

use self::dialogue::Dialogue;
pub use self::dialogue::{Cancelled, Conversation};
pub use self::explain::explain;
use self::handler::Run;
use self::request::Request;
use self::select::Subject;
pub use self::select::is_plain_name;
pub use self::session::log_session;
use self::stop::{Flow, Stop};
pub use self::tickets::Tickets;
use crate::account::{Account, AccountId};
use crate::caller::Caller;
use crate::daemon::{Broken, Daemon, Running};
use crate::users::User;

/// Why the second factor is being run.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Login,
    /// `tfactl try`.
    Trial,
    /// Self-service: a code of the caller's own device, whatever the handlers say.
    Proof,
}

enum Admitted {
    Pass {
        ticket: Option<String>,
        digits: Option<usize>,
    },
    Exempt,
}

struct Login<'a> {
    daemon: &'a Daemon,
    caller: &'a Caller,
    request: Request,
    dialogue: Dialogue<'a>,
    /// What the audit log will say, filled in as it becomes known.
    event: Event,
}

/// Runs a login to its end, and returns the last step.
pub fn run(
    daemon: &Daemon,
    caller: &Caller,
    purpose: Purpose,
    claims: Claims,
    conversation: &mut dyn Conversation,
) -> Step {
    let mut login = Login::new(daemon, caller, purpose, claims, conversation);
    let next = match login.decide() {
        Ok(Admitted::Pass { ticket, digits }) => Next::Pass { ticket, digits },
        Ok(Admitted::Exempt) => Next::Exempt,
        Err(stop) => login.refuse(stop),
    };
    login.dialogue.finish(next)
}

impl<'a> Login<'a> {
    fn new(
        daemon: &'a Daemon,
        caller: &'a Caller,
        purpose: Purpose,
        claims: Claims,
        conversation: &'a mut dyn Conversation,
    ) -> Self {
        Self {
            daemon,
            caller,
            dialogue: Dialogue::new(conversation, &claims),
            request: Request::new(claims, purpose),
            event: Event::default(),
        }
    }

    fn decide(&mut self) -> Flow<Admitted> {
        let running = self.daemon.running();
        self.weigh_caller(running.as_deref().ok())?;
        self.request.check_lengths()?;
        self.daemon
            .tickets
            .give_up(self.daemon, self.caller, &self.request.failed_ticket);

        let service = &self.request.service;
        let is_virtual = self.request.purpose != Purpose::Proof
            && (running.as_ref()).is_ok_and(|it| it.config.is_virtual_service(service));
        let Some((id, user)) = self.identify(is_virtual)? else {
            running?;
            return Err(self.decoy(Stop::unknown_user()));
        };

        // The override comes first, because everything after it may be what is broken.
        if let Some(user) = user.as_ref().filter(|_| self.offers_safe_mode(&running))
            && let Some(admitted) = self.safe_mode(user)?
        {
            return Ok(admitted);
        }

        let running = running?;
        let subject = Subject::read(&running, id, user)?;
        let handler = select::handler(self.daemon, &running, &self.request, &subject, |_, _| {})?;
        self.event.handler = Some(handler.name.clone()).filter(|name| !name.is_empty());
        Run::new(self, &running, subject, handler).run()
    }

    /// Drops what a caller without privileges claims, before any of it is believed or logged.
    fn weigh_caller(&mut self, running: Option<&Running>) -> Flow<()> {
        let (daemon, caller) = (self.daemon, self.caller);
        let trusted = match running {
            Some(running) => running.trusts(caller, &*daemon.users),
            None => Ok(caller.is_admin()),
        };
        if !matches!(trusted, Ok(true)) {
            self.request.drop_privileges();
            if !daemon.quotas.allows_event(caller.uid) {
                self.dialogue
                    .say("Too many attempts. Try again in a minute.");
                return Err(Stop::unlogged());
            }
        }
        self.event = self.request.event();
        if !caller.is_admin() || self.request.purpose != Purpose::Login {
            self.event.actor = Some(caller.describe(&*daemon.users));
        }
        Ok(trusted.map(drop)?)
    }

    /// The account that the typed name stands for, if there is one.
    fn identify(&mut self, is_virtual: bool) -> Flow<Option<(AccountId, Option<User>)>> {
        self.event.is_virtual = is_virtual;
        let found = select::account_named(self.daemon, &self.request.user, is_virtual)?;
        let uid = (found.as_ref()).and_then(|(_, user)| Some(user.as_ref()?.uid));
        if !self.request.privileged && uid != Some(self.caller.uid) {
            let detail = "only root and trusted_callers may verify another user";
            return Err(Stop::refuse("not-permitted").because(detail));
        }
        if let Some((id, _)) = &found {
            self.event.user = Some(id.name().into());
        }
        Ok(found)
    }

    fn offers_safe_mode(&self, running: &Result<Arc<Running>, Broken>) -> bool {
        let request = &self.request;
        // A virtual user must not get the override of a Unix account with the same name.
        let may_be_virtual = running
            .as_ref()
            .is_err_and(|it| it.may_be_virtual(&request.service));
        request.may_change_things()
            && !request.one_prompt
            && !request.no_safe_mode
            && !may_be_virtual
    }

    /// Asks for a code and refuses whatever comes, so that the prompt gives nothing away.
    fn decoy(&mut self, stop: Stop) -> Stop {
        let _ = self.dialogue.ask_for_code(&Account::default());
        stop
    }

    fn refuse(&mut self, stop: Stop) -> Next {
        let event = stop.describe(self.event.clone());
        match stop.verdict {
            None => Next::Refuse,
            Some(Verdict::Unavailable) => {
                self.dialogue
                    .say("The second factor is out of order. The system log says why.");
                // Trying the store again could double the wait for one that hangs.
                match stop.store_failed {
                    true => self.daemon.emit(event),
                    false => self.daemon.record(event),
                }
                Next::Unavailable
            }
            Some(_) => {
                self.daemon.record(event);
                Next::Refuse
            }
        }
    }
}

#[cfg(test)]
mod tests;
