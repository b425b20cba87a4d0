//! What all connections share. The daemon exists even when its configuration does not load.

mod survey;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use jiff::Timestamp;
use tfad_api::paths::OVERRIDE_DIR;
use tfad_config::Config;

use self::survey::Survey;
use crate::actions::Actions;
use crate::audit::Audit;
use crate::clock::{Clock, whole_second};
use crate::host::users::Users;
use crate::host::{Broken, Host, Setup};
use crate::locks::lock;
use crate::registry::Registry;
use crate::verifier::LocalVerifier;

pub struct Paths {
    pub config: PathBuf,
    pub state_dir: PathBuf,
    pub run_dir: Option<PathBuf>,
    pub socket: Option<PathBuf>,
    pub bus: Option<PathBuf>,
}

impl Paths {
    pub fn override_dirs(&self) -> Vec<PathBuf> {
        let parents = std::iter::once(&self.state_dir).chain(&self.run_dir);
        parents.map(|parent| parent.join(OVERRIDE_DIR)).collect()
    }
}

/// What the daemon uses of the system, and what tests replace.
pub struct Services {
    pub clock: Arc<dyn Clock>,
    pub users: Box<dyn Users>,
    pub actions: Arc<dyn Actions>,
    pub audit: Arc<Audit>,
}

pub struct Daemon {
    pub paths: Paths,
    pub clock: Arc<dyn Clock>,
    pub audit: Arc<Audit>,
    pub host: Host,
    pub started: Timestamp,
    pub on_socket: AtomicBool,
    pub on_bus: AtomicBool,
    actions: Arc<dyn Actions>,
    loaded: Mutex<Loaded>,
}

#[derive(Default)]
struct Loaded {
    running: Option<Arc<Running>>,
    /// The SQLite registry, kept across reloads. Its connection is exclusive, so a second one would
    /// find the file locked by a login still under way.
    own_registry: Option<Arc<Registry>>,
    /// Why the last attempt to load the file failed.
    error: Option<Broken>,
}

/// A configuration that has loaded, and its registry.
pub struct Running {
    pub config: Arc<Config>,
    pub registry: Arc<Registry>,
    /// A hash of the file's text, or `None` if there was no file.
    fingerprint: Option<u64>,
    survey: Arc<Survey>,
}

impl Daemon {
    pub fn new(paths: Paths, services: Services) -> Self {
        let Services { clock, users, actions, audit } = services;
        let overrides = paths.override_dirs();
        Self {
            host: Host::new(&paths.state_dir, overrides, users, clock.clone(), audit.clone()),
            started: whole_second(clock.now().wall),
            paths,
            clock,
            actions,
            audit,
            on_socket: AtomicBool::new(false),
            on_bus: AtomicBool::new(false),
            loaded: Mutex::default(),
        }
    }

    pub fn running(&self) -> Result<Arc<Running>, Broken> {
        let loaded = lock(&self.loaded);
        loaded.running.clone().ok_or_else(|| loaded.error.clone().unwrap_or_default())
    }

    /// Why the file is not what is running.
    pub fn config_error(&self) -> Option<Broken> {
        lock(&self.loaded).error.clone()
    }

    /// Whether the file says something else by now than `running` was loaded from.
    pub fn config_differs(&self, running: &Running) -> Result<bool, Broken> {
        Ok(self.config_text()?.as_deref().map(fingerprint) != running.fingerprint)
    }

    fn config_text(&self) -> Result<Option<String>, Broken> {
        let path = &self.paths.config;
        match tfad_config::read_text(path) {
            Ok(text) => Ok(Some(text)),
            Err(error) if error.is_absent() => Ok(None),
            Err(error) => Err(Broken::new(&error, path, "")),
        }
    }

    fn read_config(&self) -> Result<(Config, Option<u64>), Broken> {
        let Some(text) = self.config_text()? else {
            return Ok((Config::default(), None));
        };
        let path = &self.paths.config;
        match tfad_config::parse(&text, path) {
            Ok(config) => Ok((config, Some(fingerprint(&text)))),
            Err(error) => Err(Broken::new(&error, path, &text)),
        }
    }

    /// Reads the configuration. If that fails, whatever was running stays.
    pub fn load(&self) -> Result<Arc<Running>, Broken> {
        let (config, fingerprint) = self.read_config().inspect_err(|broken| {
            lock(&self.loaded).error = Some(broken.clone());
            self.host.set_up(Err(broken.clone()));
        })?;
        let config = Arc::new(config);
        let mut loaded = lock(&self.loaded);
        let new = &config.store;
        let open = || {
            let (clock, audit) = (self.clock.clone(), self.audit.clone());
            Arc::new(Registry::new(new, &self.paths.state_dir, clock, audit))
        };
        let registry = match &loaded.running {
            _ if new.url.is_none() => loaded.own_registry.get_or_insert_with(open).clone(),
            Some(old) if old.config.store == *new => old.registry.clone(),
            _ => open(),
        };
        registry.set_throttle_policy(config.throttle);
        let verifier = LocalVerifier {
            config: config.clone(),
            registry: registry.clone(),
            actions: self.actions.clone(),
        };
        self.host.set_up(Ok(Setup::new(config.clone(), verifier)));
        let running = Arc::new(Running { config, registry, fingerprint, survey: Arc::default() });
        (loaded.running, loaded.error) = (Some(running.clone()), None);
        Ok(running)
    }

    pub fn look_up_trusted_callers(&self) {
        if let Ok(setup) = self.host.setup() {
            setup.look_up_trusted_callers(&*self.host.users);
        }
    }
}

impl Running {
    /// Whether there is no configuration file, so that the defaults apply.
    pub fn has_no_file(&self) -> bool {
        self.fingerprint.is_none()
    }

    /// The programs, files, groups and users that the configuration names and that cannot be used.
    pub fn unmet_needs(&self) -> Vec<String> {
        self.survey.problems(&self.config)
    }
}

fn fingerprint(text: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(text)
}
