//! What the host's half takes from the configuration: whom to believe, and which verifier to ask.

use std::collections::HashSet;
use std::path::Path;
use std::sync::{Arc, Mutex};

use tfad_config::Config;

use super::caller::Caller;
use super::users::{self, Users};
use crate::locks::lock;
use crate::verifier::{Rights, Verifier};

/// A configuration that has loaded. A login keeps the one that it began with.
pub struct Setup {
    pub(super) config: Arc<Config>,
    pub(super) verifier: Box<dyn Verifier>,
    /// The uids of the `trusted_callers` that have been looked up so far.
    trusted_uids: Mutex<HashSet<u32>>,
}

/// A configuration that does not load.
#[derive(Clone, Debug, Default, thiserror::Error)]
#[error("{cause}\n{advice}")]
pub struct Broken {
    cause: String,
    advice: String,
    /// The services that the file seems to list in `virtual_services`.
    pub(super) virtual_services: Vec<String>,
}

impl Setup {
    pub fn new(config: Arc<Config>, verifier: impl Verifier + 'static) -> Self {
        Self { config, verifier: Box::new(verifier), trusted_uids: Mutex::default() }
    }

    pub(super) fn rights_of(
        &self,
        caller: &Caller,
        users: &dyn Users,
    ) -> Result<Rights, users::Error> {
        if self.is_known_to_trust(caller) {
            return Ok(Rights::Anyone);
        }
        for name in &self.config.trusted_callers {
            if users.by_name(name)?.is_some_and(|it| it.uid == caller.uid) {
                lock(&self.trusted_uids).insert(caller.uid);
                return Ok(Rights::Anyone);
            }
        }
        Ok(Rights::OwnAccount)
    }

    /// Looks the `trusted_callers` up ahead of their first call. One that NSS does not know yet is
    /// looked up again when it calls.
    pub fn look_up_trusted_callers(&self, users: &dyn Users) {
        for name in &self.config.trusted_callers {
            if let Ok(Some(user)) = users.by_name(name) {
                lock(&self.trusted_uids).insert(user.uid);
            }
        }
    }

    /// Whether the caller may verify anyone, as far as is known without waiting for NSS.
    pub fn is_known_to_trust(&self, caller: &Caller) -> bool {
        caller.is_admin() || lock(&self.trusted_uids).contains(&caller.uid)
    }
}

impl Broken {
    /// Adds services that may be virtual, although the file does not say so.
    pub fn with_virtual_services(mut self, services: Vec<String>) -> Self {
        self.virtual_services.extend(services);
        self
    }

    /// Describes why the configuration did not load. `text` is that of the file at `path`, or empty
    /// if it could not be read.
    pub fn new(error: &tfad_config::Error, path: &Path, text: &str) -> Self {
        let advice = if error.is_denied() {
            let how = tfad_config::how_to_let_read(path);
            format!("{how}\nThen run `tfactl reload`.")
        } else {
            "Fix the file, then run `tfactl reload`.".into()
        };
        Self {
            cause: error.to_string(),
            advice,
            virtual_services: super::virtual_services::listed_in(text),
        }
    }
}
