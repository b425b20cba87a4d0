//! A verifier's hosts: inviting, admitting and removing them, and the keys that they know it by.

use std::time::Duration;

use jiff::Timestamp;
use subtle::ConstantTimeEq;
use tfad_api::audit::Event;

use super::names::VERIFIER;
use super::{Error, PAGE, Registry, unseal};
use crate::account::fleet::{Contact, HostInvitation, HostRecord, VerifierRecord};
use crate::account::{Account, KeyBytes};
use crate::clock::whole_second;
use crate::store::{self, Record};

const HOST: &str = "host:";
pub(super) const INVITATION: &str = "join:";
/// Hex digits of an invitation's hash that make its id.
const ID_LENGTH: usize = 12;
/// How long an invitation is kept after it has expired, to tell a late host why it is refused.
const KEPT_AFTER_EXPIRY: Duration = Duration::from_secs(30 * 24 * 60 * 60);
const SWEPT_AT_ONCE: u32 = 20;

#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    #[error("the token is unknown, or was withdrawn")]
    Unknown,
    #[error("the token was already used")]
    Used,
    #[error("the token expired at {0}")]
    Expired(Timestamp),
    #[error("another host has the name {0}, and this token displaces none; choose one with --name")]
    NameTaken(String),
    #[error("this host's key was removed; run `tfactl join` again")]
    Removed,
    #[error(transparent)]
    Registry(#[from] Error),
}

/// A page of hosts by their names, and the name that the next page starts after.
pub type HostPage = (Vec<(String, HostRecord)>, Option<String>);

impl HostInvitation {
    pub fn hash_of(secret: &KeyBytes) -> String {
        secret.hash("tfa host invitation")
    }

    pub fn id(&self) -> &str {
        id_of(&self.hash)
    }
}

fn id_of(hash: &str) -> &str {
    hash.get(..ID_LENGTH).unwrap_or(hash)
}

impl Registry {
    /// The registry's time, which in a fleet is the database's.
    pub fn now(&self) -> Result<Timestamp, Error> {
        Ok(self.time_of(&self.look()?).wall)
    }

    pub fn verifier_record(&self) -> Result<VerifierRecord, Error> {
        Ok(self.read_named(VERIFIER)?.0.verifier.map(|it| *it).unwrap_or_default())
    }

    /// Changes the verifier's keys, and returns them. Those that `change` drops are never restored.
    pub fn change_verifier_keys(
        &self,
        event: Option<Event>,
        change: impl FnOnce(&mut Vec<KeyBytes>),
    ) -> Result<Vec<KeyBytes>, Error> {
        self.update_named(&[VERIFIER.into()], |records, transaction| {
            let keys = &mut records[0].verifier.get_or_insert_default().keys;
            let before = Vec::from_iter(keys.iter().map(KeyBytes::id));
            change(keys);
            let keys = keys.clone();
            let dropped = before.into_iter().filter(|id| keys.iter().all(|key| key.id() != *id));
            dropped.for_each(|id| records[0].retire(id));
            event.into_iter().for_each(|event| transaction.log(event));
            Ok(keys)
        })
    }

    pub fn invite_host(&self, invitation: HostInvitation, event: Event) -> Result<(), Error> {
        let name = format!("{INVITATION}{}", invitation.id());
        let now = self.update_named(std::slice::from_ref(&name), |records, transaction| {
            records[0].host_invitation = Some(Box::new(invitation));
            transaction.log(event);
            Ok::<_, Error>(transaction.now.wall)
        })?;
        // Ids are random, so each invitation sweeps another stretch. What fails waits for the next.
        let _ = self.sweep_invitations(&name, now);
        Ok(())
    }

    fn sweep_invitations(&self, after: &str, now: Timestamp) -> Result<(), Error> {
        let (page, _) = self.page_of(INVITATION, after, SWEPT_AT_ONCE)?;
        let long_ago = now.checked_sub(KEPT_AFTER_EXPIRY).unwrap_or(Timestamp::MIN);
        let is_stale =
            |it: &Account| it.host_invitation.as_ref().is_none_or(|it| it.expires < long_ago);
        let stale = Vec::from_iter(page.into_iter().filter(|it| is_stale(&it.1)).map(|it| it.0));
        self.with_key(|key| self.store.remove(&key.id, &stale)).map(drop)
    }

    pub fn open_host_invitations(&self) -> Result<Vec<HostInvitation>, Error> {
        let (mut open, mut next, now) = (Vec::new(), Some(INVITATION.to_owned()), self.now()?);
        while let Some(after) = next {
            let page;
            (page, next) = self.page_of(INVITATION, &after, PAGE)?;
            let invitations = page.into_iter().filter_map(|(_, it)| it.host_invitation);
            open.extend(invitations.filter(|it| it.is_open(now)).map(|it| *it));
        }
        Ok(open)
    }

    pub fn withdraw_host_invitation(&self, id: &str, event: Event) -> Result<(), Error> {
        self.update_named(&[format!("{INVITATION}{id}")], |records, transaction| {
            records[0].host_invitation = None;
            transaction.log(event);
            Ok(())
        })
    }

