//! How much of the daemon one user may take up.

use std::collections::HashMap;
use std::mem::discriminant;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::locks::lock;

/// Connections of one user without privileges, and of all of them together. The same again
/// for the logins that such users run through su and sudo.
const MOST_PER_USER: u32 = 64;
const MOST_UNPRIVILEGED: u32 = 1024;
/// Connections of root, or of one trusted caller.
const MOST_PER_PRIVILEGED_USER: u32 = 2048;
/// Entries in the audit log that one user without privileges can cause in a minute.
const EVENTS_PER_MINUTE: u32 = 60;

/// Whom a connection counts against.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Holder {
    Privileged(u32),
    User(u32),
    /// Whoever ran su, sudo or the like. Those call as root, and could fill root's share.
    Invoker(String),
}

#[derive(Default)]
pub struct Quotas {
    connections: Mutex<HashMap<Holder, u32>>,
    events: Mutex<HashMap<u32, (Instant, u32)>>,
}

/// A connection's place in the count, until it is dropped.
pub struct Slot<'a> {
    quotas: &'a Quotas,
    holder: Holder,
}

impl Quotas {
    pub fn slot(&self, holder: Holder) -> Option<Slot<'_>> {
        let mut connections = lock(&self.connections);
        let held = connections.get(&holder).copied().unwrap_or(0);
        let has_room = if let Holder::Privileged(_) = holder {
            held < MOST_PER_PRIVILEGED_USER
        } else {
            let alike = connections
                .iter()
                .filter(|(other, _)| discriminant(*other) == discriminant(&holder));
            held < MOST_PER_USER && alike.map(|(_, held)| held).sum::<u32>() < MOST_UNPRIVILEGED
        };
        has_room.then(|| {
            connections.insert(holder.clone(), held + 1);
            Slot { quotas: self, holder }
        })
    }

    pub fn connections(&self) -> u32 {
        let connections = lock(&self.connections);
        let counted_once =
            connections.iter().filter(|(holder, _)| !matches!(holder, Holder::Invoker(_)));
        counted_once.map(|(_, held)| held).sum()
    }

    /// Whether `uid` may cause another audit event now. The limit keeps a local user from flushing
    /// the bounded log, and from keeping the disk busy.
    pub fn allows_event(&self, uid: u32) -> bool {
        let mut events = lock(&self.events);
        events.retain(|_, (since, _)| since.elapsed() < Duration::from_secs(60));
        let (_, count) = events.entry(uid).or_insert((Instant::now(), 0));
        *count = count.saturating_add(1);
        *count <= EVENTS_PER_MINUTE
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        let mut connections = lock(&self.quotas.connections);
        match connections.get_mut(&self.holder) {
            Some(held) if *held > 1 => *held -= 1,
            _ => drop(connections.remove(&self.holder)),
        }
    }
}
