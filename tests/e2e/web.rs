//! The web page: invitations by link, and approval by passkey.

mod approvals;
mod chromium;
mod doctor;
mod fleet;
mod handlers;
mod invitations;
mod server;
pub mod visitor;

use std::path::Path;
use std::process::Command;

use tfa_tests::web::{Web, link_in};
use tfa_tests::{CODE_PROMPT, Login, Outcome, Rig, run};

use self::visitor::{Passkey, Visitor};

pub const URL: &str = "https://login.example.test";
/// tfa-web serves plain HTTP, as it does behind a proxy.
pub const WEB: &str = "\n[web]\nurl = 'https://login.example.test'\nlisten = '127.0.0.1:0'\n";
const GONE: &str = "This link does not work";

/// A daemon with its web page.
struct Site {
    rig: Rig,
    web: Web,
    visitor: Visitor,
}

impl Site {
    /// `config` goes before `[web]`.
    fn new(config: &str) -> Self {
        Self::beside(Rig::with_config(&format!("{config}{WEB}")))
    }

    fn beside(rig: Rig) -> Self {
        let web = Web::beside(&rig);
        Self { visitor: Visitor::at_port(web.port), web, rig }
    }

    /// The link of `tfactl invite` with these arguments.
    #[track_caller]
    fn invite(&self, arguments: &[&str]) -> String {
        let invitation = self.rig.tfactl(&[&["invite", "--json"], arguments].concat()).ok().json();
        invitation["url"].as_str().unwrap().into()
    }

    /// Gives a user their first device, a passkey, and returns it with the recovery codes.
    #[track_caller]
    fn enroll(&self, user: &str) -> (Passkey, Vec<String>) {
        let passkey = Passkey::new();
        let added = self.visitor.get(&self.invite(&[user])).add(&passkey).says("is added");
        (passkey, added.recovery_codes())
    }

    /// A login at its prompt, and the link in that.
    #[track_caller]
    fn begin(&self, user: &str) -> (Login, String) {
        let mut login = self.rig.pam(user).service("sshd").rhost("192.0.2.7").begin();
        let prompt = login.prompt();
        assert!(prompt.ends_with(CODE_PROMPT), "{prompt}");
        (login, link_in(&prompt))
    }
}

#[track_caller]
fn answer(mut login: Login, text: &str) -> Outcome {
    login.answer(text);
    login.finish()
}

fn at_once<T: Send>(count: usize, job: impl Fn() -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..count).map(|_| scope.spawn(&job)));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Writes `cert.pem` and `key.pem` for `name`, and returns the hash by which Chromium knows the key.
#[track_caller]
pub fn certify(dir: &Path, name: &str) -> String {
    let script = r#"
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30 \
            -subj "/CN=$0" -addext "subjectAltName=DNS:$0" -keyout key.pem -out cert.pem
        openssl pkey -in key.pem -pubout -outform der | openssl dgst -sha256 -binary | base64"#;
    let mut sh = Command::new("sh");
    sh.args(["-ec", script, name]).current_dir(dir);
    run(sh, "").ok().stdout.trim().into()
}

/// The first TOML example under a heading of docs/handlers.md, with `changes`, which must all
/// apply, so that no test calls a real server.
#[track_caller]
pub fn recipe(heading: &str, changes: &[(&str, &str)]) -> String {
    let page = include_str!("../../docs/handlers.md");
    let (_, section) = page.split_once(&format!("# {heading}\n")).expect(heading);
    let mut text = section.split("```").nth(1).unwrap().strip_prefix("toml").unwrap().to_owned();
    for (old, new) in changes {
        assert!(text.contains(old), "{heading} has no {old:?}");
        text = text.replace(old, new);
    }
    text
}
