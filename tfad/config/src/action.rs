//! Handlers and their actions.

use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use crate::settings::six;
use crate::{Conditions, Email, Exec, Text, Webhook, values};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Handler {
    pub name: String,
    #[serde(default)]
    pub when: Conditions,
    pub unless: Option<Conditions>,
    #[serde(default, deserialize_with = "values::some_wait")]
    pub remember: Option<Duration>,
    pub(crate) prepare: Vec<Spanned<Action>>,
    #[serde(default)]
    pub(crate) verify: Vec<Spanned<Action>>,
}

impl Handler {
    /// A handler that is not from the file.
    pub fn built_in(prepare: Action, verify: Vec<Action>) -> Self {
        let placed = |action| Spanned::new(0..0, action);
        Self {
            name: String::new(),
            when: Conditions::default(),
            unless: None,
            remember: None,
            prepare: vec![placed(prepare)],
            verify: verify.into_iter().map(placed).collect(),
        }
    }

    pub fn is_built_in(&self) -> bool {
        self.name.is_empty()
    }

    /// The name that the file gives it, unless it is built in.
    pub fn own_name(&self) -> Option<String> {
        (!self.is_built_in()).then(|| self.name.clone())
    }

    pub fn prepare(&self) -> impl DoubleEndedIterator<Item = &Action> {
        self.prepare.iter().map(Spanned::get_ref)
    }

    pub fn verify(&self) -> impl ExactSizeIterator<Item = &Action> {
        self.verify.iter().map(Spanned::get_ref)
    }
}

#[derive(Debug, Deserialize)]
#[serde(tag = "action", rename_all = "lowercase", deny_unknown_fields)]
pub enum Action {
    Allow {
        message: Option<Text>,
    },
    Deny {
        message: Option<Text>,
    },
    Set {
        field: String,
        value: Text,
    },
    Generate {
        field: String,
        #[serde(default = "six", deserialize_with = "values::between::<_, _, 4, 20>")]
        digits: u8,
    },
    Say {
        message: Text,
    },
    Ask {
        message: Text,
        #[serde(default)]
        echo: bool,
    },
    Device {
        for_user: Option<Text>,
    },
    Compare {
        field: String,
    },
    Email(Email),
    Webhook(Webhook),
    Exec(Exec),
    Register {
        template: Option<String>,
        for_user: Option<Text>,
    },
    Deregister {
        /// The device to remove. Absent: every device of the account.
        device: Option<Text>,
        for_user: Option<Text>,
    },
}

impl Action {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Allow { .. } => "allow",
            Self::Deny { .. } => "deny",
            Self::Set { .. } => "set",
            Self::Generate { .. } => "generate",
            Self::Say { .. } => "say",
            Self::Ask { .. } => "ask",
            Self::Device { .. } => "device",
            Self::Compare { .. } => "compare",
            Self::Email(_) => "email",
            Self::Webhook(_) => "webhook",
            Self::Exec(_) => "exec",
            Self::Register { .. } => "register",
            Self::Deregister { .. } => "deregister",
        }
    }

    /// Whether this action judges the response when it stands in Verify.
    pub fn is_check(&self) -> bool {
        match self {
            Self::Device { .. } | Self::Compare { .. } | Self::Exec(_) => true,
            Self::Webhook(webhook) => webhook.expect.is_some(),
            _ => false,
        }
    }

    pub(crate) fn texts(&self) -> Vec<&Text> {
        match self {
            Self::Allow { message } | Self::Deny { message } => message.iter().collect(),
            Self::Set { value: text, .. }
            | Self::Say { message: text }
            | Self::Ask { message: text, .. } => vec![text],
            Self::Generate { .. } | Self::Compare { .. } => vec![],
            Self::Device { for_user } | Self::Register { for_user, .. } => {
                for_user.iter().collect()
            }
            Self::Deregister { device, for_user } => device.iter().chain(for_user).collect(),
            Self::Email(email) => email.texts(),
            Self::Webhook(webhook) => webhook.texts(),
            Self::Exec(exec) => exec.command.iter().collect(),
        }
    }
}
