//! What is known of the programs behind the services.

use tfad_api::arguments::Argument;

use super::role::Role;
use super::stack::{self, Stack, Tree};
use super::syntax::{self, Call, Directive};
use super::{MODULE, marks, proof};

/// The services whose programs answer every prompt with the one password that they were given.
const ASK_ONCE: [&str; 17] = [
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
    "openvpn",
    "radiusd",
    "postgresql",
    "nginx",
    "squid",
    "samba",
];
const LOCKERS: [&str; 5] = ["i3lock", "slock", "swaylock", "vlock", "kde"];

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

pub fn takes_one_prompt(call: &Call) -> bool {
    use Argument::{ForwardPass, TryFirstPass, UseFirstPass};
    call.arguments
        .iter()
        .any(|word| matches!(Argument::parse(word), Ok(ForwardPass | UseFirstPass | TryFirstPass)))
}

/// Whether `stack` asks for a code at a prompt that the program of `service` cannot show.
pub fn cannot_ask(service: &str, stack: &Stack) -> bool {
    let mut calls = stack.calls(Role::Factor);
    ASK_ONCE.contains(&service) && calls.any(|(_, call)| !takes_one_prompt(call))
}

/// Returns the advice for a service whose program cannot show a second prompt: see [`cannot_ask`].
pub fn one_prompt_advice(tree: &Tree, service: &str) -> String {
    let file = tree.own_file(service);
    let module = format!("auth requisite {MODULE} forward_pass");
    let proven = lines_without_module(tree, service).and_then(|rest| {
        let lines = [vec![module.clone()], rest].concat();
        let draft = tree.with(&file, (lines.join("\n") + "\n").into());
        proof::prove(&draft.stack(service).ok()?).ok()?;
        Some(lines)
    });
    match proven {
        Some(lines) => format!(
            "Make this the whole of {}:\n    {}\nIts users then type the code straight after the \
             password. Without the first line, the password alone will do.",
            file.display(),
            lines.join("\n    "),
        ),
        None => format!(
            "Give {} rules of its own that check the password, and include no file that has the \
             module.\nTo take a code straight after the password, put this ahead of them:\n    {module}",
            file.display(),
        ),
    }
}

/// Returns the service's own rules without the module. An include of a file that has the module, or
/// of `login`, which may get it, becomes an include of the shared file with the password's rules.
fn lines_without_module(tree: &Tree, service: &str) -> Option<Vec<String>> {
    let file = tree.find(service)?;
    let text = marks::undo(&tree.read(&file).ok()?);
    let stack = tree.with(&file, text.clone()).stack(service).ok()?;
    let mut lines = Vec::new();
    for line in syntax::lines(&text) {
        let brought = |role| {
            stack.rules.iter().find(|it| it.origin == line.number && it.role() == Some(role))
        };
        let directive = line.auth().ok()?;
        let borrows_login = directive == Some(Directive::Include("login".into()));
        if brought(Role::Factor).is_none() && !borrows_login {
            let written = String::from_utf8_lossy(&text[line.span.clone()]);
            let words = written.split_whitespace().filter(|word| *word != "\\");
            lines.extend(line.kind().map(|_| Vec::from_iter(words).join(" ")));
        } else if let Some(password) = brought(Role::Password) {
            let shared = password.place.file.file_name()?.to_str();
            lines.push(tree.include(shared.filter(|name| stack::is_shared(name))?, "auth"));
            if let Some(Directive::IncludeAll(name)) = directive {
                let others = ["account", "password", "session"];
                lines.extend(others.map(|kind| format!("{kind} include {name}")));
            }
        }
    }
    Some(lines)
}
