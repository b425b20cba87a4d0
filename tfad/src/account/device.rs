//! One authenticator of an account, of any kind.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tfad_api::admin::DeviceInfo;

use super::otp::Otp;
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
        }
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
        let (Credential::Otp(own), Credential::Otp(other)) =
            (&mut self.credential, &other.credential);
        own.merge(other);
    }

    pub fn info(&self) -> DeviceInfo {
        let Credential::Otp(otp) = &self.credential;
        DeviceInfo {
            name: self.name.clone(),
            kind: otp.kind(),
            algorithm: otp.algorithm,
            digits: otp.digits,
            period_seconds: otp.period(),
            drift_seconds: otp.drift_seconds(),
            counter: otp.period().is_none().then_some(otp.next),
            serial: self.serial.clone(),
            has_pin: otp.pin.is_some(),
            expires: self.expires,
            enabled: self.enabled,
            enrolled: self.enrolled,
            last_used: self.last_used,
        }
    }
}
