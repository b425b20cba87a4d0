//! Joining a verifier, and leaving it.

use std::sync::Mutex;

use tfad_api::admin::{FaultKind, Join, Joined, Leave, Left};
use tfad_api::audit::{Event, EventKind};

use super::hosts::host_name;
use super::{Fault, Reply, Session};
use crate::joined::in_words;
use crate::joined::moving::{self, Move};
use crate::locks::lock;
use crate::net::Failure;
use crate::net::token::Token;

const MOST_ADDRESSES: usize = 8;

/// Held while the host joins or leaves.
static MOVING: Mutex<()> = Mutex::new(());

pub fn join(session: &mut Session<'_>, call: Join) -> Reply<Joined> {
    let (_alone, daemon, before) = (lock(&MOVING), session.daemon, session.running()?);
    if before.config.verifier.listen.is_some() {
        let path = daemon.paths.config.display();
        return Err(Fault::invalid(format!(
            "a verifier cannot join another\nTake `listen` out of {path}, and run `tfactl reload`."
        )));
    }
    validate_addresses(&call.addresses)?;
    let state_dir = &daemon.paths.state_dir;
    let moving = Move {
        state_dir,
        clock: &daemon.clock,
        audit: &daemon.audit,
        addresses: &call.addresses,
        local_accounts: &before.config.store.local_accounts,
    };
    match (&call.token, &before.joined) {
        (Some(text), joined) => {
            let token = Token::find(text.expose()).map_err(|cause| {
                Fault::invalid(format!("{cause}\nCopy it again from `tfactl host invite`."))
            })?;
            let name = host_name(call.name.as_ref().unwrap_or(&daemon.audit.host))?;
            moving.join(token, &name, &before.registry, joined.as_deref())?;
        }
        (None, Some(joined)) => moving.readdress(joined)?,
        (None, None) => {
            let message = "joining needs a token\n\
                Run `tfactl host invite NAME` on the verifier, and give what it prints with --token-file.";
            return Err(Fault::invalid(message));
        }
    }
    let running = daemon.move_house()?;
    let joined = running.joined.as_ref().ok_or_else(not_joined)?;
    let detail = Some(format!("as {}, at {}", joined.terms().name, joined.whereabouts()));
    daemon.host.record(Event { detail, ..session.event(EventKind::Join, None) });
    let erased_count =
        joined.erase_secrets(state_dir, call.discard, session.event(EventKind::Rekey, None))?;
    let (status, mut warnings) = joined.status(&running.config.store.local_accounts);
    warnings.extend(running.unused_settings());
    Ok(Joined { status, erased_count, warnings })
}

pub fn leave(session: &mut Session<'_>, _: Leave) -> Reply<Left> {
    let (_alone, daemon, before) = (lock(&MOVING), session.daemon, session.running()?);
    let state_dir = &daemon.paths.state_dir;
    if before.joined.is_some() && before.config.store.url.is_some() {
        let path = daemon.paths.config.display();
        return Err(Fault::invalid(format!(
            "this host would go back to a database whose key it no longer has\n\
             Take `url` out of [store] in {path}, and run `tfactl reload` first."
        )));
    }
    let told = before.joined.as_ref().map(|joined| joined.leave(state_dir)).transpose()?;
    if !moving::finish_leaving(state_dir).map_err(moving::Error::from)? {
        return Err(not_joined());
    }
    let running = daemon.move_house()?;
    session.record(EventKind::Leave);
    Ok(Left {
        name: before.joined.as_ref().map(|it| it.terms().name).unwrap_or_default(),
        verifier_told: told == Some(true),
        unenrolled: running.config.unenrolled.as_str().into(),
    })
}

fn validate_addresses(addresses: &[String]) -> Reply<()> {
    if !(1..=MOST_ADDRESSES).contains(&addresses.len()) {
        return Err(Fault::invalid(format!("give 1 to {MOST_ADDRESSES} addresses")));
    }
    let is_address = |text: &str| {
        let by_name = text.rsplit_once(':').filter(|(name, _)| host_name(name).is_ok());
        by_name.is_some_and(|(_, port)| port.parse::<std::num::NonZeroU16>().is_ok())
            || text.parse::<std::net::SocketAddr>().is_ok()
    };
    match addresses.iter().find(|text| !is_address(text)) {
        None => Ok(()),
        Some(text) => Err(Fault::invalid(format!(
            "{text:?} is not an address with a port\n\
             Write it like tfa1.example.org:7443, 192.0.2.1:7443 or [2001:db8::1]:7443."
        ))),
    }
}

fn not_joined() -> Fault {
    Fault::not_found("this host has not joined a verifier\nThere is nothing to do.")
}

impl From<moving::Error> for Fault {
    fn from(error: moving::Error) -> Self {
        match error {
            moving::Error::Verifier(failure @ Failure::Rejected(_)) => {
                Self::denied(in_words(&failure))
            }
            moving::Error::Verifier(failure) => {
                Self::new(FaultKind::Unavailable, in_words(&failure))
            }
            other => Self::new(FaultKind::Unavailable, other),
        }
    }
}
