//! Turns what a caller claims about a login into facts.

use std::net::IpAddr;

use tfad_api::audit::{Event, Reason};
use tfad_api::limits;
use tfad_api::login::Claims;

use super::{Host, ssh_key};
use crate::verifier::{Facts, Person, Purpose, Refusal, Result, Rights};

/// A caller's claims, without those that it has no right to make.
pub struct Believed {
    pub claims: Claims,
    pub rights: Rights,
    pub purpose: Purpose,
    is_local: bool,
    /// Whether the user may be sitting at this machine. The module's helper looks closer.
    may_be_present: bool,
}

impl Believed {
    pub fn new(mut claims: Claims, rights: Rights, purpose: Purpose) -> Self {
        let is_local = claims.rhost.is_empty() && is_console(&claims.tty);
        // A server that can ask only once may tell no remote host. A screen locker is the user's.
        let may_be_present = claims.rhost.is_empty()
            && is_a_users_terminal(&claims.tty)
            && (!claims.one_prompt || is_local || rights == Rights::OwnAccount);
        if rights != Rights::Anyone {
            let Claims { ruser, rhost, session, ssh_auth_info, ticket, .. } = &mut claims;
            for claim in [ruser, rhost, session, ssh_auth_info, ticket] {
                claim.clear();
            }
        }
        let purpose = if claims.is_try { Purpose::Try } else { purpose };
        Self { claims, rights, purpose, is_local, may_be_present }
    }

    pub fn require_short_names(&self) -> Result<()> {
        let it = &self.claims;
        let names = [&it.user, &it.service, &it.ruser, &it.rhost, &it.tty, &it.session];
        if names.iter().any(|name| name.len() > limits::NAME) {
            let detail = format!("a name is longer than {} bytes", limits::NAME);
            return Err(Refusal::new(Reason::BadRequest).because(detail));
        }
        Ok(())
    }

    /// The start of the login's entry in the audit log.
    pub fn event(&self) -> Event {
        let claims = &self.claims;
        let address = self.address().map(|address| address.to_string());
        Event {
            kind: self.purpose.event_kind(),
            user: Some(claims.user.clone()),
            service: Some(claims.service.clone()),
            rhost: address.or_else(|| known(&claims.rhost)),
            ruser: known(&claims.ruser),
            tty: known(&claims.tty),
            ..Event::default()
        }
    }

    pub fn facts(&self, host: &Host, user: Person) -> Facts {
        let claims = &self.claims;
        Facts {
            reaches_keys: claims.takes_keys && self.may_be_present && !user.id.is_virtual(),
            user,
            purpose: self.purpose,
            rights: self.rights,
            host: host.audit.host.clone(),
            joined: None,
            service: claims.service.clone(),
            ruser: known(&claims.ruser),
            rhost: known(&claims.rhost),
            tty: known(&claims.tty),
            address: self.address(),
            is_local: self.is_local,
            place: self.place(host),
            ssh_keys: claims.ssh_auth_info.lines().filter_map(ssh_key::parse).collect(),
            nullok: claims.nullok,
            one_prompt: claims.one_prompt,
            silent: claims.silent,
        }
    }

    fn address(&self) -> Option<IpAddr> {
        let parse =
            |text: &str| Some(text.split('%').next()?.parse::<IpAddr>().ok()?.to_canonical());
        let Claims { rhost, ssh_connection, .. } = &self.claims;
        // With `UseDNS yes` the remote host is a name, but sshd also tells the address.
        let client = ssh_connection.split(' ').next().filter(|_| !rhost.is_empty());
        parse(rhost).or_else(|| parse(client?))
    }

    /// Where an exemption by `remember` would hold: a remote address, or a session on its terminal.
    fn place(&self, host: &Host) -> Option<String> {
        let Claims { rhost, session, tty, .. } = &self.claims;
        if !rhost.is_empty() {
            return self.address().map(|address| address.to_string());
        }
        // A server may give all of its clients one made-up terminal, and its session is no user's.
        // Where the program names no terminal at all, the module has put one into the session's name.
        if !is_a_users_terminal(tty) {
            return None;
        }
        let (session, boot) = (known(session)?, host.clock.now().uptime?.boot);
        Some(format!("{boot} {session} {tty}"))
    }
}

fn known(claim: &str) -> Option<String> {
    (!claim.is_empty()).then(|| claim.into())
}

/// Whether this is a real terminal or none, and not a name that a server has made up.
fn is_a_users_terminal(tty: &str) -> bool {
    tty.is_empty() || is_console(tty) || tty.trim_start_matches("/dev/").starts_with("pts/")
}

/// Whether this is a console, a serial line or a local display. Anyone can make a pseudo-terminal.
fn is_console(tty: &str) -> bool {
    let name = tty.strip_prefix("/dev/").unwrap_or(tty);
    let is_number =
        |rest: &str| !rest.is_empty() && rest.bytes().all(|b| b.is_ascii_digit() || b == b'.');
    let numbered = ["tty", "ttyS", "ttyAMA", "ttyUSB", "hvc", ":"];
    name == "console" || numbered.iter().any(|kind| name.strip_prefix(kind).is_some_and(is_number))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_consoles_and_displays_are_local() {
        for tty in ["/dev/tty1", "ttyS0", ":0", ":1.0", "/dev/console"] {
            assert!(is_console(tty), "{tty}");
        }
        for tty in ["/dev/pts/3", "ssh", "/dev/tty", "ttyp0", "localhost:10.0", "cron", ":"] {
            assert!(!is_console(tty), "{tty}");
        }
    }
}
