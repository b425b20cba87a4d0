//! The whole way, with Chromium over HTTPS and the stock ssh, login and sudo.

use std::fs;
use std::path::Path;
use std::process::Command;

use data_encoding::BASE64;
use serde_json::json;
use tfa_tests::web::{Inbox, Web, link_in, number_in};
use tfa_tests::{Browser, CODE_PROMPT, Device, Host, PASSWORD, Terminal, product, run, wait_until};

use super::{GONE, URL, WEB, certify};

const HANDLERS: &str = "
    issuer = 'Example'

    [[handler]]
    name = 'a second person'
    when = { has = 'approver' }
    prepare = [
      { action = 'approval', for_user = '{account.approver}' },
      { action = 'webhook', url = 'INBOX', json = '{approval.url}' },
      { action = 'device' },
    ]
    verify = [{ action = 'device' }]

    [[handler]]
    name = 'push'
    when = { has = 'push' }
    prepare = [
      { action = 'approval' },
      { action = 'webhook', url = 'INBOX', json = '{approval.url}' },
      { action = 'device' },
    ]
    verify = [{ action = 'device' }]";

struct Scene {
    host: Host,
    web: Web,
    inbox: Inbox,
    key_hash: String,
}

impl Scene {
    /// tfad runs with the shim that lets time pass, by the seconds in `/srv/elapsed`.
    fn new() -> Self {
        let host = Host::builder().protect(&["sshd", "login", "sudo"]).build();
        let (inbox, dir) = (Inbox::on(host.listen()), tempfile::tempdir().unwrap());
        let key_hash = certify(dir.path(), "login.example.test");
        for name in ["cert.pem", "key.pem"] {
            host.write(&format!("/etc/tfa-web/{name}"), fs::read(dir.path().join(name)).unwrap());
        }
        let tls = "certificate_file = '/etc/tfa-web/cert.pem'\nkey_file = '/etc/tfa-web/key.pem'";
        host.write("/etc/tfa/tfad.toml", HANDLERS.replace("INBOX", &inbox.url) + WEB + tls);
        host.sh("cc -shared -fPIC -o /srv/uptime.so /run/host/source/tests/shims/uptime.c
             echo 'alice ALL=(ALL) ALL' >/etc/sudoers.d/alice")
            .ok();
        let tfad = "setpriv --reuid tfad --regid tfad --init-groups env -C /srv LD_PRELOAD=./uptime.so tfad";
        host.start_service("tfad", tfad);
        wait_until("tfad is ready", || host.sh("tfactl status").status == 0);
        host.start_sshd();
        Self { web: Web::on(&host), host, inbox, key_hash }
    }

    fn phone(&self) -> Browser {
        Browser::for_https(self.web.port, &self.key_hash)
    }

    fn invite(&self, user: &str) -> String {
        link_in(&self.host.sh(&format!("tfactl invite {user}")).ok().stdout)
    }

    /// The stock client at the second prompt, and that prompt.
    fn ssh(&self, user: &str) -> (Terminal, String) {
        at_the_prompt(
            self.host.ssh(&format!("-o NumberOfPasswordPrompts=1 {user}@localhost echo welcome")),
        )
    }
}

fn at_the_prompt(mut terminal: Terminal) -> (Terminal, String) {
    terminal.expect("assword");
    let prompt = terminal.answer(": ", PASSWORD).expect(CODE_PROMPT);
    (terminal, prompt)
}

fn screenshot(browser: &Browser) -> Vec<u8> {
    let height = browser.evaluate("document.querySelector('main').offsetHeight");
    let clip = json!({ "x": 0, "y": 0, "width": 360, "height": height, "scale": 1 });
    let shot = browser
        .devtools("Page.captureScreenshot", json!({ "clip": clip, "captureBeyondViewport": true }));
    BASE64.decode(shot["data"].as_str().unwrap().as_bytes()).unwrap()
}

/// Waits for `text`, and checks that the page fits a phone and has a label for each control. With
/// `TFA_SCREENSHOTS`, it saves the page in that directory, in both themes.
#[track_caller]
fn look(browser: &Browser, text: &str, name: &str) -> String {
    let shown = browser.expect(text);
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth"), 360, "{name}");
    let unnamed = "[...document.querySelectorAll('input:not([type=hidden]), button, a')]\
                   .filter(it => !(it.labels?.[0] ?? it).textContent.trim()).length";
    assert_eq!(browser.evaluate(unnamed), 0, "{name}");
    if let Some(dir) = std::env::var_os("TFA_SCREENSHOTS") {
        for theme in ["dark", "light"] {
            let features = json!([{ "name": "prefers-color-scheme", "value": theme }]);
            browser.devtools("Emulation.setEmulatedMedia", json!({ "features": features }));
            fs::write(Path::new(&dir).join(format!("{name}-{theme}.png")), screenshot(browser))
                .unwrap();
        }
    }
    shown
}

#[track_caller]
fn assert_no_script_or_policy_errors(browser: &Browser) {
    let mut lines = browser.console();
    lines.retain(|line| line["source"] != "network" && line["level"] == "SEVERE");
    assert!(lines.is_empty(), "{lines:#?}");
}

#[test]
#[ignore = "needs root"]
fn a_passkey_is_added_by_link_and_logins_are_approved_denied_expired_pushed_and_seconded() {
    let scene = Scene::new();
    let (host, phone) = (&scene.host, scene.phone());
    let link = scene.invite("alice");
    look(phone.open(&link), "the account alice at Example", "invitation");
    look(phone.press("Add a passkey"), "Your passkey is added", "passkey-added");
    look(phone.open(&link), GONE, "gone");

    let (mut ssh, prompt) = scene.ssh("alice");
    let link = link_in(&prompt);
    // A page under another name gets no signature, or one that tfad refuses.
    phone
        .open(&link.replace("login.", "log1n."))
        .press("Approve")
        .expect("do not work at this address");
    phone.open(&link.replace("login.", "evil.login.")).press("Approve").expect("cannot approve");
    assert!(host.expect_log("guess").contains("origin"));
    let page = look(phone.open(&link), "Approve this login?", "approval");
    for fact in ["User\nalice", "Host\ntesthost", "Service\nsshd", "From\n", "Time\n"] {
        assert!(page.contains(fact), "{page}");
    }
    phone.set_user_verified(false);
    look(phone.press("Approve"), "No passkey was used", "cancelled");
    phone.set_user_verified(true);
    ssh.send_hidden("").expect("Not approved yet");
    look(phone.open(&link).tab_and_enter(), "Approved", "approved");
    ssh.answer(CODE_PROMPT, "").finish().ok().says("welcome");

    let (mut ssh, prompt) = scene.ssh("alice");
    look(phone.open(&link_in(&prompt)).press("Deny"), "Denied", "denied");
    ssh.send_hidden("").finish().exits(255);
    // authpriv.crit
    assert!(host.expect_log(": deny reason=approval-denied").starts_with("<82>"));

    let (mut ssh, prompt) = scene.ssh("alice");
    phone.open(&link_in(&prompt));
    host.write("/srv/elapsed", "120");
    phone.press("Approve").expect(GONE);
    ssh.send_hidden("").finish().exits(255);
    host.expect_log("login refuse reason=approval-expired");

    let (mut sudo, prompt) = at_the_prompt(host.terminal("alice", "sudo id -un"));
    phone.open(&link_in(&prompt)).press("Approve").expect("Approved");
    sudo.send_hidden("").finish().ok().says("root");
    let (mut console, prompt) = at_the_prompt(host.console("alice"));
    phone.open(&link_in(&prompt)).press("Approve").expect("Approved");
    console.send_hidden("").expect("alice@testhost");

    host.sh("tfactl set alice push=yes; tfactl set bob approver=alice").ok();
    let (mut ssh, prompt) = scene.ssh("alice");
    look(phone.open(scene.inbox.next().as_str().unwrap()), "The number", "pushed");
    look(phone.fill("number", "0").press("Approve"), "not the number", "wrong-number");
    phone.fill("number", &number_in(&prompt)).press("Approve").expect("Approved");
    ssh.send_hidden("").finish().ok().says("welcome");

    let (mut ssh, prompt) = scene.ssh("bob");
    let page = look(
        phone.open(scene.inbox.next().as_str().unwrap()),
        "approval of alice",
        "second-person",
    );
    assert!(page.contains("User\nbob"), "{page}");
    phone.fill("number", &number_in(&prompt)).press("Approve").expect("Approved");
    ssh.send_hidden("").finish().ok().says("welcome");
    assert!(host.expect_log(r#"login pass reason=approved rhost="#).contains("user="));
    host.expect_log(r#"handler="a second person" device="passkey" detail="for_user alice""#);

    look(phone.open(URL), "approves logins", "front");
    host.stop_service("tfad", "TERM");
    look(phone.open(&link), "out of order", "unavailable");
    assert_no_script_or_policy_errors(&phone);
}

#[test]
#[ignore = "needs root"]
fn an_app_is_added_from_the_qr_code_and_the_recovery_codes_are_copied_downloaded_and_printed() {
    let scene = Scene::new();
    let phone = scene.phone();
    let page = look(
        phone.open(&scene.invite("alice")).press("Use an authenticator app"),
        "Confirm",
        "app",
    );
    let mut zbarimg = Command::new("zbarimg");
    zbarimg.args(["--quiet", "--raw", "--nodbus", "png:-"]);
    let scanned = run(zbarimg, screenshot(&phone)).ok().stdout;
    assert_eq!(phone.evaluate("document.querySelector('a').href"), scanned.trim());
    let app = Device::from_uri(&scanned);
    assert!(page.replace(' ', "").contains(&app.secret), "{page}");

    look(phone.fill("code", &app.wrong_code()).press("Confirm"), "does not fit", "wrong-code");
    let page =
        look(phone.fill("code", &app.code()).press("Confirm"), "Your app is added", "app-added");
    let is_code = |line: &&str| line.len() == 23 && line.starts_with(char::is_numeric);
    let codes = String::from_iter(page.lines().filter(is_code).map(|code| format!("{code}\n")));
    assert_eq!(codes.lines().count(), 10);

    let permissions = ["clipboardReadWrite", "clipboardSanitizedWrite"];
    phone.devtools("Browser.grantPermissions", json!({ "permissions": permissions }));
    phone.press("Copy").expect("are copied");
    assert_eq!(phone.evaluate("navigator.clipboard.readText()"), codes);
    phone.press("Download");
    let file = phone.download("recovery-codes.txt");
    wait_until("it is saved", || fs::read_to_string(&file).is_ok_and(|it| it.ends_with(&codes)));
    phone.evaluate("void (window.print = () => document.body.append('to the printer'))");
    phone.press("Print").expect("to the printer");
    assert_no_script_or_policy_errors(&phone);

    for code in [&app.next_code(), codes.lines().next().unwrap()] {
        scene.ssh("alice").0.send_hidden(code).finish().ok().says("welcome");
    }
}

#[test]
#[ignore = "needs root"]
fn without_a_terminal_the_demo_shows_it_all_by_itself() {
    let mut demo = Command::new(env!("CARGO_BIN_EXE_tfa-demo-web"));
    demo.env("TFA_BUILD_DIR", product::dir());
    let shown = run(demo, "").ok().says("http://localhost:").says("Your app is added");
    shown.says("\nLogged in as alice").says("approval-denied").says("\nLogged in as bob");
}
