//! The daemon of tfa. A call comes in through [`bus`]. A login is served by [`host`] and then by the
//! [`verifier`], and anything else by [`admin`]. Both change an [`account`] in the [`registry`],
//! which seals it for the [`store`].
#![forbid(unsafe_code)]

pub mod account;
pub mod actions;
pub mod admin;
pub mod audit;
pub mod backup;
pub mod bus;
pub mod clock;
pub mod daemon;
mod files;
pub mod host;
mod locks;
pub mod random;
pub mod registry;
mod remount;
pub mod start;
pub mod store;
#[cfg(test)]
mod testing;
pub mod verifier;
