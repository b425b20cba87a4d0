//! One authenticator of an account, of any kind.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tfad_api::admin::{CredentialKind, DeviceInfo};
use tfad_api::key::Verification;

use super::key::Key;
use super::otp::Otp;
use super::passkey::Passkey;
use crate::clock::whole_second;

pub const DEFAULT_NAME: &str = "default";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Device {
    pub name: String,
    pub serial: Option<String>,
    pub expires: Option<Timestamp>,
    pub enabled: bool,
    pub enrolled: Timestamp,
    pub last_used: Option<Timestamp>,
    /// The device's secret and state. It takes all other stored fields, and refuses those that it
    /// does not know.
    #[serde(flatten)]
    pub credential: Credential,
}

/// What a device proves itself with. The stored fields tell the kinds apart.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Credential {
    Otp(Otp),
    /// Format 2.
    Key(Key),
    /// Format 2.
    Passkey(Passkey),
}

impl Device {
    pub fn new(name: String, credential: Credential, now: Timestamp) -> Self {
        Self {
            name,
            serial: None,
            expires: None,
            enabled: true,
            enrolled: whole_second(now),
            last_used: None,
            credential,
        }
    }

    /// The device's id. It is the same for the same credential, whatever the device is called.
    pub fn id(&self) -> String {
        match &self.credential {
            Credential::Otp(otp) => otp.secret.id(),
            Credential::Key(key) => key.id(),
            Credential::Passkey(passkey) => passkey.passkey_id.hash("tfa passkey id"),
        }
    }

    pub fn as_otp(&self) -> Option<&Otp> {
        let Credential::Otp(otp) = &self.credential else { return None };
        Some(otp)
    }

    pub fn as_otp_mut(&mut self) -> Option<&mut Otp> {
        let Credential::Otp(otp) = &mut self.credential else { return None };
        Some(otp)
    }

    pub fn as_key(&self) -> Option<&Key> {
        let Credential::Key(key) = &self.credential else { return None };
        Some(key)
    }

    pub fn as_passkey(&self) -> Option<&Passkey> {
        let Credential::Passkey(passkey) = &self.credential else { return None };
        Some(passkey)
    }

    pub fn as_passkey_mut(&mut self) -> Option<&mut Passkey> {
        let Credential::Passkey(passkey) = &mut self.credential else { return None };
        Some(passkey)
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }

    pub fn is_usable(&self, now: Timestamp) -> bool {
        self.enabled && !self.has_expired(now)
    }

    /// Spends what `other`, this same device at another time or place, has spent.
    pub fn merge(&mut self, other: &Self) {
        self.last_used = self.last_used.max(other.last_used);
        match (&mut self.credential, &other.credential) {
            (Credential::Otp(own), Credential::Otp(other)) => own.merge(other),
            (Credential::Key(own), Credential::Key(other)) => {
                own.counter = own.counter.max(other.counter)
            }
            (Credential::Passkey(own), Credential::Passkey(other)) => {
                own.counter = own.counter.max(other.counter)
            }
            _ => {}
        }
    }

    pub fn info(&self) -> DeviceInfo {
        let common = |kind, algorithm: &dyn ToString| DeviceInfo {
            name: self.name.clone(),
            kind,
            algorithm: algorithm.to_string(),
            digits: 0,
            period_seconds: None,
            drift_seconds: None,
            counter: None,
            relying_party: None,
            serial: self.serial.clone(),
            has_pin: false,
            expires: self.expires,
            enabled: self.enabled,
            enrolled: self.enrolled,
            last_used: self.last_used,
        };
        match &self.credential {
            Credential::Otp(otp) => DeviceInfo {
                digits: otp.digits,
                period_seconds: otp.period(),
                drift_seconds: otp.drift_seconds(),
                counter: otp.period().is_none().then_some(otp.next),
                has_pin: otp.pin.is_some(),
                ..common(
                    otp.period().map_or(CredentialKind::Hotp, |_| CredentialKind::Totp),
                    &otp.algorithm,
                )
            },
            Credential::Passkey(passkey) => DeviceInfo {
                counter: Some(passkey.counter.into()),
                relying_party: Some(passkey.site.clone()),
                ..common(CredentialKind::Passkey, &passkey.algorithm())
            },
            Credential::Key(key) => DeviceInfo {
                counter: Some(key.counter.into()),
                relying_party: Some(key.relying_party.clone()),
                has_pin: key.verification != Verification::None,
                ..common(CredentialKind::Key, &key.algorithm)
            },
        }
    }
}
