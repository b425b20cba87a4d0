//! The verifier's half of a login. It knows accounts and policy, and nothing of the machine that
//! the login is for: the host hands it [`Facts`]. Start at [`LocalVerifier::verify`].
//!
//! Asking the user is a call that blocks. Whatever goes wrong is a [`Refusal`], and no `Refusal`
//! can become an [`Admission`].

mod checker;
mod dialogue;
mod explain;
mod factor;
mod facts;
mod handler;
pub mod keys;
mod message;
mod pending;
mod refusal;
mod registration;
mod remember;
mod request;
mod select;

use std::sync::Arc;

use tfad_api::admin::Explanation;
use tfad_api::audit::Event;
use tfad_config::Config;

pub use self::dialogue::{Cancelled, Conversation, Dialogue};
pub use self::facts::{Directory, Facts, Person, Purpose, Rights, SshKey};
use self::handler::HandlerRun;
pub use self::keys::SignedBy;
pub use self::message::Message;
pub use self::pending::PendingChanges;
pub use self::refusal::{Refusal, Result};
use self::request::Request;
use crate::actions::Actions;
use crate::registry::Registry;

pub trait Verifier: Send + Sync {
    /// Decides a login. It logs an admission as `event`, and leaves a refusal for the host to log.
    fn verify(
        &self,
        facts: &Facts,
        directory: &dyn Directory,
        dialogue: &mut Dialogue<'_>,
        event: &mut Event,
    ) -> Result<Admission>;

    /// Fills in which handler would take a login and what would come of it. Runs no action.
    fn explain(
        &self,
        facts: &Facts,
        directory: &dyn Directory,
        explanation: &mut Explanation,
    ) -> Result<()>;

    /// Adds an event to the audit log and to syslog. Returns whether it could.
    fn record(&self, event: Event) -> bool;

    /// Adds an event that syslog already has to the audit log. Returns whether it could.
    fn keep(&self, event: Event) -> bool;
}

pub enum Admission {
    /// A factor was proven.
    Pass {
        /// With one prompt: how many digits at the end of the password were the code.
        digits: Option<usize>,
        /// To be made if the rest of the auth stack passes too.
        changes: Option<PendingChanges>,
        /// The user's own security key, if that is what passed.
        key: Option<Box<SignedBy>>,
    },
    /// Policy asks for no factor.
    Exempt {
        /// As for a pass, if the user typed a code all the same.
        digits: Option<usize>,
    },
}

/// The verifier that runs in this process. A login keeps the one that it began with.
pub struct LocalVerifier {
    pub config: Arc<Config>,
    pub registry: Arc<Registry>,
    pub actions: Arc<dyn Actions>,
}

impl Verifier for LocalVerifier {
    fn verify(
        &self,
        facts: &Facts,
        directory: &dyn Directory,
        dialogue: &mut Dialogue<'_>,
        event: &mut Event,
    ) -> Result<Admission> {
        let request = Request::read(facts, directory, &self.registry)?;
        let handler = select::handler(&self.config, &request, |_, _| {})?;
        event.handler = handler.own_name();
        HandlerRun::new(self, &request, handler, dialogue, event).run()
    }

    fn explain(
        &self,
        facts: &Facts,
        directory: &dyn Directory,
        explanation: &mut Explanation,
    ) -> Result<()> {
        let request = Request::read(facts, directory, &self.registry)?;
        explain::explain(&self.config, &request, explanation)
    }

    fn record(&self, event: Event) -> bool {
        self.registry.record(event).is_ok()
    }

    fn keep(&self, event: Event) -> bool {
        self.registry.keep(event).is_ok()
    }
}
