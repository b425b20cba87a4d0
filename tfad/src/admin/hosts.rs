//! A verifier's hosts, and the key that they know it by.

use std::sync::Arc;
use std::time::Duration;

use tfad_api::admin::{
    FaultKind, HostCounts, HostInfo, HostInvitationInfo, HostPage, HostToken, InviteHost,
    ListHosts, RekeyVerifier, RemoveHost, RemovedHost, VerifierRekeyed,
};
use tfad_api::audit::{Event, EventKind};

use super::{Fault, Reply, Session};
use crate::account::KeyBytes;
use crate::account::fleet::{HostInvitation, HostRecord, is_host_name};
use crate::clock::whole_second;
use crate::daemon::Running;
use crate::locks::lock;
use crate::net::tls;
use crate::net::token::{SECRET_BYTES, Token};
use crate::verifier::JoinedHost;
use crate::verifier::budget::Budget;

const LONGEST_INVITATION: u64 = 366 * 24 * 60 * 60;
const MOST_LABELS: usize = 32;
const MOST_USES: u32 = 1_000_000;

pub fn invite(session: &mut Session<'_>, call: InviteHost) -> Reply<HostToken> {
    let running = central(session)?;
    let (registry, path) = (&running.registry, session.daemon.paths.config.display());
    let listen = running.config.verifier.listen.ok_or_else(|| {
        Fault::invalid(format!(
            "this tfad is no verifier yet\n\
             Add these two lines to {path}, and run `tfactl reload`:\n  \
             [verifier]\n  listen = \"0.0.0.0:7443\""
        ))
    })?;
    let uses_left = match (&call.name, call.uses) {
        (Some(_), None) => 1,
        (None, Some(uses @ 1..=MOST_USES)) => uses,
        _ => return Err(Fault::invalid("give a host's name, or a number of uses up to a million")),
    };
    let name = call.name.as_deref().map(host_name).transpose()?;
    if call.labels.len() > MOST_LABELS || !call.labels.iter().all(|it| tfad_config::is_label(it)) {
        let limits = "each of 1 to 64 letters, digits and - _ . : =";
        return Err(Fault::invalid(format!("a host takes {MOST_LABELS} labels, {limits}")));
    }
    let lasts = Some(call.expires_seconds).filter(|it| (1..=LONGEST_INVITATION).contains(it));
    let now = registry.now()?;
    let expires = lasts.and_then(|it| now.checked_add(Duration::from_secs(it)).ok());
    let expires = expires.ok_or_else(|| Fault::invalid("a token lasts from a second to a year"))?;

    let first_key = tls::new_key().map_err(unavailable)?;
    let keys = registry
        .change_verifier_keys(None, |keys| keys.extend(keys.is_empty().then_some(first_key)))?;
    let token = Token { verifier_key: newest(&keys)?, secret: KeyBytes::random(SECRET_BYTES)? };
    let invitation = HostInvitation {
        hash: HostInvitation::hash_of(&token.secret),
        name,
        labels: call.labels,
        may_register: call.may_register,
        expires: whole_second(expires),
        uses_left,
    };
    let info = invitation_info(&invitation);
    let replaces = info.name.as_deref().map(|name| registry.host(name)).transpose()?;
    let detail = format!(
        "invitation {} for {}{}, until {}",
        info.id,
        info.name.clone().unwrap_or_else(|| format!("{uses_left} hosts")),
        if info.may_register { ", which may register" } else { "" },
        info.expires,
    );
    registry.invite_host(invitation, event(session, EventKind::HostInvite, detail))?;
    Ok(HostToken {
        token: token.text(),
        invitation: info,
        listen: session.daemon.listening().and_then(Result::ok).unwrap_or(listen).to_string(),
        replaces: replaces.is_some_and(|(host, _)| host.is_some()),
    })
}

pub fn list(session: &mut Session<'_>, call: ListHosts) -> Reply<HostPage> {
    let running = central(session)?;
    let registry = &running.registry;
    let newest_key = newest(&registry.verifier_record()?.keys).ok();
    let (hosts, next) = registry.hosts(call.after.as_deref().unwrap_or_default())?;
    let info = |(name, host): (String, HostRecord)| {
        let presence = session.daemon.attendance.find(&name).unwrap_or_default();
        let budget = Budget { limits: running.config.verifier, usage: presence.usage.clone() };
        let counts = lock(&presence.counts).clone();
        HostInfo {
            name,
            labels: host.labels,
            may_register: host.may_register,
            version: host.contact.version,
            joined: host.joined,
            last_contact: lock(&presence.last_contact).unwrap_or_default().max(host.contact.time),
            knows_newest_key: Some(host.contact.verifier_key) == newest_key,
            seen: HostCounts { over_budget: budget.used_up().is_some(), ..counts },
        }
    };
    let invitations = call.after.is_none().then(|| registry.open_host_invitations()).transpose()?;
    Ok(HostPage {
        hosts: hosts.into_iter().map(info).collect(),
        invitations: invitations.iter().flatten().map(invitation_info).collect(),
        next,
    })
}

