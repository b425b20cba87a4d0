//! What allowed a change, so that the change is made only while that still stands.

use std::time::{Duration, Instant};

use jiff::Timestamp;

use crate::account::codes::CodeSet;
use crate::account::device::Credential;
use crate::account::{Account, AccountId};

/// How long a code given for self-service counts.
const PROOF_LASTS: Duration = Duration::from_secs(5 * 60);

/// An account as it was when a change to it was allowed.
#[derive(Clone)]
pub struct Permit {
    devices: Vec<String>,
    invitation: Option<String>,
    revocations: u64,
    /// The factors that the caller proved, if the change needed any.
    proven: Vec<Factor>,
}

/// A code that the caller gave for their own account.
pub struct ProvenCode {
    id: AccountId,
    given: Instant,
    factors: Vec<Factor>,
}

/// A device or a set of recovery codes, by its id.
#[derive(Clone, PartialEq)]
enum Factor {
    Device(String),
    Recovery(Option<String>),
}

impl Permit {
    pub fn new(account: &Account, proof: Option<&ProvenCode>) -> Self {
        Self {
            devices: account.device_ids(),
            invitation: invitation_id(account),
            revocations: account.revocations,
            proven: proof.map(|it| it.factors.clone()).unwrap_or_default(),
        }
    }

    pub fn holds(&self, account: &Account, now: Timestamp) -> bool {
        !account.has_device_beyond(&self.devices)
            && invitation_id(account) == self.invitation
            && account.revocations == self.revocations
            && all_stand(&self.proven, account, now)
    }

    /// Whether the account was invited, emptied or deleted since. That stops even root, who may
    /// otherwise change an account while enrolling it.
    pub fn is_superseded(&self, account: &Account) -> bool {
        let invitation = invitation_id(account);
        (invitation.is_some() && invitation != self.invitation)
            || (account.revocations != self.revocations && !account.has_factors())
    }
}

impl ProvenCode {
    /// Notes which factor the code came from: the one that differs between `before` and `after` its
    /// check. A scratch code or a key that does not count changes none of them, and then
    /// the proof depends on all.
    pub fn new(id: AccountId, before: &Account, after: &Account, now: Timestamp) -> Self {
        let (mut used, after) = (factors(before, now), factors(after, now));
        if used.iter().any(|factor| !after.contains(factor)) {
            used.retain(|factor| !after.contains(factor));
        }
        Self {
            id,
            given: Instant::now(),
            factors: used.into_iter().map(|(factor, _)| factor).collect(),
        }
    }

    pub fn holds(&self, id: &AccountId, account: &Account, now: Timestamp) -> bool {
        self.id == *id
            && self.given.elapsed() < PROOF_LASTS
            && all_stand(&self.factors, account, now)
    }
}

/// The usable factors, each with a number that changes when one of its codes is spent.
fn factors(account: &Account, now: Timestamp) -> Vec<(Factor, u64)> {
    let devices = account.devices.iter().filter(|it| it.is_usable(now));
    let recovery = Factor::Recovery(account.recovery.as_ref().map(CodeSet::id));
    devices
        .map(|device| {
            let spent = match &device.credential {
                Credential::Otp(otp) => otp.next,
                Credential::Key(key) => key.counter.into(),
                Credential::Passkey(_) => 0,
            };
            (Factor::Device(device.id()), spent)
        })
        .chain([(recovery, account.recovery_codes_left().into())])
        .collect()
}

fn all_stand(proven: &[Factor], account: &Account, now: Timestamp) -> bool {
    let present = factors(account, now);
    proven.iter().all(|factor| present.iter().any(|(it, _)| it == factor))
}

fn invitation_id(account: &Account) -> Option<String> {
    account.invitation.as_ref().map(|it| it.code.id())
}
