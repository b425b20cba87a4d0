//! What the daemon makes of a caller's claims.

use std::net::IpAddr;

use tfad_api::limits;
use tfad_api::login::Request as Claims;
use tfad_api::registry::Event;

use super::Purpose;
use super::ssh_key::{self, SshKey};
use super::stop::{Flow, Stop};

pub struct Request {
    pub purpose: Purpose,
    /// Whether the caller may verify anyone, and is believed.
    pub privileged: bool,
    /// As it was typed.
    pub user: String,
    pub service: String,
    pub ruser: Option<String>,
    pub rhost: Option<String>,
    pub tty: Option<String>,
    pub address: Option<IpAddr>,
    pub is_local: bool,
    pub session: Option<String>,
    pub ssh_keys: Vec<SshKey>,
    pub failed_ticket: String,
    pub nullok: bool,
    pub no_safe_mode: bool,
    pub one_prompt: bool,
    pub silent: bool,
}

impl Request {
    pub fn new(claims: Claims, purpose: Purpose) -> Self {
        let known = |text: String| Some(text).filter(|text| !text.is_empty());
        let (rhost, tty) = (known(claims.rhost), known(claims.tty));
        // With `UseDNS yes` the host is a name, but sshd also tells the address.
        let client = claims.ssh_connection.split(' ').next().unwrap_or_default();
        Self {
            purpose: if claims.trial {
                Purpose::Trial
            } else {
                purpose
            },
            privileged: true,
            user: claims.user,
            service: claims.service,
            ruser: known(claims.ruser),
            address: (rhost.as_deref())
                .and_then(|rhost| address(rhost).or_else(|| address(client))),
            is_local: rhost.is_none() && tty.as_deref().is_some_and(is_console),
            rhost,
            tty,
            session: known(claims.session),
            ssh_keys: claims
                .ssh_auth_info
                .lines()
                .filter_map(ssh_key::parse)
                .collect(),
            failed_ticket: claims.ticket,
            nullok: claims.nullok,
            no_safe_mode: claims.no_safe_mode,
            one_prompt: claims.one_prompt,
            silent: claims.silent,
        }
    }

    pub fn drop_privileges(&mut self) {
        self.privileged = false;
        (self.ruser, self.rhost, self.address, self.session) = (None, None, None, None);
        self.ssh_keys.clear();
        self.failed_ticket.clear();
    }

    /// Whether this login may register, deregister, remember or use the override.
    pub fn may_change_things(&self) -> bool {
        self.privileged && self.purpose == Purpose::Login
    }

    pub fn may_register(&self) -> bool {
        self.may_change_things() && !self.one_prompt
    }

    pub fn check_lengths(&self) -> Flow<()> {
        let optional = [&self.ruser, &self.rhost, &self.tty, &self.session];
        let mut names = [&self.user, &self.service]
            .into_iter()
            .chain(optional.into_iter().flatten());
        if names.any(|name| name.len() > limits::NAME) {
            let detail = format!("a name is longer than {} bytes", limits::NAME);
            return Err(Stop::refuse("bad-request").because(detail));
        }
        Ok(())
    }

    /// Where `remember` would hold: a remote address, or a session on its terminal.
    pub fn place(&self, boot: Option<&str>) -> Option<String> {
        if self.rhost.is_some() {
            return self.address.map(|address| address.to_string());
        }
        // Where the program names no terminal, the module has put one into the session's name.
        let tty = self.tty.as_deref().unwrap_or_default();
        Some(format!("{} {} {tty}", boot?, self.session.as_ref()?))
    }

    pub fn event(&self) -> Event {
        let kind = match self.purpose {
            Purpose::Login => "login",
            Purpose::Trial => "try",
            Purpose::Proof => "prove",
        };
        Event {
            event: kind.into(),
            user: Some(self.user.clone()),
            service: Some(self.service.clone()),
            rhost: (self.address.map(|address| address.to_string())).or_else(|| self.rhost.clone()),
            ruser: self.ruser.clone(),
            tty: self.tty.clone(),
            ..Event::default()
        }
    }
}

fn address(text: &str) -> Option<IpAddr> {
    let without_zone = text.split('%').next()?;
    without_zone
        .parse()
        .ok()
        .map(|address: IpAddr| address.to_canonical())
}

/// A console, a serial line or a local display. Anyone can make a pseudo-terminal.
fn is_console(tty: &str) -> bool {
    let name = tty.strip_prefix("/dev/").unwrap_or(tty);
    let is_number =
        |rest: &str| !rest.is_empty() && rest.bytes().all(|b| b.is_ascii_digit() || b == b'.');
    let numbered = ["tty", "ttyS", "ttyAMA", "ttyUSB", "hvc", ":"];
    name == "console"
        || numbered
            .iter()
            .any(|kind| name.strip_prefix(kind).is_some_and(is_number))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_consoles_and_displays_are_local() {
        for tty in ["/dev/tty1", "ttyS0", ":0", ":1.0", "/dev/console"] {
            assert!(is_console(tty), "{tty}");
        }
        for tty in [
            "/dev/pts/3",
            "ssh",
            "/dev/tty",
            "ttyp0",
            "localhost:10.0",
            "cron",
            ":",
        ] {
            assert!(!is_console(tty), "{tty}");
        }
    }
}
