//! Strangers: names at a virtual service that have never passed a check, and have only a throttle.
//!
//! Nobody can list a virtual service's users, so a made-up name must be throttled like a real one.
//! Each name has a record of its own, so that no name's failures count against another, and that
//! record is an ordinary account, so that daemons of format 1 share it. Strangers are left out of
//! listings and backups, and a sweep keeps their number bounded.
//!
//! The sweep drops the throttles that would run out soonest. To be rid of the throttle of a real
//! user, an attacker must first give each of [`MOST_STRANGERS`] other names more failures. A name
//! that has passed once is no stranger, and its throttle is never dropped.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex};

use tfad_api::audit::{Event, Verdict};
use tfad_config::Throttle as Policy;

use super::key::Key;
use super::names::VIRTUAL;
use super::{Error, PAGE, Registry, to_json, unseal};
use crate::account::Account;
use crate::clock::Moment;
use crate::locks::lock;
use crate::store::{self, Store};

const MOST_STRANGERS: usize = 10_000;
/// New names between two sweeps by one daemon.
const SWEEP_EVERY: u32 = 1000;
/// Records that one transaction removes: few enough for the room that a full disk has left.
const REMOVED_AT_ONCE: usize = 100;
/// Marks a name that has passed a check. It is kept among the account's retired ids, where daemons
/// of format 1 accept it.
const HAS_PASSED: &str = "stranger";

#[derive(Default)]
pub struct Sweeper {
    policy: Mutex<Policy>,
    /// New names until the next sweep. It starts at 0, so that frequent restarts cannot put the
    /// sweep off.
    names_until_due: AtomicU32,
    is_sweeping: AtomicBool,
}

pub fn is_stranger(record: &str, account: &Account) -> bool {
    if !record.starts_with(VIRTUAL) || account.is_enrolled() || !account.attributes.is_empty() {
        return false;
    }
    let only_a_throttle = Account { throttle: account.throttle.clone(), ..Account::default() };
    to_json(account) == to_json(&only_a_throttle)
}

/// Makes a stranger an account if `events` say that it has passed.
pub fn note_a_pass(record: &str, account: &mut Account, events: &[Event]) {
    let is_its_pass = |event: &Event| {
        event.verdict == Some(Verdict::Pass)
            && event.is_virtual
            && event.user.as_deref() == record.strip_prefix(VIRTUAL)
    };
    if events.iter().any(is_its_pass) && is_stranger(record, account) {
        account.retire(HAS_PASSED.into());
    }
}

impl Registry {
    /// Sets the policy by which the sweep tells how far failures have faded.
    pub fn set_throttle_policy(&self, policy: Policy) {
        *lock(&self.sweeper.policy) = policy;
    }

    /// Counts a new virtual record, and starts a sweep if one is due. No login waits for it.
    pub(super) fn count_new_name(&self, key: Arc<Key>, now: Moment) {
        let sweeper = self.sweeper.clone();
        let order = Ordering::SeqCst;
        let count_down = |left: u32| left.checked_sub(1);
        let is_due = sweeper.names_until_due.fetch_update(order, order, count_down).is_err();
        if !is_due || sweeper.is_sweeping.swap(true, order) {
            return;
        }
        sweeper.names_until_due.store(SWEEP_EVERY, order);
        let (store, audit) = (self.store.clone(), self.audit.clone());
        let spawned = std::thread::Builder::new().spawn(move || {
            let policy = *lock(&sweeper.policy);
            match sweep(&*store, &key, &now, &policy) {
                Ok(0) => {}
                Ok(count) => audit.note(&format!(
                    "the throttles of {count} names that never passed were dropped"
                )),
                Err(error) => audit.problem(&format!(
                    "cannot drop the throttles of names that never passed: {error}"
                )),
            }
            sweeper.is_sweeping.store(false, order);
        });
        if spawned.is_err() {
            self.sweeper.is_sweeping.store(false, order);
        }
    }
}

/// Drops the strangers beyond the limit, and returns how many it dropped.
fn sweep(store: &dyn Store, key: &Key, now: &Moment, policy: &Policy) -> Result<usize, Error> {
    let mut count = 0;
    // In the order in which their throttles run out.
    let mut kept = BTreeMap::new();
    let mut next = Some(VIRTUAL.to_owned());
    while let Some(after) = next.filter(|name| name.starts_with(VIRTUAL)) {
        let records = store.page(&key.id, &after, PAGE)?;
        next = store::next_page(&records, PAGE);
        let mut dropped = Vec::new();
        for record in records.into_iter().filter(|record| record.devices == 0) {
            let account = unseal(key, &record.name, Some(&record.sealed)).ok();
            let Some(mut account) = account.filter(|it| is_stranger(&record.name, it)) else {
                continue;
            };
            account.throttle.advance(now, policy);
            match account.throttle.lasts_millis(policy) {
                0 => dropped.push(record),
                lasts => drop(kept.insert((lasts, record.name.clone()), record)),
            }
            if kept.len() > MOST_STRANGERS {
                dropped.extend(kept.pop_first().map(|(_, record)| record));
            }
        }
        for records in dropped.chunks(REMOVED_AT_ONCE) {
            store.remove(&key.id, records)?;
        }
        count += dropped.len();
    }
    Ok(count)
}
