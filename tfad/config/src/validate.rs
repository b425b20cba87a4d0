//! Validates the rules of the configuration that involve more than one value.

use std::collections::HashSet;

use toml::Spanned;

use crate::{
    Action, Conditions, Config, Handler, Kind, Kinds, Placeholder, Smtp, Text, Web, is_field_name,
};

/// A mistake's offset in the file, and its description.
pub type Mistake = (usize, String);

fn at<T>(place: &Spanned<T>, cause: impl Into<String>) -> Mistake {
    (place.span().start, cause.into())
}

/// Validates the whole configuration. `text` is the file, for finding the sections that carry no
/// position.
pub fn config(config: &Config, text: &str) -> Result<(), Mistake> {
    let section = |name: &str, cause: &str| Err((text.find(name).unwrap_or(0), cause.into()));
    if let Some(issuer) = &config.issuer {
        let name = issuer.get_ref();
        if !(1..=64).contains(&name.len()) || name.contains(|c: char| c == ':' || c.is_control()) {
            return Err(at(issuer, "`issuer` takes 1 to 64 bytes, and no colon"));
        }
    }
    if let Some(name) = &config.default_template {
        config.template(None).map_err(|cause| at(name, cause))?;
    }
    if config.throttle.first_wait > config.throttle.max_wait {
        return section("[throttle]", "`first_wait` is longer than `max_wait`");
    }
    if let Some(Err(cause)) = config.smtp.as_ref().map(Smtp::validate) {
        return section("[smtp]", cause);
    }
    if let Some(Err(cause)) = config.web.as_ref().map(Web::validate) {
        return section("[web]", cause);
    }
    let store = &config.store;
    if store.url.is_none() && (store.password_file.is_some() || store.ca_file.is_some()) {
        return section("[store]", "`password_file` and `ca_file` need a `url`");
    }
    if let Err(cause) = store.database() {
        return section("[store]", &cause);
    }
    unique(&config.templates, "template", |template| &template.name)?;
    unique(&config.handlers, "handler", |handler| &handler.name)?;
    for placed in &config.handlers {
        let name = &placed.get_ref().name;
        handler(config, placed)
            .map_err(|(at, cause)| (at, format!("handler {name:?}: {cause}")))?;
    }
    Ok(())
}

fn unique<T>(all: &[Spanned<T>], kind: &str, name: fn(&T) -> &String) -> Result<(), Mistake> {
    let mut seen = HashSet::new();
    for placed in all {
        let name = name(placed.get_ref());
        if name.is_empty() {
            return Err(at(placed, format!("a {kind} needs a name")));
        }
        if !seen.insert(name) {
            return Err(at(placed, format!("there is already a {kind} named {name:?}")));
        }
    }
    Ok(())
}

fn handler(config: &Config, placed: &Spanned<Handler>) -> Result<(), Mistake> {
    let handler = placed.get_ref();
    if handler.unless == Some(Conditions::default()) {
        return Err(at(placed, "an empty `unless` always holds"));
    }
    for set in std::iter::once(&handler.when).chain(&handler.unless) {
        conditions(set).map_err(|cause| at(placed, cause))?;
    }

    if let Some(service) = exempted_by_having_no_groups(config, handler) {
        let cause = format!(
            "the users of the virtual service {service:?} are in no group, so `unless.group` \
             would exempt them all: name the other services in `when`"
        );
        return Err(at(placed, cause));
    }

    let mut walk = Walk {
        config,
        handler,
        stored: HashSet::new(),
        program_ran: false,
        ended_by: None,
        changed_by: None,
        checked: false,
        has_approver: false,
    };
    for action in &handler.prepare {
        walk.prepare(action.get_ref()).map_err(|cause| at(action, cause))?;
    }
    walk.ended_by = None;
    for action in &handler.verify {
        walk.verify(action.get_ref()).map_err(|cause| at(action, cause))?;
    }

    if walk.has_approver {
        approval(handler).map_err(|cause| at(placed, cause))?;
    }
    kinds(handler).map_err(|cause| at(placed, cause))?;

    let has_verify = !handler.verify.is_empty();
    let a_program_may_ask = handler.prepare().any(|action| matches!(action, Action::Exec(_)));
    let cause = match handler.prepare().next_back() {
        Some(Action::Allow { .. } | Action::Deny { .. } | Action::Register { .. }) => {
            if has_verify && !a_program_may_ask && !registers(handler) {
                "Verify never runs, because Prepare asks nothing"
            } else if handler.remember.is_some() && !walk.checked && !registers(handler) {
                "`remember` follows a passed check, and there is none"
            } else {
                return Ok(());
            }
        }
        Some(Action::Ask { .. } | Action::Device { .. }) if walk.checked => return Ok(()),
        _ if a_program_may_ask && walk.checked => return Ok(()),
        Some(Action::Ask { .. } | Action::Device { .. } | Action::Exec(_)) => {
            "it asks, but Verify has no check: add device, compare, exec, or a webhook with `expect`"
        }
        _ => "Prepare must end with allow, deny, ask, device, register or exec",
    };
    Err(at(placed, cause))
}