    /// Admits the holder of `key` by a token's secret, and returns the name that it gets. A host
    /// that did not hear the reply can ask again.
    pub fn join(
        &self,
        secret: &KeyBytes,
        own_name: &str,
        key: &str,
        contact: Contact,
        event: Event,
    ) -> Result<String, JoinError> {
        let hash = HostInvitation::hash_of(secret);
        let record = format!("{INVITATION}{}", id_of(&hash));
        // Read first, so that a stranger's guess takes no lock.
        let (found, _) = self.read_named(&record)?;
        let is_it = |it: &HostInvitation| bool::from(it.hash.as_bytes().ct_eq(hash.as_bytes()));
        let found = found.host_invitation.filter(|it| is_it(it)).ok_or(JoinError::Unknown)?;
        let name = found.name.unwrap_or_else(|| own_name.into());

        let names = [format!("{HOST}{name}"), record, VERIFIER.into()];
        self.update_named(&names, |records, transaction| {
            let [slot, invitation, verifier] = records else { return Err(JoinError::Unknown) };
            let invitation = invitation.host_invitation.as_mut().ok_or(JoinError::Unknown)?;
            let now = whole_second(transaction.now.wall);
            match &slot.host {
                Some(host) if host.key == key && host.invitation == invitation.id() => {
                    return Ok(());
                }
                _ if invitation.uses_left == 0 => return Err(JoinError::Used),
                _ if now >= invitation.expires => {
                    return Err(JoinError::Expired(invitation.expires));
                }
                _ if slot.retired.iter().any(|it| it == key) => return Err(JoinError::Removed),
                Some(_) if invitation.name.is_none() => {
                    return Err(JoinError::NameTaken(name.clone()));
                }
                _ => {}
            }
            invitation.uses_left -= 1;
            let replaces = slot.remove_host().map(|_| ", in place of an earlier host");
            slot.host = Some(Box::new(HostRecord {
                key: key.into(),
                labels: invitation.labels.clone(),
                may_register: invitation.may_register,
                invitation: invitation.id().into(),
                joined: now,
                contact: Contact { time: now, ..contact },
            }));
            note_registrar(verifier, &name, invitation.may_register);
            let detail =
                format!("by invitation {}{}", invitation.id(), replaces.unwrap_or_default());
            transaction.log(Event { host: name.clone(), detail: Some(detail), ..event });
            Ok(())
        })?;
        Ok(name)
    }

    /// Reads a host, and the time.
    pub fn host(&self, name: &str) -> Result<(Option<HostRecord>, Timestamp), Error> {
        let (record, now) = self.read_named(&format!("{HOST}{name}"))?;
        Ok((record.host.map(|it| *it), now.wall))
    }

    pub fn hosts(&self, after: &str) -> Result<HostPage, Error> {
        let (page, next) = self.page_of(HOST, &format!("{HOST}{after}"), PAGE)?;
        let name = |record: &str| record.strip_prefix(HOST).map(str::to_owned);
        let hosts =
            page.into_iter().filter_map(|(record, it)| Some((name(&record.name)?, *it.host?)));
        Ok((hosts.collect(), next.as_deref().and_then(name)))
    }

    pub fn note_contact(&self, name: &str, key: &str, contact: Contact) -> Result<(), Error> {
        self.update_named(&[format!("{HOST}{name}")], |records, _| {
            if let Some(host) = records[0].host.as_mut().filter(|host| host.key == key) {
                host.contact = contact;
            }
            Ok(())
        })
    }

    /// Removes a host, and returns it. With a `key`, only if the host has that one.
    pub fn remove_host(
        &self,
        name: &str,
        key: Option<&str>,
        event: Event,
    ) -> Result<Option<HostRecord>, Error> {
        self.update_named(&[format!("{HOST}{name}"), VERIFIER.into()], |records, transaction| {
            let is_meant = |host: &&HostRecord| key.is_none_or(|key| key == host.key);
            if records[0].host.as_deref().filter(is_meant).is_none() {
                return Ok(None);
            }
            note_registrar(&mut records[1], name, false);
            transaction.log(event);
            Ok(records[0].remove_host().map(|it| *it))
        })
    }

    /// The records after `after` whose names start with `prefix`, and where the next page starts.
    #[expect(clippy::type_complexity, reason = "it is a page and its continuation")]
    fn page_of(
        &self,
        prefix: &str,
        after: &str,
        limit: u32,
    ) -> Result<(Vec<(Record, Account)>, Option<String>), Error> {
        let (records, key) = self.with_key(|key| self.store.page(&key.id, after, limit))?;
        let next = store::next_page(&records, limit).filter(|name| name.starts_with(prefix));
        let page = records.into_iter().filter(|it| it.name.starts_with(prefix)).map(|record| {
            unseal(&key, &record.name, Some(&record.sealed)).map(|opened| (record, opened))
        });
        Ok((page.collect::<Result<_, _>>()?, next))
    }
}

fn note_registrar(verifier: &mut Account, name: &str, may_register: bool) {
    let registrars = &mut verifier.verifier.get_or_insert_default().registrars;
    if may_register {
        registrars.insert(name.into());
    } else {
        registrars.remove(name);
    }
}
