//! The changes that a login makes to the registry, once its whole auth stack has passed.

use tfad_api::registry::Event;

use super::stop::{Flow, Stop};
use crate::account::codes::CodeSet;
use crate::account::device::Device;
use crate::account::snapshot::Snapshot;
use crate::account::{Account, AccountId, Invitation, Remembered};
use crate::registry::{Registry, Transaction};

/// A login's changes, and what allowed them.
#[derive(Default)]
pub struct Effects {
    changes: Vec<(AccountId, Effect)>,
    /// The accounts that the login has relied on, as they were at the time.
    basis: Vec<(AccountId, Snapshot)>,
    /// The invitation that the login has used, as it was before.
    invitation: Option<(AccountId, Invitation)>,
}

pub enum Effect {
    Register {
        device: Box<Device>,
        recovery: Option<CodeSet>,
    },
    Deregister {
        device: Option<String>,
    },
    Remember(Remembered),
}

impl Effects {
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub fn push(&mut self, id: AccountId, effect: Effect) {
        self.changes.push((id, effect));
    }

    /// Makes the changes depend on the account staying as it is in `snapshot`.
    pub fn rely_on(&mut self, id: &AccountId, snapshot: Snapshot) {
        self.basis.push((id.clone(), snapshot));
    }

    pub fn use_invitation(&mut self, id: &AccountId, invitation: Invitation) {
        self.invitation = Some((id.clone(), invitation));
    }

    /// Refuses the login now if its changes could no longer be made, and spends its invitation.
    /// That comes before the verdict, so that the invitation admits once whatever follows.
    pub fn reserve(&self, registry: &Registry) -> Flow<()> {
        if !self.changes_devices() {
            return Ok(());
        }
        let ids = self.ids();
        registry.update_many(&ids, |accounts, transaction| {
            self.check_basis(&ids, accounts, transaction)?;
            let Some((id, _)) = &self.invitation else {
                return Ok(());
            };
            let invitation = accounts[position(&ids, id)].invitation.as_mut();
            let open =
                invitation.filter(|it| transaction.now.wall < it.expires && it.code.left() > 0);
            let gone = || void("the invitation has expired, or another login has used it");
            open.ok_or_else(gone)?.code.spend_all();
            Ok(())
        })
    }

    /// Makes all of the changes, or none.
    pub fn commit(self, registry: &Registry, login: &Event) -> Flow<()> {
        let ids = self.ids();
        registry.update_many(&ids, |accounts, transaction| {
            match self.check_basis(&ids, accounts, transaction) {
                Ok(()) => {}
                // The login itself stands. It only earns no exemption.
                Err(_) if !self.changes_devices() => return Ok(()),
                Err(stop) => return Err(stop),
            }
            for (id, effect) in self.changes {
                for (event, device) in effect.apply(&mut accounts[position(&ids, &id)])? {
                    transaction.log(Event {
                        event: event.into(),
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
    pub fn give_up(self, registry: &Registry) -> Flow<()> {
        let Some((id, unspent)) = self.invitation else {
            return Ok(());
        };
        registry.update(&id, |account, _| {
            let stored = account.invitation.as_mut();
            if let Some(spent) = stored.filter(|it| it.code.id() == unspent.code.id()) {
                *spent = unspent;
            }
            Ok(())
        })
    }

    pub fn uses_an_invitation(&self) -> bool {
        self.invitation.is_some()
    }

    fn changes_devices(&self) -> bool {
        let mut effects = self.changes.iter();
        effects.any(|(_, effect)| !matches!(effect, Effect::Remember(_)))
    }

    /// The accounts concerned, sorted.
    fn ids(&self) -> Vec<AccountId> {
        let changed = self.changes.iter().map(|(id, _)| id);
        let relied_on = self.basis.iter().map(|(id, _)| id);
        let mut ids: Vec<AccountId> = changed.chain(relied_on).cloned().collect();
        ids.sort();
        ids.dedup();
        ids
    }

    fn check_basis(&self, ids: &[AccountId], accounts: &[Account], at: &Transaction) -> Flow<()> {
        self.basis.iter().try_for_each(|(id, snapshot)| {
            let account = &accounts[position(ids, id)];
            snapshot.check(account, at.now.wall).map_err(void)
        })
    }
}

impl Effect {
    /// Returns the events to log, each with its device.
    fn apply(self, account: &mut Account) -> Flow<Vec<(&'static str, Option<String>)>> {
        Ok(match self {
            Self::Register {
                mut device,
                recovery,
            } => {
                let name = account.free_name(&device.name);
                device.name.clone_from(&name);
                let added = account.add_device(*device);
                added.map_err(|cause| void(format!("the account {cause}")))?;
                if recovery.is_some() {
                    account.set_recovery(recovery);
                }
                vec![("enroll", Some(name))]
            }
            Self::Deregister { device } => {
                let removed = account.remove_devices(device.as_deref()).into_iter();
                removed.map(|name| ("remove", Some(name))).collect()
            }
            Self::Remember(remembered) => {
                account.remember(remembered);
                vec![("remember", None)]
            }
        })
    }
}

/// The refusal of a login whose changes are no longer allowed.
pub fn void(cause: impl ToString) -> Stop {
    Stop::refuse("unconfirmed").because(cause)
}

fn position(sorted: &[AccountId], id: &AccountId) -> usize {
    sorted.partition_point(|other| other < id)
}