/// Validates a handler that has the action `approval`.
fn approval(handler: &Handler) -> Result<(), &'static str> {
    let is_about_another = |action: &Action| matches!(action, Action::Device { for_user: Some(it), .. } if Some(it) != handler.second_person());
    if handler.prepare().chain(handler.verify()).any(is_about_another) {
        Err(
            "`device` has another `for_user` than `approval`; leave it out to mean the same account",
        )
    } else if !handler.checks_only_the_asked_device() {
        Err("after `approval`, Prepare must end with `device`, and `device` be the only check")
    } else if !handler.kinds().has(Kind::Passkey) {
        Err("`approval` needs a passkey, and `kind` takes none")
    } else {
        Ok(())
    }
}

fn kinds(handler: &Handler) -> Result<(), &'static str> {
    let kinds = handler.kinds();
    let is_checked = handler.verify().any(|action| matches!(action, Action::Device { .. }));
    if kinds.is_empty() {
        Err("no `kind` is taken by all of its `device` actions")
    } else if kinds != Kinds::default() && !is_checked {
        Err("`kind` has no effect, because Verify has no `device`")
    } else if !(kinds.has(Kind::Code)
        || kinds.has(Kind::Recovery)
        || handler.checks_only_the_asked_device())
    {
        Err("a key needs `device` at the end of Prepare, and as the only check of Verify")
    } else {
        Ok(())
    }
}

/// A virtual service whose users the handler allows only because no group can hold them.
fn exempted_by_having_no_groups<'a>(config: &'a Config, handler: &Handler) -> Option<&'a String> {
    let Conditions { group, service, .. } = &handler.when;
    let is_at_risk = matches!(handler.prepare().next_back(), Some(Action::Allow { .. }))
        && handler.unless.as_ref().is_some_and(|unless| !unless.group.is_empty())
        && group.is_empty();
    let takes = |name: &&String| {
        service.is_empty() || service.iter().any(|it| it.eq_ignore_ascii_case(name))
    };
    config.virtual_services.iter().find(takes).filter(|_| is_at_risk)
}

fn registers(handler: &Handler) -> bool {
    handler.prepare().any(|action| matches!(action, Action::Register { .. }))
}

fn conditions(conditions: &Conditions) -> Result<(), String> {
    conditions.has.iter().try_for_each(|key| field_name(key))?;
    if let Some(label) = conditions.label.iter().find(|label| !crate::is_label(label)) {
        return Err(format!("{label:?} is not a label of 1 to 64 letters, digits and - _ . : ="));
    }
    let Some(for_user) = &conditions.for_user else {
        return Ok(());
    };
    if conditions.device_registered.is_none() {
        return Err("the condition `for_user` needs `device_registered`".into());
    }
    match for_user.placeholders().find(|p| {
        matches!(
            p,
            Placeholder::Storage(_)
                | Placeholder::Response
                | Placeholder::Credentials
                | Placeholder::ApprovalUrl
                | Placeholder::Approver(_)
        )
    }) {
        Some(early) => Err(format!("{early} has no value yet in a condition")),
        None => Ok(()),
    }
}

fn field_name(name: &str) -> Result<(), String> {
    if is_field_name(name) {
        return Ok(());
    }
    Err(format!("{name:?} is not a name of 1 to 64 letters, digits, - and _"))
}

/// What is known after the actions so far.
struct Walk<'a> {
    config: &'a Config,
    handler: &'a Handler,
    stored: HashSet<&'a str>,
    /// Whether an `exec` has run, which may have stored any field.
    program_ran: bool,
    ended_by: Option<&'static str>,
    changed_by: Option<&'static str>,
    checked: bool,
    /// Whether `approval` has run.
    has_approver: bool,
}

