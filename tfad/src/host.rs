//! The host's half of a login: the caller, NSS, the terminal and the override. It knows no devices
//! and no handlers, and exists even when the configuration does not load. Start at [`login`].

pub mod caller;
mod claims;
mod directory;
mod explain;
pub mod login;
mod overrides;
pub mod quotas;
mod session;
mod setup;
mod ssh_key;
mod tickets;
pub mod users;
mod virtual_services;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use tfad_api::audit::Event;

pub use self::directory::is_plain_name;
use self::overrides::Overrides;
use self::quotas::Quotas;
pub use self::setup::{Broken, Setup};
use self::tickets::Tickets;
use self::users::Users;
use crate::audit::Audit;
use crate::clock::Clock;
use crate::locks::lock;

/// How long a login with the override waits for the store to take its event.
const URGENT_WAIT: Duration = Duration::from_millis(500);

pub struct Host {
    pub users: Box<dyn Users>,
    pub overrides: Overrides,
    pub tickets: Tickets,
    pub quotas: Quotas,
    clock: Arc<dyn Clock>,
    audit: Arc<Audit>,
    state_dir: PathBuf,
    setup: Mutex<Result<Arc<Setup>, Broken>>,
}

impl Host {
    pub fn new(
        state_dir: &Path,
        override_dirs: Vec<PathBuf>,
        users: Box<dyn Users>,
        clock: Arc<dyn Clock>,
        audit: Arc<Audit>,
    ) -> Self {
        Self {
            users,
            overrides: Overrides::new(override_dirs, state_dir),
            tickets: Tickets::default(),
            quotas: Quotas::default(),
            clock,
            audit,
            state_dir: state_dir.into(),
            setup: Mutex::new(Err(Broken::default())),
        }
    }

    pub fn setup(&self) -> Result<Arc<Setup>, Broken> {
        lock(&self.setup).clone()
    }

    /// Takes the result of loading the configuration. A broken one never replaces one that works.
    pub fn set_up(&self, loaded: Result<Setup, Broken>) {
        if let Ok(setup) = &loaded {
            virtual_services::note(&self.state_dir, &setup.config);
        }
        let mut setup = lock(&self.setup);
        if loaded.is_ok() || setup.is_err() {
            *setup = loaded.map(Arc::new);
        }
    }

    /// Logs an event to syslog and, if the verifier can take it, to the audit log.
    pub fn record(&self, event: Event) {
        if !self.setup().is_ok_and(|it| it.verifier.record(event.clone())) {
            self.emit(event);
        }
    }

    /// Logs an event of the override, which must work while the store hangs. Syslog gets it at
    /// once, and the caller waits only briefly for the store.
    fn record_urgently(&self, event: Event) {
        let event = self.emit(event);
        let Ok(setup) = self.setup() else { return };
        let (done, wait) = mpsc::sync_channel(1);
        let _ = std::thread::Builder::new().spawn(move || done.send(setup.verifier.keep(event)));
        let _ = wait.recv_timeout(URGENT_WAIT);
    }

    /// Logs an event to syslog alone, and returns it with its time.
    fn emit(&self, event: Event) -> Event {
        let event = self.audit.stamp(event, self.clock.now().wall);
        self.audit.emit(&event);
        event
    }
}

#[cfg(test)]
mod tests;
