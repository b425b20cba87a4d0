//! What all connections share. The daemon exists even when its configuration does not load.

mod survey;
mod virtual_services;

use std::collections::HashSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use jiff::Timestamp;
use tfad_api::paths;
use tfad_api::registry::Event;
use tfad_config::Config;

use self::survey::Survey;
use crate::audit::Audit;
use crate::caller::Caller;
use crate::clock::{Clock, whole_second};
use crate::locks::lock;
use crate::login::Tickets;
use crate::outside::Outside;
use crate::overrides::Overrides;
use crate::quotas::Quotas;
use crate::registry::Registry;
use crate::users::{self, Users};

const MOMENT: Duration = Duration::from_millis(500);

pub struct Places {
    pub config: PathBuf,
    pub state_dir: PathBuf,
    pub run_dir: Option<PathBuf>,
    pub socket: Option<PathBuf>,
    pub bus: Option<PathBuf>,
}

impl Places {
    pub fn override_dirs(&self) -> Vec<PathBuf> {
        let parents = std::iter::once(&self.state_dir).chain(&self.run_dir);
        parents
            .map(|parent| parent.join(paths::OVERRIDE_DIR))
            .collect()
    }
}

/// The world, as the daemon's logic sees it.
pub struct Surroundings {
    pub clock: Arc<dyn Clock>,
    pub users: Box<dyn Users>,
    pub outside: Box<dyn Outside>,
    pub audit: Arc<Audit>,
}

pub struct Daemon {
    pub places: Places,
    pub clock: Arc<dyn Clock>,
    pub users: Box<dyn Users>,
    pub outside: Box<dyn Outside>,
    pub audit: Arc<Audit>,
    pub overrides: Overrides,
    pub tickets: Tickets,
    pub quotas: Quotas,
    pub started: Timestamp,
    pub on_socket: AtomicBool,
    pub on_bus: AtomicBool,
    loaded: Mutex<Loaded>,
}

#[derive(Default)]
struct Loaded {
    running: Option<Arc<Running>>,
    /// SQLite's, which is exclusive: a second one would find it locked by a login still under way.
    own_registry: Option<Arc<Registry>>,
    /// What the last attempt to load the file met.
    fault: Option<Broken>,
}

/// A configuration and its registry. A login keeps the one that it began with.
pub struct Running {
    pub config: Config,
    pub registry: Arc<Registry>,
    /// The uids of the `trusted_callers` that have called so far.
    trusted_uids: Mutex<HashSet<u32>>,
    /// Of the file's text. Absent: there was no file.
    fingerprint: Option<u64>,
    survey: Arc<Survey>,
}

#[derive(Clone, Debug, Default, thiserror::Error)]
#[error("{cause}\n{advice}")]
pub struct Broken {
    cause: String,
    advice: String,
    /// The services that the file may make virtual ones.
    virtual_services: Vec<String>,
}

impl Daemon {
    pub fn new(places: Places, world: Surroundings) -> Self {
        Self {
            overrides: Overrides::new(places.override_dirs(), &places.state_dir),
            started: whole_second(world.clock.now().wall),
            places,
            clock: world.clock,
            users: world.users,
            outside: world.outside,
            audit: world.audit,
            tickets: Tickets::default(),
            quotas: Quotas::default(),
            on_socket: AtomicBool::new(false),
            on_bus: AtomicBool::new(false),
            loaded: Mutex::default(),
        }
    }

    pub fn running(&self) -> Result<Arc<Running>, Broken> {
        let loaded = lock(&self.loaded);
        (loaded.running.clone()).ok_or_else(|| loaded.fault.clone().unwrap_or_default())
    }

    /// Why the file is not what is running.
    pub fn config_fault(&self) -> Option<Broken> {
        lock(&self.loaded).fault.clone()
    }

    /// Whether the file says something else by now than `running` was loaded from.
    pub fn config_differs(&self, running: &Running) -> Result<bool, Broken> {
        Ok(self.config_text()?.as_deref().map(fingerprint) != running.fingerprint)
    }

    fn config_text(&self) -> Result<Option<String>, Broken> {
        let path = &self.places.config;
        match tfad_config::read_text(path) {
            Ok(text) => Ok(Some(text)),
            Err(error) if error.is_absent() => Ok(None),
            Err(error) => Err(Broken::new(&error, &self.places, "")),
        }
    }

    fn read_config(&self) -> Result<(Config, Option<u64>), Broken> {
        let Some(text) = self.config_text()? else {
            return Ok((Config::default(), None));
        };
        let path = &self.places.config;
        match tfad_config::parse(&text, path) {
            Ok(config) => Ok((config, Some(fingerprint(&text)))),
            Err(error) => Err(Broken::new(&error, &self.places, &text)),
        }
    }

