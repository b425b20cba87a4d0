//! What `tfa-web` asks for. Its caller has no rights: whatever a call may do, it may because it has
//! the secret of a link. Every challenge is made here, and every answer is checked here.

pub mod approval;
pub mod invitation;

use data_encoding::BASE64URL_NOPAD;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tfad_api::web::{GetSettings, Settings, Visit};
use tfad_config::{Config, Web};

use crate::account::passkey::{self, RelyingParty};
use crate::registry::Registry;
use crate::{random, registry};

/// What one call works with.
pub struct Pages<'a> {
    pub config: &'a Config,
    pub web: &'a Web,
    pub registry: &'a Registry,
    /// The name of this host.
    pub host: &'a str,
    /// Names the calling program's user, for the log. It asks NSS, so call it outside a transaction.
    pub caller: &'a dyn Fn() -> String,
}

#[derive(Debug)]
pub enum Error {
    /// The link is unknown, used or expired. The caller is not told which.
    Gone,
    /// The visitor can try again. These are words for them.
    Mistake(String),
    /// The cause is for the daemon's log alone.
    Failed(String),
}

pub type Result<T> = std::result::Result<T, Error>;

pub fn settings(pages: &Pages<'_>, _: GetSettings) -> Result<Settings> {
    Ok(pages.web.to_settings())
}

impl Pages<'_> {
    fn issuer(&self) -> &str {
        self.config.issuer_or(self.host)
    }

    fn relying_party(&self) -> Result<RelyingParty> {
        Ok(RelyingParty::new(&self.web.url, self.issuer())?)
    }

    /// Who has acted, for the log. The address is only the caller's word, so the caller is named too.
    fn actor(&self, visit: &Visit) -> String {
        format!("{} for {}", (self.caller)(), visit.address)
    }

    /// Seals the state of a form. It opens only for the same `purpose`, which must name whatever
    /// the form uses up, so that no answer counts twice.
    fn seal(&self, purpose: &str, state: &impl Serialize) -> Result<String> {
        Ok(BASE64URL_NOPAD.encode(&self.registry.seal_state(&(purpose, state))?))
    }

    fn unseal<T: DeserializeOwned>(&self, purpose: &str, state: &str) -> Result<T> {
        let sealed = BASE64URL_NOPAD.decode(state.as_bytes()).unwrap_or_default();
        match self.registry.open_state::<(String, T)>(&sealed)? {
            Some((sealed_for, state)) if sealed_for == purpose => Ok(state),
            _ => Err(out_of_date()),
        }
    }
}

fn out_of_date() -> Error {
    Error::Mistake("That page was out of date. Try again.".into())
}

macro_rules! failed {
    ($($error:ty),*) => {$(
        impl From<$error> for Error {
            fn from(error: $error) -> Self {
                Self::Failed(error.to_string())
            }
        }
    )*};
}
failed!(registry::Error, random::Error, passkey::Error);
