//! What the module, the daemon and `tfactl` share: D-Bus names, message types, and the
//! blocking connection that carries them.
#![forbid(unsafe_code)]

#[cfg(feature = "admin")]
pub mod admin;
pub mod arguments;
#[cfg(feature = "admin")]
pub mod audit;
pub mod client;
#[cfg(feature = "key")]
pub mod key;
pub mod key_helper;
pub mod limits;
pub mod login;
pub mod override_file;
pub mod paths;
#[cfg(feature = "admin")]
pub mod secret;
#[cfg(feature = "admin")]
pub mod syslog;
#[cfg(feature = "admin")]
pub mod web;
pub mod wire;

/// The daemon's name on the system bus.
pub const BUS_NAME: &str = "org.tfad.Daemon1";
/// The one object that the daemon serves.
pub const OBJECT_PATH: &str = "/org/tfad/Daemon1";
/// The system user that the packaged daemon runs as.
pub const DAEMON_USER: &str = "tfad";
