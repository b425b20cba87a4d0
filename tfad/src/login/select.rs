//! Which handler takes a login.

use std::sync::LazyLock;

use tfad_api::limits;
use tfad_api::registry::Secret;
use tfad_config::{Action, Conditions, Handler, SshKey, Text, Unenrolled};

use super::Purpose;
use super::request::Request;
use super::stop::{Flow, Stop};
use crate::account::{Account, AccountId};
use crate::clock::Moment;
use crate::daemon::{Daemon, Running};
use crate::users::User;
use crate::values::{Phase, Storage, Values};

static DEVICE: LazyLock<Handler> = LazyLock::new(|| {
    let device = || Action::Device { for_user: None };
    Handler::built_in(device(), vec![device()])
});
static ALLOW: LazyLock<Handler> =
    LazyLock::new(|| Handler::built_in(Action::Allow { message: None }, vec![]));
static REGISTER: LazyLock<Handler> = LazyLock::new(|| {
    Handler::built_in(
        Action::Register {
            template: None,
            for_user: None,
        },
        vec![],
    )
});

/// Who is logging in, and their account as it was when the login began.
pub struct Subject {
    pub id: AccountId,
    /// `None` for a virtual account.
    pub user: Option<User>,
    pub account: Account,
    pub now: Moment,
}

impl Subject {
    pub fn read(running: &Running, id: AccountId, user: Option<User>) -> Flow<Self> {
        let (account, now) = running.registry.read(&id)?;
        Ok(Self {
            id,
            user,
            account,
            now,
        })
    }
}

/// The account that a typed name stands for, if any.
pub fn account_named(
    daemon: &Daemon,
    name: &str,
    is_virtual: bool,
) -> Flow<Option<(AccountId, Option<User>)>> {
    if !is_plain_name(name) {
        return Ok(None);
    }
    if is_virtual {
        return Ok(Some((AccountId::virtual_named(name), None)));
    }
    let user = daemon.users.by_name(name)?;
    Ok(user.map(|user| (AccountId::Unix(user.name.clone()), Some(user))))
}

pub fn is_plain_name(name: &str) -> bool {
    (1..=limits::NAME).contains(&name.len())
        && !name.contains(char::is_control)
        && !name.trim().is_empty()
}

/// The account that a `for_user` names, if it exists.
pub fn for_user(
    daemon: &Daemon,
    request: &Request,
    subject: &Subject,
    name: &Text,
    values: &Values<'_>,
) -> Flow<Option<AccountId>> {
    if !request.privileged {
        let detail = "for_user needs root or one of the trusted_callers";
        return Err(Stop::refuse("not-permitted").because(detail));
    }
    let found = account_named(daemon, &values.expand(name)?, subject.id.is_virtual())?;
    Ok(found.map(|(id, _)| id))
}

pub fn no_such_for_user() -> Stop {
    Stop::unknown_user().because("for_user names no account")
}

/// With a response, the login is in Verify.
pub fn values<'a>(
    daemon: &'a Daemon,
    request: &'a Request,
    subject: &'a Subject,
    storage: &'a Storage,
    response: Option<&'a Secret>,
) -> Values<'a> {
    Values {
        event: response.map_or(Phase::Prepare, |_| Phase::Verify),
        user: subject.id.name(),
        ruser: request.ruser.as_deref(),
        service: &request.service,
        rhost: request.rhost.as_deref(),
        host: &daemon.audit.host,
        tty: request.tty.as_deref(),
        ssh_key: request.ssh_keys.first().map(|key| key.fingerprint.as_str()),
        account: &subject.account.attributes,
        storage,
        response,
    }
}