    /// Reads the configuration. If that fails, whatever was running stays.
    pub fn load(&self) -> Result<Arc<Running>, Broken> {
        let (config, fingerprint) = self
            .read_config()
            .inspect_err(|broken| lock(&self.loaded).fault = Some(broken.clone()))?;
        virtual_services::note(&self.places.state_dir, &config);
        let mut loaded = lock(&self.loaded);
        let new = &config.store;
        let open = || {
            let (clock, audit) = (self.clock.clone(), self.audit.clone());
            Arc::new(Registry::new(new, &self.places.state_dir, clock, audit))
        };
        let registry = match &loaded.running {
            _ if new.url.is_none() => loaded.own_registry.get_or_insert_with(open).clone(),
            Some(old) if old.config.store == *new => old.registry.clone(),
            _ => open(),
        };
        registry.set_throttle_policy(config.throttle);
        let running = Arc::new(Running {
            config,
            registry,
            trusted_uids: Mutex::default(),
            fingerprint,
            survey: Arc::default(),
        });
        (loaded.running, loaded.fault) = (Some(running.clone()), None);
        Ok(running)
    }

    /// Logs an event to syslog and, if there is a store to be had, there too.
    pub fn record(&self, event: Event) {
        let stored = self
            .running()
            .is_ok_and(|running| running.registry.record(event.clone()).is_ok());
        if !stored {
            self.emit(event);
        }
    }

    /// For the override, which must work while the store hangs: syslog gets the event at once,
    /// and the store gets only a moment of the caller's time.
    pub fn record_urgently(&self, event: Event) {
        let event = self.audit.stamp(event, self.clock.now().wall);
        self.audit.emit(&event);
        let Ok(running) = self.running() else { return };
        let (done, wait) = mpsc::sync_channel(1);
        let _ = std::thread::Builder::new()
            .spawn(move || done.send(running.registry.keep(event).is_ok()));
        let _ = wait.recv_timeout(MOMENT);
    }

    /// Logs an event to syslog alone.
    pub fn emit(&self, event: Event) {
        self.audit
            .emit(&self.audit.stamp(event, self.clock.now().wall));
    }
}

impl Broken {
    /// `text` is empty if the file could not be read.
    fn new(error: &tfad_config::Error, places: &Places, text: &str) -> Self {
        let advice = match error.is_denied() {
            true => format!(
                "{}\nThen run `tfactl reload`.",
                tfad_config::how_to_let_read(&places.config)
            ),
            false => "Mend the file, then run `tfactl reload`.".into(),
        };
        Self {
            cause: error.to_string(),
            advice,
            virtual_services: virtual_services::guess(&places.state_dir, text),
        }
    }

    pub fn may_be_virtual(&self, service: &str) -> bool {
        let mut names = self.virtual_services.iter();
        names.any(|name| name.eq_ignore_ascii_case(service))
    }
}

impl Running {
    /// Whether the defaults apply, for want of a file.
    pub fn has_no_file(&self) -> bool {
        self.fingerprint.is_none()
    }

    /// The programs, files, groups and users that the configuration names in vain.
    pub fn unmet_needs(&self) -> Vec<String> {
        self.survey.problems(&self.config)
    }

    /// The name that authenticator apps show.
    pub fn issuer<'a>(&'a self, host: &'a str) -> &'a str {
        self.config
            .issuer
            .as_ref()
            .map_or(host, |issuer| issuer.get_ref())
    }

    /// Whether the caller may verify anyone.
    pub fn trusts(&self, caller: &Caller, users: &dyn Users) -> Result<bool, users::Error> {
        if self.is_known_to_trust(caller) {
            return Ok(true);
        }
        for name in &self.config.trusted_callers {
            if users
                .by_name(name)?
                .is_some_and(|user| user.uid == caller.uid)
            {
                lock(&self.trusted_uids).insert(caller.uid);
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Looks the `trusted_callers` up ahead of their first call. One that NSS does not know yet is
    /// looked up again when it calls.
    pub fn meet_trusted_callers(&self, users: &dyn Users) {
        for name in &self.config.trusted_callers {
            if let Ok(Some(user)) = users.by_name(name) {
                lock(&self.trusted_uids).insert(user.uid);
            }
        }
    }

    /// Whether the caller is trusted, as far as is known without waiting for NSS.
    pub fn is_known_to_trust(&self, caller: &Caller) -> bool {
        caller.is_admin() || lock(&self.trusted_uids).contains(&caller.uid)
    }
}

fn fingerprint(text: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(text)
}