impl<'a> Walk<'a> {
    fn prepare(&mut self, action: &'a Action) -> Result<(), String> {
        self.any(action, false)?;
        match action {
            Action::Compare { .. } | Action::Deregister { .. } => {
                return Err(format!("`{}` belongs in Verify", action.name()));
            }
            Action::Approval { .. } if self.config.web.is_none() => {
                return Err("`approval` needs a [web] section".into());
            }
            Action::Approval { .. } if self.has_approver => {
                return Err("a handler takes only one `approval`".into());
            }
            Action::Approval { .. } => self.has_approver = true,
            Action::Webhook(_) if action.is_check() => {
                return Err("`expect` makes a check, which belongs in Verify".into());
            }
            Action::Register { for_user, .. } if !self.knows_no_device(for_user.as_ref()) => {
                return Err("`register` in Prepare would let a password alone add a device: \
                            add `device_registered = false` to `when`, about the same account"
                    .into());
            }
            Action::Allow { .. }
            | Action::Deny { .. }
            | Action::Ask { .. }
            | Action::Device { .. }
            | Action::Register { .. } => self.ended_by = Some(action.name()),
            _ => {}
        }
        Ok(())
    }

    fn verify(&mut self, action: &'a Action) -> Result<(), String> {
        self.any(action, matches!(action, Action::Webhook(_)))?;
        let mut placeholders = action.texts().into_iter().flat_map(Text::placeholders);
        if placeholders.any(|placeholder| *placeholder == Placeholder::ApprovalUrl) {
            return Err("{approval.url} belongs in Prepare".into());
        }
        let ahead = |change: &str| Err(format!("`{change}` must come after every check"));
        match action {
            Action::Allow { .. } | Action::Ask { .. } | Action::Approval { .. } => {
                return Err(format!("`{}` belongs in Prepare", action.name()));
            }
            Action::Deny { .. } => self.ended_by = Some(action.name()),
            Action::Register { .. } | Action::Deregister { .. } if !self.checked => {
                return ahead(action.name());
            }
            Action::Register { .. } | Action::Deregister { .. } => {
                self.changed_by = Some(action.name());
            }
            _ if action.is_check() => match self.changed_by {
                Some(change) => return ahead(change),
                None => self.checked = true,
            },
            _ => {}
        }
        Ok(())
    }

    fn any(&mut self, action: &'a Action, has_response: bool) -> Result<(), String> {
        if let Some(last) = self.ended_by {
            return Err(format!("`{}` never runs, because it follows `{last}`", action.name()));
        }
        for placeholder in action.texts().into_iter().flat_map(Text::placeholders) {
            match placeholder {
                Placeholder::Storage(field) => self.reads(field)?,
                Placeholder::ApprovalUrl | Placeholder::Approver(_) if !self.has_approver => {
                    return Err(format!("no earlier action `approval` sets {placeholder}"));
                }
                Placeholder::Response if !has_response => {
                    return Err("{response} is only for the webhooks of Verify".into());
                }
                Placeholder::Credentials if !matches!(action, Action::Webhook(_)) => {
                    return Err("{credentials} is only for webhooks".into());
                }
                _ => {}
            }
        }
        match action {
            Action::Set { field, .. } | Action::Generate { field, .. } => {
                self.stored.insert(field);
                field_name(field)
            }
            Action::Compare { field } => self.reads(field),
            Action::Register { template, .. } => {
                self.config.template(template.as_deref()).map(drop)
            }
            Action::Email(_) if self.config.smtp.is_none() => {
                Err("`email` needs an [smtp] section".into())
            }
            Action::Email(email) => email.validate(),
            Action::Webhook(webhook) => webhook.validate(),
            Action::Exec(exec) => {
                self.program_ran = true;
                exec.validate()
            }
            _ => Ok(()),
        }
    }

    fn reads(&self, field: &str) -> Result<(), String> {
        if self.program_ran || self.stored.contains(field) {
            return Ok(());
        }
        Err(format!("no earlier action writes the storage field {field:?}"))
    }

    fn knows_no_device(&self, for_user: Option<&Text>) -> bool {
        let when = &self.handler.when;
        when.device_registered == Some(false) && when.for_user.as_ref() == for_user
    }
}
