//! The changes that a login makes to the registry, once its whole auth stack has passed.

use std::sync::Arc;

use jiff::Timestamp;
use tfad_api::audit::{Event, EventKind};

use super::checker::Passed;
use super::request::Request;
use super::{Message, Refusal, Result};
use crate::account::codes::CodeSet;
use crate::account::device::Device;
use crate::account::snapshot::Snapshot;
use crate::account::{Account, AccountId, Invitation, Remembered};
use crate::registry::Registry;

/// A login's changes, and what allowed them.
pub struct PendingChanges {
    registry: Arc<Registry>,
    changes: Vec<(AccountId, Change)>,
    /// The accounts that the login has relied on, as they were at the time.
    basis: Vec<(AccountId, Snapshot)>,
    /// The invitation that the login has used, as it was before.
    invitation: Option<(AccountId, Box<Invitation>)>,
}

pub enum Change {
    Register {
        device: Box<Device>,
        recovery: Option<CodeSet>,
        uid: Option<u32>,
    },
    /// Removes the named device, or all of them.
    Deregister(Option<String>),
    Remember(Remembered),
}

impl PendingChanges {
    pub fn new(registry: Arc<Registry>) -> Self {
        Self { registry, changes: Vec::new(), basis: Vec::new(), invitation: None }
    }

    pub(super) fn push(&mut self, id: &AccountId, change: Change) {
        self.changes.push((id.clone(), change));
    }

    /// Makes the changes depend on the account staying as it is in `snapshot`.
    pub(super) fn rely_on(&mut self, id: &AccountId, snapshot: Snapshot) {
        self.basis.push((id.clone(), snapshot));
    }

    pub(super) fn use_invitation(&mut self, id: &AccountId, invitation: Invitation) {
        self.invitation = Some((id.clone(), Box::new(invitation)));
    }

    /// Refuses the login now if its changes could no longer be made, and spends its invitation
    /// ahead of the verdict, so that it admits once whatever follows. `None`: there are no changes.
    pub(super) fn reserve(
        mut self,
        request: &Request<'_>,
        passed: &[Passed],
    ) -> Result<Option<Self>> {
        if self.changes.is_empty() {
            return Ok(None);
        }
        self.rely_on(request.id(), request.snapshot());
        for Passed { id, snapshot, .. } in passed {
            self.rely_on(id, snapshot.clone());
        }
        if !self.changes_devices() {
            return Ok(Some(self));
        }
        let ids = self.ids();
        let reserved = self.registry.update_many(&ids, |accounts, transaction| {
            let now = transaction.now.wall;
            self.basis_holds(&ids, accounts, now)?;
            let Some((id, _)) = &self.invitation else {
                return Ok(());
            };
            let gone = "the invitation has expired, or another login has used it";
            let was_open = accounts[position(&ids, id)].spend_invitation(now);
            was_open.then_some(()).ok_or_else(|| Refusal::unconfirmed(gone))
        });
        reserved.map_err(|refusal: Refusal| refusal.telling(Message::NothingChanged))?;
        Ok(Some(self))
    }

    /// Makes all of the changes, or none.
    pub fn commit(self, login: &Event) -> Result<()> {
        let (ids, registry) = (self.ids(), self.registry.clone());
        registry.update_many(&ids, |accounts, transaction| {
            match self.basis_holds(&ids, accounts, transaction.now.wall) {
                // The login itself stands. It only earns no exemption.
                Err(_) if !self.changes_devices() => return Ok(()),
                holds => holds?,
            }
            for (id, change) in self.changes {
                for (kind, device) in change.apply(&mut accounts[position(&ids, &id)])? {
                    transaction.log(Event {
                        kind,
                        user: Some(id.name().into()),
                        device,
                        actor: login.user.as_ref().map(|user| format!("{user} at login")),
                        ..login.clone()
                    });
                }
            }
            Ok(())
        })
    }

    /// The login has failed, so its invitation counts again, unless that was withdrawn meanwhile.
    pub fn give_up(self) -> Result<()> {
        let Some((id, unspent)) = self.invitation else {
            return Ok(());
        };
        self.registry.update(&id, |account, _| {
            let stored = account.invitation.as_mut();
            if let Some(spent) = stored.filter(|it| it.code.id() == unspent.code.id()) {
                *spent = *unspent;
            }
            Ok(())
        })
    }

    pub fn uses_an_invitation(&self) -> bool {
        self.invitation.is_some()
    }

    fn changes_devices(&self) -> bool {
        let mut changes = self.changes.iter();
        changes.any(|(_, change)| !matches!(change, Change::Remember(_)))
    }

    /// The accounts concerned, sorted. Each one that is changed is also relied on.
    fn ids(&self) -> Vec<AccountId> {
        let mut ids: Vec<AccountId> = self.basis.iter().map(|(id, _)| id.clone()).collect();
        ids.sort();
        ids.dedup();
        ids
    }

    fn basis_holds(&self, ids: &[AccountId], accounts: &[Account], now: Timestamp) -> Result<()> {
        self.basis.iter().try_for_each(|(id, snapshot)| {
            let account = &accounts[position(ids, id)];
            snapshot.still_holds(account, now).map_err(Refusal::unconfirmed)
        })
    }
}

impl Change {
    /// Makes the change, and returns the events to log, each with its device.
    fn apply(self, account: &mut Account) -> Result<Vec<(EventKind, Option<String>)>> {
        Ok(match self {
            Self::Register { mut device, recovery, uid } => {
                let name = account.free_name(&device.name);
                device.name.clone_from(&name);
                uid.inspect(|&uid| account.note_uid(uid));
                let added = account.add_device(*device);
                added.map_err(|cause| Refusal::unconfirmed(format!("the account {cause}")))?;
                if recovery.is_some() {
                    account.set_recovery(recovery);
                }
                vec![(EventKind::Enroll, Some(name))]
            }
            Self::Deregister(device) => {
                let removed = account.remove_devices(device.as_deref()).into_iter();
                removed.map(|name| (EventKind::Remove, Some(name))).collect()
            }
            Self::Remember(remembered) => {
                account.remember(remembered);
                vec![(EventKind::Remember, None)]
            }
        })
    }
}

fn position(sorted: &[AccountId], id: &AccountId) -> usize {
    sorted.partition_point(|other| other < id)
}
