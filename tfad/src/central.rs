//! The central verifier: what it does for the hosts that have joined it.
//!
//! A host is not trusted. Its name, its labels and its right to register come from the registry, by
//! the key of its handshake, and are read again for every request and after every answer. All
//! else that it says is a claim, which may decide only logins to that host.

mod changes;
mod login;
mod peer;
mod reports;
mod self_service;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tfad_api::audit::{Event, EventKind};

use self::peer::HostPeer;
use crate::account::KeyBytes;
use crate::account::fleet::{Contact, is_host_name};
use crate::daemon::Daemon;
use crate::locks::lock;
use crate::net::protocol::{FromVerifier, Hello, VERSIONS};
use crate::net::{Peer, Service, tls};
use crate::registry::hosts::JoinError;
use crate::registry::{self, Registry};

/// How long a login may go by what was read of the fleet as a whole.
const FLEET_LASTS: Duration = Duration::from_secs(1);
/// The least time between two log lines about strangers.
const STRANGERS_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Central {
    daemon: Arc<Daemon>,
    fleet: Arc<Mutex<Option<Arc<Fleet>>>>,
    last_stranger: Arc<Mutex<Option<Instant>>>,
}

/// What all hosts are told.
struct Fleet {
    read: Instant,
    /// The id of the newest private key, and its fingerprint.
    newest_key: (String, String),
    registry: String,
    registrars: Vec<String>,
}

impl Central {
    pub fn new(daemon: Arc<Daemon>) -> Self {
        Self { daemon, fleet: Arc::default(), last_stranger: Arc::default() }
    }

    fn fleet(&self, registry: &Registry, anew: bool) -> Result<Arc<Fleet>, registry::Error> {
        let before = lock(&self.fleet).clone();
        if let Some(fleet) = before.as_ref().filter(|it| !anew && it.read.elapsed() < FLEET_LASTS) {
            return Ok(fleet.clone());
        }
        let (read, record) = (Instant::now(), registry.verifier_record()?);
        let damaged = || registry::Error::Damaged("verifier".into());
        let key = record.keys.last().ok_or_else(damaged)?;
        let newest_key = match before.filter(|it| it.newest_key.0 == key.id()) {
            Some(before) => before.newest_key.clone(),
            None => (key.id(), tls::fingerprint(key).map_err(|_| damaged())?),
        };
        let registrars = record.registrars.into_iter().collect();
        let fleet = Fleet { read, newest_key, registry: registry.key_id()?, registrars };
        Ok(lock(&self.fleet).insert(Arc::new(fleet)).clone())
    }

    fn greet(&self, hello: Hello, key: String, from: SocketAddr) -> Result<HostPeer, Turned> {
        let Some(&protocol) = VERSIONS.iter().filter(|it| hello.protocols.contains(it)).max()
        else {
            return Err(Turned::Elsewhere(format!(
                "it runs tfa {}, which speaks the protocols {VERSIONS:?} and none of the host's; \
                 upgrade the older of the two",
                env!("CARGO_PKG_VERSION")
            )));
        };
        let Hello { mut name, version, verifier_key, token, .. } = hello;
        let is_word = |text: &str| text.len() <= 64 && text.bytes().all(|it| it.is_ascii_graphic());
        if !(is_host_name(&name) && is_word(&version) && is_word(&verifier_key)) {
            return Err(Turned::Away("the host's name or version is not valid".into()));
        }
        if let Some(secret) = token {
            let contact =
                Contact { time: Default::default(), version: version.clone(), verifier_key };
            let event = Event {
                kind: EventKind::Join,
                rhost: Some(from.ip().to_canonical().to_string()),
                verifier: Some(self.daemon.audit.host.clone()),
                ..Event::default()
            };
            let running = self.daemon.running().map_err(Turned::out_of_order)?;
            name =
                running.registry.join(&secret, &name, &key, contact, event).map_err(|error| {
                    match error {
                        JoinError::Registry(error) => Turned::out_of_order(error),
                        refusal => Turned::Away(refusal.to_string()),
                    }
                })?;
        }
        HostPeer::admit(self.clone(), name, key, version, protocol)
    }
}

impl Service for Central {
    fn keys(&self) -> Option<Vec<KeyBytes>> {
        Some(self.daemon.running().ok()?.registry.verifier_record().ok()?.keys)
    }

    fn admit(
        &self,
        hello: Hello,
        key: String,
        from: SocketAddr,
    ) -> Result<Box<dyn Peer>, Box<FromVerifier>> {
        let name = hello.name.clone();
        match self.greet(hello, key, from) {
            Ok(peer) => Ok(Box::new(peer)),
            Err(turned) => {
                // To syslog alone, so that strangers cannot flush the audit log.
                if is_time_again(&self.last_stranger, STRANGERS_EVERY) {
                    let (Turned::Away(cause) | Turned::Elsewhere(cause) | Turned::Broken(cause)) =
                        &turned;
                    let line = format!("{from}, which calls itself {name:?}, is refused: {cause}");
                    self.daemon.audit.problem(&line);
                }
                Err(Box::new(turned.into()))
            }
        }
    }
}

/// Why a host is not served.
enum Turned {
    /// It is not one of the fleet.
    Away(String),
    /// Another verifier may serve it.
    Elsewhere(String),
    /// This verifier's registry has failed. The cause is not for the host.
    Broken(String),
}

impl Turned {
    fn out_of_order(cause: impl ToString) -> Self {
        Self::Broken(cause.to_string())
    }
}

impl From<Turned> for FromVerifier {
    fn from(turned: Turned) -> Self {
        match turned {
            Turned::Away(cause) => Self::Rejected(cause),
            Turned::Elsewhere(cause) => Self::OutOfOrder(cause),
            Turned::Broken(_) => Self::OutOfOrder("it cannot use its registry".into()),
        }
    }
}

/// Whether `every` has passed since this last returned true.
fn is_time_again(last: &Mutex<Option<Instant>>, every: Duration) -> bool {
    let mut last = lock(last);
    let is_time = last.is_none_or(|last| last.elapsed() >= every);
    if is_time {
        *last = Some(Instant::now());
    }
    is_time
}