/// The first handler that matches, or a built-in one, whose name is empty. `skipped` hears of
/// each one before it, with the condition that failed; `None` means that `unless` held.
pub fn handler<'c>(
    daemon: &Daemon,
    running: &'c Running,
    request: &Request,
    subject: &Subject,
    mut skipped: impl FnMut(&Handler, Option<&'static str>),
) -> Flow<&'c Handler> {
    if request.purpose == Purpose::Proof {
        return Ok(&DEVICE);
    }
    let facts = Facts {
        daemon,
        running,
        request,
        subject,
    };
    for handler in running.config.handlers() {
        let unmet = |conditions| {
            let named =
                |stop: Stop| stop.within(&format!("a condition of handler {:?}", handler.name));
            facts.first_unmet(conditions).map_err(named)
        };
        if let Some(condition) = unmet(&handler.when)? {
            skipped(handler, Some(condition));
        } else if let Some(unless) = &handler.unless
            && unmet(unless)?.is_none()
        {
            skipped(handler, None);
        } else {
            return Ok(handler);
        }
    }

    let account = &subject.account;
    let is_invited = account
        .open_invitation(subject.now.wall)
        .is_some_and(|it| it.code.left() > 0);
    Ok(match unenrolled(running, request) {
        _ if account.has_device() => &DEVICE,
        _ if is_invited && request.may_register() => &REGISTER,
        Unenrolled::Allow => &ALLOW,
        Unenrolled::Enroll if request.may_register() => &REGISTER,
        // Asked for a code like anyone else. Only a recovery code that is left can pass.
        Unenrolled::Enroll | Unenrolled::Deny => &DEVICE,
    })
}

pub fn unenrolled(running: &Running, request: &Request) -> Unenrolled {
    if request.nullok {
        Unenrolled::Allow
    } else {
        running.config.unenrolled
    }
}

struct Facts<'a> {
    daemon: &'a Daemon,
    running: &'a Running,
    request: &'a Request,
    subject: &'a Subject,
}

impl Facts<'_> {
    /// The conditions that can fail to give an answer come last, so that a handler for one
    /// service does not refuse the logins of another.
    fn first_unmet(&self, when: &Conditions) -> Flow<Option<&'static str>> {
        fn any<T>(list: &[T], holds: impl FnMut(&T) -> bool) -> bool {
            list.is_empty() || list.iter().any(holds)
        }
        let Self {
            request, subject, ..
        } = self;
        let plain = [
            ("user", any(&when.user, |name| name == subject.id.name())),
            (
                "service",
                any(&when.service, |name| {
                    name.eq_ignore_ascii_case(&request.service)
                }),
            ),
            (
                "from",
                any(&when.from, |net| {
                    request.address.is_some_and(|at| net.contains(at))
                }),
            ),
            (
                "local",
                when.local.is_none_or(|wanted| wanted == request.is_local),
            ),
            (
                "has",
                any(&when.has, |key| {
                    subject.account.attributes.contains_key(key)
                }),
            ),
            ("ssh_key", any(&when.ssh_key, |wanted| self.has_key(wanted))),
        ];
        if let Some((name, _)) = plain.into_iter().find(|(_, holds)| !holds) {
            return Ok(Some(name));
        }
        if !when.group.is_empty() && !self.is_in_any(&when.group)? {
            return Ok(Some("group"));
        }
        if let Some(wanted) = when.device_registered
            && wanted != self.has_device(when.for_user.as_ref())?
        {
            return Ok(Some("device_registered"));
        }
        Ok(None)
    }

    fn has_key(&self, wanted: &SshKey) -> bool {
        self.request.ssh_keys.iter().any(|key| match wanted {
            SshKey::Any => true,
            SshKey::Hardware => key.is_hardware,
            SshKey::Fingerprint(fingerprint) => *fingerprint == key.fingerprint,
        })
    }

    /// Looks every group up, so that a misspelt one shows for members of the others too.
    fn is_in_any(&self, groups: &[String]) -> Flow<bool> {
        let mut is_member = false;
        for group in groups {
            is_member |= self
                .daemon
                .users
                .is_member(self.subject.user.as_ref(), group)?;
        }
        Ok(is_member)
    }

    fn has_device(&self, other: Option<&Text>) -> Flow<bool> {
        let Self {
            daemon,
            running,
            request,
            subject,
        } = self;
        let Some(name) = other else {
            return Ok(subject.account.has_device());
        };
        let storage = Storage::new();
        let values = values(daemon, request, subject, &storage, None);
        let id = for_user(daemon, request, subject, name, &values)?.ok_or_else(no_such_for_user)?;
        Ok(running.registry.read(&id)?.0.has_device())
    }
}
