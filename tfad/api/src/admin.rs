//! The interface that `tfactl` uses.
//!
//! Every method takes one `a{sv}` and returns one, so that fields can be added without a new
//! signature. The same types, as JSON, are what `tfactl --json` prints.

mod accounts;
mod backup;
mod daemon;
pub mod dictionary;
mod fault;
mod hosts;
mod import;
mod log;
mod otp;
pub mod shell;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::accounts::*;
pub use self::backup::*;
pub use self::daemon::*;
pub use self::fault::*;
pub use self::hosts::*;
pub use self::import::*;
pub use self::log::*;
pub use self::otp::*;
use crate::client::{Client, Error};
use crate::secret::Secret;
use crate::wire::invalid;

pub const INTERFACE: &str = "org.tfad.Daemon1.Registry";

/// The arguments of a D-Bus method, which also name it and its reply.
pub trait Method: Serialize + DeserializeOwned {
    const NAME: &'static str;
    type Reply: Serialize + DeserializeOwned;
}

macro_rules! methods {
    ($($method:ident -> $reply:ty;)*) => {$(
        impl $crate::admin::Method for $method {
            const NAME: &'static str = stringify!($method);
            type Reply = $reply;
        }
    )*};
}
pub(crate) use methods;

/// The reply of a method that has nothing to say.
#[derive(Debug, Serialize, serde::Deserialize)]
pub struct Done {}

impl Client {
    pub fn admin<M: Method>(&mut self, method: &M) -> Result<M::Reply, Error> {
        self.call_method(INTERFACE, method)
    }

    pub(crate) fn call_method<M: Method>(
        &mut self,
        interface: &str,
        method: &M,
    ) -> Result<M::Reply, Error> {
        let reply = self.call(interface, M::NAME, &dictionary::encode(method)?)?;
        let body = reply.body();
        Ok(dictionary::decode(body.deserialize().map_err(invalid)?)?)
    }
}
