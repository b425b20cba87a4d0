//! A handler's `when` and `unless`.

use std::fmt;
use std::net::IpAddr;

use glob::{MatchOptions, Pattern};
use ipnet::{IpNet, Ipv4Net};
use serde::Deserialize;

use crate::{Text, values};

/// The conditions of a `when` or an `unless`, all of which must hold. A list holds if one of its
/// entries does, and one that is left out is empty.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Conditions {
    #[serde(deserialize_with = "values::entries")]
    pub user: Vec<String>,
    #[serde(deserialize_with = "values::entries")]
    pub group: Vec<String>,
    #[serde(deserialize_with = "values::entries")]
    pub service: Vec<String>,
    #[serde(deserialize_with = "values::entries")]
    pub from: Vec<Network>,
    pub local: Option<bool>,
    #[serde(deserialize_with = "values::entries")]
    pub host: Vec<HostPattern>,
    #[serde(deserialize_with = "values::entries")]
    pub label: Vec<String>,
    #[serde(deserialize_with = "values::entries")]
    pub has: Vec<String>,
    #[serde(deserialize_with = "values::entries")]
    pub ssh_key: Vec<SshKey>,
    pub device_registered: Option<bool>,
    /// The account that `device_registered` is about, if not the user's.
    pub for_user: Option<Text>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Network(IpNet);

impl Network {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }
}

impl fmt::Display for Network {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let network =
            text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from)).ok_or_else(
                || format!("{text:?} is not an address or a network; names are never resolved"),
            )?;
        let mapped = match network {
            IpNet::V6(v6) => (v6.addr().to_ipv4_mapped().zip(v6.prefix_len().checked_sub(96)))
                .and_then(|(address, prefix)| Ipv4Net::new(address, prefix).ok()),
            IpNet::V4(_) => None,
        };
        Ok(Self(mapped.map_or(network, IpNet::V4)))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum SshKey {
    Any,
    /// A FIDO key: one of the `sk-` types.
    Hardware,
    /// One key, by its fingerprint as `ssh-keygen -l` prints it.
    Fingerprint(String),
}

impl TryFrom<String> for SshKey {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let is_base64 = |byte: u8| byte.is_ascii_alphanumeric() || b"+/".contains(&byte);
        match (text.as_str(), text.strip_prefix("SHA256:")) {
            ("any", _) => Ok(Self::Any),
            ("hardware", _) => Ok(Self::Hardware),
            (_, Some(hash)) if hash.len() == 43 && hash.bytes().all(is_base64) => {
                Ok(Self::Fingerprint(text))
            }
            _ => Err(format!(
                "{text:?} is not \"any\", \"hardware\" or a SHA256: fingerprint from `ssh-keygen -l`"
            )),
        }
    }
}

/// A host's name, in which `*`, `?` and `[…]` match as in a shell. Case does not matter.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct HostPattern(Pattern);

impl HostPattern {
    pub fn matches(&self, name: &str) -> bool {
        self.0.matches_with(name, MatchOptions { case_sensitive: false, ..MatchOptions::new() })
    }
}

impl TryFrom<String> for HostPattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let pattern = Pattern::new(&text);
        pattern.map(Self).map_err(|cause| format!("{text:?} is not a pattern: {}", cause.msg))
    }
}

/// Whether a joined host can have this label.
pub fn is_label(text: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.:=".contains(c);
    (1..=64).contains(&text.len()) && text.chars().all(is_allowed)
}
