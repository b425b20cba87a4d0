//! Examines whether SELinux keeps login programs from the daemon, or the daemon from what its
//! configuration names.

use std::os::unix::net::UnixStream;
use std::path::Path;

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use tfad_api::admin::DaemonStatus;
use tfad_api::paths;
use tfad_config::{Action, Config, REFUSES_LOGINS};

use super::Finding;
use crate::system::selinux::{self, Policy};
use crate::system::systemd;

/// The domains of sshd and login, in the reference policy and in Fedora's. They stand for every
/// program that loads the module.
const LOGIN_DOMAINS: [&str; 2] = ["sshd_t", "local_login_t"];
/// Types of tfa's own policy module.
const DAEMON_TYPE: &str = "tfad_t";
const SOCKET_TYPE: &str = "tfad_runtime_t";

/// The boolean that a joined host needs, and what it allows.
const TO_JOIN: (&str, &str) = ("tfad_connect_verifier", "connecting to a verifier");

pub const LOAD_THE_MODULE: &str = "Load tfa's policy module: /usr/share/tfa/selinux/module load";

/// The finding for a host whose login programs may not connect to the daemon. The loaded policy is
/// asked, so an admin's own rules count as well as tfa's module.
pub fn examine_access(status: Option<&DaemonStatus>) -> Option<Finding> {
    let policy = Policy::loaded()?;
    let socket = Path::new(status.and_then(|it| it.socket.as_deref()).unwrap_or(paths::SOCKET));
    let is_denied = |permission, class, label: Option<String>, our_type| {
        label.is_some_and(|label| {
            let answers = LOGIN_DOMAINS.map(|it| policy.allows(it, permission, class, &label));
            match answers {
                [None, None] => selinux::type_of(&label) != our_type,
                _ => answers.contains(&Some(false)),
            }
        })
    };
    let denied = is_denied("write", "sock_file", selinux::label_of_file(socket), SOCKET_TYPE)
        || is_denied("connectto", "unix_stream_socket", label_of_daemon(socket), DAEMON_TYPE);
    denied.then(|| finding(&policy, "login programs from tfad", LOAD_THE_MODULE))
}

/// The findings for booleans that are off although the configuration needs them.
pub fn examine_booleans(status: Option<&DaemonStatus>) -> Vec<Finding> {
    let Some(policy) = Policy::loaded() else {
        return Vec::new();
    };
    // The daemon itself reports a configuration that does not load.
    let Ok(config) = tfad_config::load(Path::new(status.map_or(paths::CONFIG, |it| &it.config)))
    else {
        return Vec::new();
    };
    let of_joined = status.and_then(|it| it.joined.as_ref()).map(|_| TO_JOIN);
    let off = needed_booleans(&config)
        .chain(of_joined)
        .filter(|(name, _)| policy.boolean(name) == Some(false));
    off.map(|(name, purpose)| {
        let fix = format!("{REFUSES_LOGINS} Run: setsebool -P {name} on");
        finding(&policy, &format!("tfad from {purpose}"), &fix)
    })
    .collect()
}

/// What to do, if SELinux may be why the daemon cannot join a verifier.
pub fn advice_on_joining() -> Option<String> {
    let (name, purpose) = TO_JOIN;
    let is_off = Policy::loaded().filter(|it| it.enforces)?.boolean(name) == Some(false);
    is_off.then(|| format!("SELinux keeps tfad from {purpose}. Run: setsebool -P {name} on"))
}

/// The booleans that `config` needs, each with what it allows.
fn needed_booleans(config: &Config) -> impl Iterator<Item = (&'static str, &'static str)> {
    let actions = config.handlers().flat_map(|it| it.prepare().chain(it.verify()));
    let of_actions = actions.filter_map(|action| match action {
        Action::Email(_) => Some(("tfad_send_mail", "sending mail")),
        Action::Webhook(_) => Some(("tfad_connect_http", "calling webhooks")),
        Action::Exec(_) => Some(("tfad_exec_programs", "running programs")),
        _ => None,
    });
    let of_store = ("tfad_connect_postgresql", "connecting to PostgreSQL");
    let of_verifier = config.verifier.listen.map(|_| ("tfad_serve_hosts", "listening for hosts"));
    of_actions.chain(config.store.url.is_some().then_some(of_store)).chain(of_verifier)
}

fn finding(policy: &Policy, whom_from_what: &str, fix: &str) -> Finding {
    if policy.enforces {
        Finding::problem("selinux", format!("SELinux keeps {whom_from_what}"), fix)
    } else {
        let message = format!("once it enforces, SELinux will keep {whom_from_what}");
        Finding::warning("selinux", message, fix)
    }
}

fn label_of_daemon(socket: &Path) -> Option<String> {
    let listener = getsockopt(&UnixStream::connect(socket).ok()?, PeerCredentials).ok()?.pid();
    // systemd listens in the daemon's place, on a socket that it gives the daemon's label.
    let pid = if listener == 1 { systemd::main_pid("tfad.service")? } else { listener };
    selinux::label_of_process(pid)
}
