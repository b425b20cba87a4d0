//! What all connections share. The daemon exists even when its configuration does not load.

pub mod attendance;
mod survey;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};

use jiff::Timestamp;
use tfad_api::paths::OVERRIDE_DIR;
use tfad_config::Config;

use self::attendance::Attendance;
use self::survey::Survey;
use crate::actions::Actions;
use crate::audit::Audit;
use crate::clock::{Clock, whole_second};
use crate::host::users::Users;
use crate::host::{Broken, Host, Setup};
use crate::joined::{Joined, JoinedVerifier};
use crate::locks::lock;
use crate::net::{Listener, Service};
use crate::registry::{Registry, Role};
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
    pub actions: Arc<dyn Actions>,
    pub attendance: Attendance,
    /// What serves joined hosts, if the configuration asks for that.
    pub central: OnceLock<Arc<dyn Service>>,
    listener: Mutex<Option<Listener>>,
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
    /// Only on a host that has joined a verifier. `registry` is then that of its local accounts.
    pub joined: Option<Arc<Joined>>,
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
            attendance: Attendance::default(),
            central: OnceLock::new(),
            listener: Mutex::default(),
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
            let noted = Joined::noted_virtual_services(&self.paths.state_dir);
            self.host.set_up(Err(broken.clone().with_virtual_services(noted)));
        })?;
        let mut loaded = lock(&self.loaded);
        loaded.error = None;
        let running = self.run(&mut loaded, Arc::new(config), fingerprint, false);
        drop(loaded);
        self.listen();
        Ok(running)
    }

    /// Goes on with the running configuration, after the host has joined or left a verifier.
    pub fn move_house(&self) -> Result<Arc<Running>, Broken> {
        let mut loaded = lock(&self.loaded);
        let before = loaded.running.clone().ok_or_else(Broken::default)?;
        loaded.own_registry.take().inspect(|registry| registry.close());
        Ok(self.run(&mut loaded, before.config.clone(), before.fingerprint, true))
    }

    /// Pairs a configuration with its registry and its verifier, and puts them to use.
    fn run(
        &self,
        loaded: &mut Loaded,
        config: Arc<Config>,
        fingerprint: Option<u64>,
        has_moved: bool,
    ) -> Arc<Running> {
        let (state_dir, new) = (&self.paths.state_dir, &config.store);
        let before = loaded.running.as_ref().and_then(|running| running.joined.as_ref());
        let joined = Joined::is_recorded(state_dir).then(|| match before {
            Some(joined) if joined.is_whole() && !has_moved => joined.clone(),
            _ => {
                Arc::new(Joined::open(state_dir, before.map(|it| &**it), &self.clock, &self.audit))
            }
        });
        let open =
            || Arc::new(Registry::new(new, state_dir, self.clock.clone(), self.audit.clone()));
        let registry = match (&joined, &loaded.running) {
            (Some(joined), _) => joined.registry.clone(),
            _ if new.url.is_none() => loaded.own_registry.get_or_insert_with(open).clone(),
            (_, Some(old)) if old.config.store == *new && before.is_none() => old.registry.clone(),
            _ => open(),
        };
        registry.set_throttle_policy(config.throttle);
        let local_accounts = new.local_accounts.clone();
        registry.set_role(match (&joined, config.verifier.listen) {
            (Some(_), _) => Role::Joined { local_accounts },
            (None, Some(_)) => Role::Verifier { local_accounts },
            (None, None) => Role::None,
        });
        let local = LocalVerifier {
            config: config.clone(),
            registry: registry.clone(),
            actions: self.actions.clone(),
        };
        self.host.set_up(Ok(match joined.clone() {
            Some(joined) => Setup::new(config.clone(), JoinedVerifier { joined, local }),
            None => Setup::new(config.clone(), local),
        }));
        let running = Running { config, registry, joined, fingerprint, survey: Arc::default() };
        loaded.running.insert(Arc::new(running)).clone()
    }

    /// Opens, moves or closes the verifier's port, as the running configuration says.
    fn listen(&self) {
        let mut listener = lock(&self.listener);
        let wanted = self.running().ok().and_then(|running| running.listen());
        listener.take_if(|it| Some(it.wanted) != wanted);
        if let (None, Some(address), Some(central)) = (&*listener, wanted, self.central.get()) {
            let started = Listener::start(address, central.clone());
            match started.as_ref().map_err(ToString::to_string).and_then(Listener::address) {
                Ok(address) => self.audit.note(&format!("listening for hosts on {address}")),
                Err(cause) => self.audit.problem(&format!("cannot listen on {address}: {cause}")),
            }
            *listener = started.ok();
        }
    }

    /// The address that hosts connect to, or why the port cannot be opened.
    pub fn listening(&self) -> Option<Result<SocketAddr, String>> {
        lock(&self.listener).as_ref().map(Listener::address)
    }

    pub fn look_up_trusted_callers(&self) {
        if let Ok(setup) = self.host.setup() {
            setup.look_up_trusted_callers(&*self.host.users);
        }
    }
}

impl Running {
    /// Where to listen as a verifier. A host that has joined one never does.
    pub fn listen(&self) -> Option<SocketAddr> {
        self.config.verifier.listen.filter(|_| self.joined.is_none())
    }

    /// The settings that a joined host ignores, each with what to do about it.
    pub fn unused_settings(&self) -> Vec<String> {
        let settings = [
            self.config.store.url.as_ref().map(|_| {
                "`url` in [store] is not used, and lets this host's root into the database\n\
                 Take it out with `password_file` and `ca_file`, and delete the password's file."
            }),
            self.config.verifier.listen.map(|_| {
                "`listen` in [verifier] is not used, since this host has joined a verifier\nTake it out."
            }),
        ];
        settings.into_iter().flatten().filter(|_| self.joined.is_some()).map(String::from).collect()
    }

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