pub fn remove(session: &mut Session<'_>, call: RemoveHost) -> Reply<RemovedHost> {
    let (registry, name) = (&central(session)?.registry, host_name(&call.name)?);
    let (open, mut withdrawn_invitations) = (registry.open_host_invitations()?, Vec::new());
    for invitation in open.iter().filter(|it| it.id() == name || it.name.as_ref() == Some(&name)) {
        let event =
            event(session, EventKind::HostRemove, format!("invitation {}", invitation.id()));
        registry.withdraw_host_invitation(invitation.id(), event)?;
        withdrawn_invitations.push(invitation.id().into());
    }
    let host =
        registry.remove_host(&name, None, event(session, EventKind::HostRemove, name.clone()))?;
    if host.is_none() && withdrawn_invitations.is_empty() {
        return Err(no_such_host(&name));
    }
    let still_open =
        host.as_ref().and_then(|host| open.iter().find(|it| it.id() == host.invitation));
    let warning = still_open.map(|invitation| {
        format!(
            "the token that {name} joined with is still open, and whoever has it can join again\n\
             Withdraw it: tfactl host remove {}",
            invitation.id()
        )
    });
    Ok(RemovedHost { name, removed: host.is_some(), withdrawn_invitations, warning })
}

pub fn rekey(session: &mut Session<'_>, call: RekeyVerifier) -> Reply<VerifierRekeyed> {
    let running = central(session)?;
    let before = running.registry.verifier_record()?.keys;
    let (fingerprint, new_key) = (newest(&before)?, tls::new_key().map_err(unavailable)?);
    if call.finish && !call.force && before.len() > 1 {
        require_all_to_know(&running, &fingerprint)?;
    }
    let detail = if call.finish { "the old keys were dropped" } else { "a new key was added" };
    let event = event(session, EventKind::HostRekey, detail.into());
    let old_ids = Vec::from_iter(before.iter().rev().skip(1).map(KeyBytes::id));
    let keys = running.registry.change_verifier_keys(Some(event), |keys| {
        if call.finish {
            keys.retain(|key| !old_ids.contains(&key.id()));
        } else {
            keys.push(new_key);
        }
    })?;
    Ok(VerifierRekeyed { fingerprint: newest(&keys)?, old_key_count: keys.len() - 1 })
}

/// A host as its logins would find it, for an explanation.
pub fn joined_host(running: &Running, name: &str) -> Reply<JoinedHost> {
    let name = host_name(name)?;
    let record = running.registry.host(&name)?.0.ok_or_else(|| no_such_host(&name))?;
    let registrars = Vec::from_iter(running.registry.verifier_record()?.registrars);
    let budget = Budget { limits: running.config.verifier, usage: Arc::default() };
    Ok(JoinedHost::new(&name, record, &registrars, budget))
}

/// A host's name in its one spelling.
pub fn host_name(typed: &str) -> Reply<String> {
    Some(typed.to_ascii_lowercase()).filter(|name| is_host_name(name)).ok_or_else(|| {
        Fault::invalid(format!("{typed:?} is not a name of 1 to 253 letters, digits and - _ ."))
    })
}

fn require_all_to_know(running: &Running, fingerprint: &str) -> Reply<()> {
    let mut next = Some(String::new());
    while let Some(after) = next {
        let hosts;
        (hosts, next) = running.registry.hosts(&after)?;
        if let Some((name, _)) = hosts.iter().find(|(_, it)| it.contact.verifier_key != fingerprint)
        {
            return Err(Fault::invalid(format!(
                "{name} has not learned the new key yet, and would be shut out\n\
                 `tfactl host list` shows all such hosts. Wait for them, remove them, or add --force."
            )));
        }
    }
    Ok(())
}

fn central(session: &Session<'_>) -> Reply<Arc<Running>> {
    let running = session.running()?;
    match &running.joined {
        None => Ok(running),
        Some(joined) => Err(Fault::invalid(format!(
            "this host has joined a verifier, and hosts are managed there\n\
             Run it on the verifier ({}).",
            joined.whereabouts()
        ))),
    }
}

fn newest(keys: &[KeyBytes]) -> Reply<String> {
    let none = || {
        Fault::not_found("this verifier has no key yet\nThe first `tfactl host invite` makes it.")
    };
    tls::fingerprint(keys.last().ok_or_else(none)?).map_err(unavailable)
}

fn invitation_info(invitation: &HostInvitation) -> HostInvitationInfo {
    let HostInvitation { name, labels, may_register, expires, uses_left, .. } = invitation.clone();
    HostInvitationInfo {
        id: invitation.id().into(),
        name,
        labels,
        may_register,
        uses_left,
        expires,
    }
}

fn event(session: &Session<'_>, kind: EventKind, detail: String) -> Event {
    Event { detail: Some(detail), ..session.event(kind, None) }
}

fn no_such_host(name: &str) -> Fault {
    Fault::not_found(format!("no host named {name} has joined\nSee `tfactl host list`."))
}

fn unavailable(cause: std::io::Error) -> Fault {
    Fault::new(FaultKind::Unavailable, format!("OpenSSL cannot make or read a key: {cause}"))
}
