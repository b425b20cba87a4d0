//! Seeing that a whole login went through the new stack.
//!
//! The daemon's log shows that a code was right, but the password may have been wrong, or the
//! account expired. An open session shows that the rest held, but a key opens one too. So during
//! a trial the module also logs the stack's sessions, and it takes both.

use std::time::Duration;

use jiff::SignedDuration;
use nix::unistd::gethostname;
use tfad_api::admin::Log;
use tfad_api::audit::{Event, EventKind, Reason, Verdict};
use tfad_api::client::{Client, Endpoints};

use crate::error::{Error, Result};
use crate::system::pam::{marks, syntax};

/// The rule that logs sessions during a trial. It must not use pam_exec, which would run a program
/// as root in the PAM environment: Debian's sshd lets each user fill that from
/// `~/.pam_environment`.
const SESSION_RULE: &str = "-session [default=ignore] pam_tfa.so timeout=3";
/// How long before a session its code may have been given.
const CODE_TO_SESSION: SignedDuration = SignedDuration::from_secs(60);
/// How long to wait for the daemon. It is short, since the trial must end on time even if the
/// daemon hangs.
const TIMEOUT: Duration = Duration::from_secs(3);

/// `text` with the rule that logs sessions. A file with no session rules stays as it is, since
/// one rule would take the place of those of the service `other`.
pub fn with_session_rule(text: &[u8]) -> Vec<u8> {
    let has_sessions = syntax::lines(text).iter().any(|line| match line.kind().as_deref() {
        Some("@include") => String::from_utf8_lossy(&text[line.span.clone()]).contains("session"),
        kind => kind == Some("session"),
    });
    if !has_sessions {
        return text.into();
    }
    marks::with_trial_rule(text, SESSION_RULE)
}

pub struct Witness {
    endpoints: Endpoints,
    /// The query for the events that have not been seen yet.
    query: Log,
    passes: Vec<Event>,
}

impl Witness {
    /// Makes a witness that follows the log by position and not by time, since a fleet's log does
    /// not use this host's clock.
    pub fn new(endpoints: Endpoints) -> Self {
        let mut witness = Self {
            endpoints,
            query: Log { after: Some(i64::MAX), ..Log::default() },
            passes: Vec::new(),
        };
        // Finds the log's end, or else the next call does.
        let _ = witness.new_events();
        witness
    }

    /// The service and the user of each whole login since the last call.
    pub fn logins(&mut self) -> Result<Vec<(String, String)>> {
        let mut logins = Vec::new();
        for event in self.new_events()? {
            if event.kind == EventKind::Session {
                let passes = self.passes.iter().filter(|pass| led_to(pass, &event));
                logins
                    .extend(passes.filter_map(|pass| pass.service.clone().zip(pass.user.clone())));
            } else if shows_that_codes_work(&event) {
                self.passes.push(event);
            }
        }
        Ok(logins)
    }

    fn new_events(&mut self) -> Result<Vec<Event>> {
        let mut client = Client::connect(&self.endpoints, TIMEOUT)?;
        // In a fleet the log holds the logins of every host.
        let host = gethostname().map_err(Error::failure)?;
        let (mut query, mut events) = (self.query.clone(), Vec::new());
        loop {
            let page = client.admin(&query)?;
            events.extend(page.events.into_iter().filter(|event| *event.host == *host));
            query.after = Some(page.next);
            if !page.more {
                self.query = query;
                return Ok(events);
            }
        }
    }
}

/// Whether `event` shows that a code was accepted. An exemption or an override does not.
fn shows_that_codes_work(event: &Event) -> bool {
    event.kind == EventKind::Login
        && event.verdict == Some(Verdict::Pass)
        && event.reason != Some(Reason::Override)
}

/// Whether `pass` and `session` belong to one login.
///
/// Any user can check a code of their own under any service's name, but the log then names them as
/// the actor. A session has a reason if it opened without the auth stack, as by an SSH key. For
/// sudo, the account that gave the code is the session's `ruser`. The terminal is not compared,
/// since sudo and display managers change it before the session.
fn led_to(pass: &Event, session: &Event) -> bool {
    pass.service == session.service
        && pass.actor == session.actor
        && pass.rhost == session.rhost
        && pass.ruser == session.ruser
        && session.reason.is_none()
        && [&session.user, &session.ruser].contains(&&pass.user)
        && session.time.duration_since(pass.time) <= CODE_TO_SESSION
}
