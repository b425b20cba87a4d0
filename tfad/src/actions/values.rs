//! What a handler's actions can see of a login.

use std::collections::BTreeMap;

use serde::Serialize;
use tfad_api::secret::Secret;
use tfad_config::{Placeholder, Text};

use super::Error;

pub type Storage = BTreeMap<String, Secret>;

/// As JSON, this is what `exec` gets on stdin.
#[derive(Serialize)]
pub struct Values<'a> {
    pub event: Phase,
    pub user: &'a str,
    pub ruser: Option<&'a str>,
    pub service: &'a str,
    pub rhost: Option<&'a str>,
    pub host: &'a str,
    pub tty: Option<&'a str>,
    /// The `SHA256:` fingerprint of the first SSH key that the login has passed with.
    pub ssh_key: Option<&'a str>,
    pub account: &'a BTreeMap<String, String>,
    pub storage: &'a Storage,
    pub response: Option<&'a Secret>,
    /// After the action `approval`: the link to send, if a request is open.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval_url: Option<&'a Secret>,
    /// After the action `approval`: the attributes of the account that approves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approver: Option<&'a BTreeMap<String, String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    Prepare,
    Verify,
}

impl Values<'_> {
    pub fn expand(&self, text: &Text) -> Result<String, Error> {
        self.expand_with(text, str::to_owned)
    }

    /// Fills in a text's placeholders. `escape` is applied to each value, and not to the admin's
    /// own text around it.
    pub fn expand_with(
        &self,
        text: &Text,
        escape: impl Fn(&str) -> String,
    ) -> Result<String, Error> {
        text.expand(|placeholder| self.get(placeholder).map(&escape))
    }

    /// The value of a placeholder. An empty value counts as missing, so that no check compares with
    /// nothing.
    pub fn get(&self, placeholder: &Placeholder) -> Result<&str, Error> {
        match placeholder {
            Placeholder::User => Some(self.user),
            Placeholder::Ruser => self.ruser,
            Placeholder::Service => Some(self.service),
            Placeholder::Rhost => self.rhost,
            Placeholder::Host => Some(self.host),
            Placeholder::Response => self.response.map(Secret::expose),
            // Only a webhook has read them.
            Placeholder::Credentials => None,
            Placeholder::ApprovalUrl => self.approval_url.map(Secret::expose),
            Placeholder::Approver(key) => {
                self.approver.and_then(|it| it.get(key)).map(String::as_str)
            }
            Placeholder::Storage(field) => self.storage.get(field).map(Secret::expose),
            Placeholder::Account(key) => self.account.get(key).map(String::as_str),
        }
        .filter(|value| !value.is_empty())
        .ok_or_else(|| Error(format!("{placeholder} has no value")))
    }
}
