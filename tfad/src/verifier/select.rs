//! Which handler takes a login.

use std::sync::LazyLock;

use tfad_config::{Action, Conditions, Config, Handler, Kinds, SshKey, Unenrolled};

use super::request::Request;
use super::{Purpose, Result};
use crate::actions::Storage;

static DEVICE: LazyLock<Handler> = LazyLock::new(|| {
    let device = || Action::Device { for_user: None, kind: Kinds::default() };
    Handler::built_in(device(), vec![device()])
});
static ALLOW: LazyLock<Handler> =
    LazyLock::new(|| Handler::built_in(Action::Allow { message: None }, vec![]));
static REGISTER: LazyLock<Handler> = LazyLock::new(|| {
    let (template, for_user) = (None, None);
    Handler::built_in(Action::Register { template, for_user }, vec![])
});

/// The first handler that matches, or else a built-in one. `skipped` is called for each handler
/// before it, with the condition that failed, or with `None` if its `unless` held.
pub fn handler<'c>(
    config: &'c Config,
    request: &Request<'_>,
    mut skipped: impl FnMut(&Handler, Option<&'static str>),
) -> Result<&'c Handler> {
    if request.facts.purpose == Purpose::Proof {
        return Ok(&DEVICE);
    }
    for handler in config.handlers() {
        let unmet = |conditions| {
            let context = || format!("a condition of handler {:?}", handler.name);
            first_unmet(conditions, request).map_err(|refusal| refusal.within(&context()))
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

    let (account, may_register) = (&request.account, request.facts.may_register());
    let is_invited = account.open_invitation(request.began.wall).is_some();
    // `register` then tells the user where to go, before they type their invitation here.
    let is_misplaced = request.facts.elsewhere().is_some() && !account.accepts_codes();
    Ok(match request.unenrolled(config) {
        _ if account.is_enrolled() => &DEVICE,
        _ if is_invited && may_register => &REGISTER,
        Unenrolled::Allow => &ALLOW,
        _ if is_invited && is_misplaced => &REGISTER,
        Unenrolled::Enroll if may_register || is_misplaced => &REGISTER,
        // Asked for a code like anyone else. Only a recovery code that is left can pass.
        Unenrolled::Enroll | Unenrolled::Deny => &DEVICE,
    })
}

/// The name of the first condition that does not hold. Those that need a look-up come last, so that
/// a failed look-up for one service's handler does not refuse the logins of another.
fn first_unmet(when: &Conditions, request: &Request<'_>) -> Result<Option<&'static str>> {
    fn any<T>(list: &[T], holds: impl FnMut(&T) -> bool) -> bool {
        list.is_empty() || list.iter().any(holds)
    }
    let facts = request.facts;
    let is_service = |name: &String| name.eq_ignore_ascii_case(&facts.service);
    let has_attribute = |key: &String| request.account.attributes.contains_key(key);
    let has_label =
        |label: &String| facts.joined.as_ref().is_some_and(|it| it.labels.contains(label));
    let has_key = |wanted: &SshKey| {
        facts.ssh_keys.iter().any(|key| match wanted {
            SshKey::Any => true,
            SshKey::Hardware => key.is_hardware,
            SshKey::Fingerprint(fingerprint) => *fingerprint == key.fingerprint,
        })
    };
    let is_from = any(&when.from, |net| facts.address.is_some_and(|at| net.contains(at)));
    let plain = [
        ("user", any(&when.user, |name| name == request.id().name())),
        ("service", any(&when.service, is_service)),
        ("host", any(&when.host, |pattern| pattern.matches(&facts.host))),
        ("label", any(&when.label, has_label)),
        ("from", is_from),
        ("local", when.local.is_none_or(|it| it == facts.is_local)),
        ("has", any(&when.has, has_attribute)),
        ("ssh_key", any(&when.ssh_key, has_key)),
    ];
    if let Some((name, _)) = plain.into_iter().find(|(_, holds)| !holds) {
        return Ok(Some(name));
    }

    // Every group is looked up, so that a misspelt one shows for members of the others too.
    let mut is_member = when.group.is_empty();
    for group in &when.group {
        is_member |= request.directory.is_member(group)?;
    }
    if !is_member {
        return Ok(Some("group"));
    }
    let Some(wanted) = when.device_registered else {
        return Ok(None);
    };
    let storage = Storage::new();
    let (_, account) = request.target(when.for_user.as_ref(), &request.values(&storage, None))?;
    Ok((wanted != account.is_enrolled()).then_some("device_registered"))
}
