//! The file that holds a host's key, its verifier's addresses, and what the verifier last said.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

use crate::account::KeyBytes;
use crate::audit::Audit;
use crate::files;
use crate::locks::lock;
use crate::net::Client;
use crate::net::protocol::{Sender, Terms};

#[derive(Clone, Serialize, Deserialize)]
pub struct Membership {
    /// The host's private key.
    pub key: KeyBytes,
    pub addresses: Vec<String>,
    /// The host's `local_accounts` when it joined.
    pub local_accounts: Vec<String>,
    pub terms: Terms,
}

pub struct Stored {
    membership: Mutex<Membership>,
    /// `None` once the host has left or has joined anew. A login from before must not write then.
    path: Mutex<Option<PathBuf>>,
}

pub fn path(directory: &Path) -> PathBuf {
    directory.join("membership")
}

impl Stored {
    pub fn read(directory: &Path) -> io::Result<Arc<Self>> {
        let path = path(directory);
        let membership = Mutex::new(files::read_json(&path)?);
        Ok(Arc::new(Self { membership, path: Mutex::new(Some(path)) }))
    }

    pub fn get(&self) -> Membership {
        lock(&self.membership).clone()
    }

    pub fn terms(&self) -> Terms {
        lock(&self.membership).terms.clone()
    }

    pub fn was_local(&self, name: &str) -> bool {
        lock(&self.membership).local_accounts.iter().any(|it| it == name)
    }

    /// A client that keeps this file up to date.
    pub fn client(self: &Arc<Self>, audit: Arc<Audit>) -> io::Result<Arc<Client>> {
        let (Membership { key, addresses, terms, .. }, stored) = (self.get(), self.clone());
        let hello = Client::hello(&terms.name, &terms.verifier_key);
        Client::new(&addresses, &key, hello, move |terms| {
            let problem =
                |cause: &_| audit.problem(&format!("cannot store the verifier's terms: {cause}"));
            stored.learn(terms).inspect_err(problem).is_ok()
        })
    }

    pub fn stop_writing(&self) {
        *lock(&self.path) = None;
    }

    fn learn(&self, terms: &Terms) -> io::Result<()> {
        let terms = Terms { sender: Sender::default(), ..terms.clone() };
        let path = lock(&self.path);
        let Some(path) = path.as_ref().filter(|_| terms != self.terms()) else {
            return Ok(());
        };
        let membership = Membership { terms, ..self.get() };
        files::write_json(path, &membership)?;
        *lock(&self.membership) = membership;
        Ok(())
    }
}
