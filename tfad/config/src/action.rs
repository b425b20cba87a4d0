//! Handlers and their actions.

use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use crate::settings::six;
use crate::{Conditions, Email, Exec, Kinds, Placeholder, Text, Webhook, values};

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

    /// The kinds that all of its `device` actions take. So a `kind` holds wherever it is written.
    pub fn kinds(&self) -> Kinds {
        self.prepare().chain(self.verify()).fold(Kinds::default(), |kinds, action| match action {
            Action::Device { kind, .. } => kinds.and(*kind),
            _ => kinds,
        })
    }

    /// The `for_user` of its action `approval`.
    pub fn second_person(&self) -> Option<&Text> {
        self.prepare().find_map(|action| match action {
            Action::Approval { for_user } => for_user.as_ref(),
            _ => None,
        })
    }

    /// Whether Verify leaves the verdict to the device that Prepare asks for. Any other check needs
    /// a typed response.
    pub fn checks_only_the_asked_device(&self) -> bool {
        let checks: Vec<&Action> = self.verify().filter(|action| action.is_check()).collect();
        match (self.prepare().next_back(), checks.as_slice()) {
            (Some(Action::Device { for_user: asked, .. }), [Action::Device { for_user, .. }]) => {
                for_user.is_none() || for_user.as_ref() == asked.as_ref().or(self.second_person())
            }
            _ => false,
        }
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
        #[serde(default)]
        kind: Kinds,
    },
    Approval {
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
            Self::Approval { .. } => "approval",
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

    /// Whether this is a mail or a webhook that carries the link of a request for approval.
    pub fn sends_the_link(&self) -> bool {
        let mut placeholders = self.texts().into_iter().flat_map(Text::placeholders);
        matches!(self, Self::Email(_) | Self::Webhook(_))
            && placeholders.any(|placeholder| *placeholder == Placeholder::ApprovalUrl)
    }

    pub(crate) fn texts(&self) -> Vec<&Text> {
        match self {
            Self::Allow { message } | Self::Deny { message } => message.iter().collect(),
            Self::Set { value: text, .. }
            | Self::Say { message: text }
            | Self::Ask { message: text, .. } => vec![text],
            Self::Generate { .. } | Self::Compare { .. } => vec![],
            Self::Device { for_user, .. }
            | Self::Approval { for_user }
            | Self::Register { for_user, .. } => for_user.iter().collect(),
            Self::Deregister { device, for_user } => device.iter().chain(for_user).collect(),
            Self::Email(email) => email.texts(),
            Self::Webhook(webhook) => webhook.texts(),
            Self::Exec(exec) => exec.command.iter().collect(),
        }
    }
}
