//! What is known of the programs behind the services.

use tfad_api::arguments::Argument;

use super::role::Role;
use super::stack::{Stack, Tree};
use super::syntax::Call;

/// The services whose programs answer every prompt with the one password that they were given.
const ASK_ONCE: [&str; 19] = [
    "sddm",
    "plasmalogin",
    "ly",
    "i3lock",
    "slock",
    "swaylock",
    "xrdp-sesman",
    "vsftpd",
    "proftpd",
    "pure-ftpd",
    "dovecot",
    "smtp",
    "imap",
    "cups",
    "radiusd",
    "postgresql",
    "nginx",
    "squid",
    "samba",
];
const LOCKERS: [&str; 5] = ["i3lock", "slock", "swaylock", "vlock", "kde"];
/// The service of every program that asks through polkit.
pub const POLKIT: &str = "polkit-1";

/// Whether `service` is a screen locker. A locker runs as its user, and so cannot register a
/// device.
pub fn is_locker(service: &str) -> bool {
    LOCKERS.contains(&service) || service.ends_with("screensaver")
}

/// If a display manager uses `service` to start a session without a password, returns the service
/// at which its users log in.
pub fn login_service_of<'a>(tree: &Tree, service: &'a str) -> Option<&'a str> {
    let endings = ["-greeter", "-autologin", "-launch-environment"];
    let manager = endings.iter().find_map(|it| service.strip_suffix(it))?;
    Some(if manager == "gdm" { "gdm-password" } else { manager })
        .filter(|login| tree.find(login).is_some())
}

/// Whether `name` is a program that has polkit ask for the password, or the service under which
/// such a program opens its session.
pub fn asks_through_polkit(name: &str) -> bool {
    matches!(name, "run0" | "systemd-run0" | "systemd-run" | "pkexec" | "polkit")
}

/// Whether the program of `service` cannot show a second prompt.
pub fn asks_once(service: &str) -> bool {
    ASK_ONCE.contains(&service)
}

pub fn takes_one_prompt(call: &Call) -> bool {
    use Argument::{ForwardPass, TryFirstPass, UseFirstPass};
    call.arguments
        .iter()
        .any(|word| matches!(Argument::parse(word), Ok(ForwardPass | UseFirstPass | TryFirstPass)))
}

/// Whether `stack` asks for a code at a prompt that the program of `service` cannot show.
pub fn cannot_ask(service: &str, stack: &Stack) -> bool {
    let mut calls = stack.calls(Role::Factor);
    asks_once(service) && calls.any(|(_, call)| !takes_one_prompt(call))
}
