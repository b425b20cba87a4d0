//! What a verb works with: the output, and a connection that is made when it is first needed.

use std::path::PathBuf;
use std::time::Duration;

use nix::unistd::{User, geteuid};
use tfad_api::admin::{AccountInfo, CredentialKind, FaultKind, List, Method, Prove, Show, Who};
use tfad_api::audit::Verdict;
use tfad_api::client::{Client, Endpoints};
use tfad_api::login::Claims;
use tfad_api::secret::Secret;

use crate::arguments::Global;
use crate::error::{Error, Kind, Result};
use crate::ui::agent::Agent;
use crate::ui::login;
use crate::ui::output::{Output, escape_lines};
use crate::ui::terminal::{self, Echo};

/// How long to wait for the first reply: long enough for the bus to start the daemon, and short
/// enough to report a frozen one.
const FIRST_REPLY: Duration = Duration::from_secs(30);
/// How long to wait for later replies. Someone may be typing a password for polkit, or the daemon
/// may be sealing every account again.
const LATER_REPLIES: Duration = Duration::from_secs(15 * 60);
/// How many tries the user gets to type a right code.
pub const CODE_TRIES: u32 = 3;

pub struct Context {
    pub out: Output,
    pub endpoints: Endpoints,
    /// The security key that the verb was told to use.
    pub key_device: Option<PathBuf>,
    client: Option<Client>,
}

impl Context {
    pub fn new(global: Global) -> Self {
        Self {
            out: Output::new(global.json),
            endpoints: Endpoints::new(global.socket, global.bus),
            key_device: None,
            client: None,
        }
    }

    /// The one connection of this run. Enrolments and proofs last as long as it does.
    pub fn client(&mut self) -> Result<&mut Client> {
        let client = match self.client.take() {
            Some(client) => client,
            None => connect(&self.endpoints)?,
        };
        Ok(self.client.insert(client))
    }

    /// Closes the connection, so that the next call makes a new one.
    pub fn disconnect(&mut self) {
        self.client = None;
    }

    /// Calls the admin API. If self-service wants a code first, or polkit a password, the user is
    /// asked for it.
    pub fn call<M: Method>(&mut self, method: &M) -> Result<M::Reply> {
        match self.client()?.admin(method) {
            Err(error) if error.is(FaultKind::CodeNeeded) => {
                self.prove()?;
                Ok(self.client()?.admin(method)?)
            }
            Err(error) if error.is(FaultKind::AgentNeeded) => match Agent::start() {
                Some(_agent) => Ok(self.client()?.admin(method)?),
                None => Err(error.into()),
            },
            reply => Ok(reply?),
        }
    }

    /// Passes the caller's own second factor, for self-service.
    fn prove(&mut self) -> Result<()> {
        const PROMPT: &str = "Current code: ";
        if !self.caller_has_a_key() {
            self.out.warn("first give a code from a device that you have, or a recovery code");
            return self.with_code(PROMPT, Echo::Off, |code| Prove { code }).map(drop);
        }
        self.out
            .warn("first use a security key or another device that you have, or a recovery code");
        let claims =
            Claims { is_proof: true, takes_keys: true, prompt: PROMPT.into(), ..Claims::default() };
        let (out, device) = (self.out, self.key_device.clone());
        match login::converse(self.client()?, &claims, device.as_deref(), out)? {
            Verdict::Pass => Ok(()),
            Verdict::Unavailable => {
                Err(Error::new(Kind::Unavailable, "tfad cannot check that now"))
            }
            _ => Err(Error::new(Kind::WrongCode, "that did not prove the second factor")),
        }
    }

    fn caller_has_a_key(&mut self) -> bool {
        let Ok(Some(user)) = User::from_uid(geteuid()) else { return false };
        let show = Show { who: Who { user: user.name, is_virtual: false } };
        let account = self.client().ok().and_then(|client| client.admin(&show).ok());
        account.is_some_and(|it| it.devices.iter().any(|device| device.kind == CredentialKind::Key))
    }

    /// Hands `take` every account of the registry, a page at a time.
    pub fn each_page(
        &mut self,
        mut take: impl FnMut(Vec<AccountInfo>) -> Result<()>,
    ) -> Result<()> {
        let mut query = List::default();
        loop {
            let page = self.call(&query)?;
            take(page.accounts)?;
            query.after = page.next;
            if query.after.is_none() {
                return Ok(());
            }
        }
    }

    /// Asks for a code and calls the method made from it, again if the code was wrong.
    pub fn with_code<M: Method>(
        &mut self,
        prompt: &str,
        echo: Echo,
        method: impl Fn(Secret) -> M,
    ) -> Result<M::Reply> {
        let mut tries = 0;
        loop {
            let Some(code) = terminal::ask(prompt, echo)? else {
                let kind = if tries > 0 { Kind::WrongCode } else { Kind::Failure };
                return Err(Error::new(kind, "the input ended without a right code"));
            };
            tries += 1;
            match self.client()?.admin(&method(code)) {
                Err(error) if error.is(FaultKind::WrongCode) && tries < CODE_TRIES => {
                    self.out.warn(escape_lines(&error.to_string()));
                }
                reply => return Ok(reply?),
            }
        }
    }
}

fn connect(endpoints: &Endpoints) -> Result<Client> {
    let mut client = Client::connect(endpoints, FIRST_REPLY)?;
    // Any reply will do: it shows that the daemon is alive, so that the long wait is worth it.
    match client.call("org.freedesktop.DBus.Peer", "Ping", &()) {
        Ok(_) | Err(tfad_api::client::Error::Reply { .. }) => {}
        Err(error) => return Err(error.into()),
    }
    client.timeout = LATER_REPLIES;
    Ok(client)
}
