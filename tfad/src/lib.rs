//! The daemon of tfa. A call comes in through [`bus`]. A login is served by [`host`] and then by the
//! [`verifier`], the web page by [`pages`], and anything else by [`admin`]. They change an
//! [`account`] in the [`registry`], which seals it for the [`store`]. On a host that has [`joined`]
//! a fleet, the verifier is a [`central`] one, across the [`net`].
#![forbid(unsafe_code)]

pub mod account;
pub mod actions;
pub mod admin;
pub mod approval;
pub mod audit;
pub mod backup;
pub mod bus;
pub mod central;
pub mod clock;
pub mod daemon;
mod files;
pub mod host;
pub mod joined;
mod locks;
pub mod net;
pub mod pages;
pub mod random;
pub mod registry;
mod remount;
pub mod start;
pub mod store;
#[cfg(test)]
mod testing;
pub mod verifier;
