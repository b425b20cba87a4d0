//! The actions that stay inside the daemon.

use tfa_tests::qr::{Theme, scan};
use tfa_tests::{Device, Outcome, Rig, Status};

use super::{assert_fails, handler, set};

const DEVICE: &str = "{ action = 'device' }";

fn shown(outcome: &Outcome) -> String {
    [&outcome.messages[..], &outcome.prompts].concat().join("\n")
}

fn devices(rig: &Rig, user: &str) -> Vec<String> {
    let devices = rig.account(user).devices;
    devices.into_iter().map(|device| device.name).collect()
}

#[test]
fn texts_expand_once_and_reach_the_terminal_without_escapes() {
    let prepare = "{ action = 'set', field = 'word', value = '{account.word}' },
                   { action = 'say', message = '{user} {service} {rhost} {storage.word} {ruser}' },
                   { action = 'ask', message = '{{user}}? ', echo = true }";
    let verify = "{ action = 'compare', field = 'word' }, { action = 'say', message = 'Welcome' }";
    let rig = Rig::with_config(&handler(prepare, verify));
    set(&rig, "alice", "word={host}");
    let mut login = rig.pam("alice").rhost("192.0.2.1").ruser("\x1b[2J").begin();
    let outcome = login.answers(&["{host}"]);
    assert_eq!(outcome.status, Status::Success);
    assert!(login.echo);
    for text in ["alice test 192.0.2.1 {host} ", "{user}? ", "Welcome"] {
        assert!(shown(&outcome).contains(text), "{text}: {outcome:?}");
    }
    assert!(!shown(&outcome).contains('\x1b'), "{outcome:?}");
    assert_fails(&rig, rig.pam("bob"), "set", "{account.word} has no value");
}

#[test]
fn deny_refuses_with_its_message_before_the_question_or_after_a_passed_check() {
    let deny = "{ action = 'deny', message = 'Not today, {user}.' }";
    for config in [handler(deny, ""), handler(DEVICE, &format!("{DEVICE}, {deny}"))] {
        let rig = Rig::with_config(&config);
        let outcome = rig.pam("alice").answers(&[&rig.enroll("alice").code()]);
        assert_eq!(outcome.status, Status::AuthErr);
        assert!(outcome.told("Not today, alice."), "{outcome:?}");
        rig.expect_log("reason=denied");
    }
}

#[test]
fn every_check_must_pass_and_nothing_runs_after_a_failed_one() {
    let prepare = "{ action = 'set', field = 'a', value = '{ruser}' },
                   { action = 'set', field = 'b', value = '{rhost}' },
                   { action = 'ask', message = '? ' }";
    let verify = "{ action = 'compare', field = 'a' }, { action = 'say', message = 'between' },
                  { action = 'compare', field = 'b' }";
    let rig = Rig::with_config(&handler(prepare, verify));
    let login = |a, b| rig.pam("alice").ruser(a).rhost(b).answers(&["x"]);
    assert_eq!(login("x", "y").status, Status::AuthErr);
    let first_fails = login("y", "x");
    assert_eq!(first_fails.status, Status::AuthErr);
    assert!(!first_fails.told("between"));
    assert_eq!(login("x", "x").status, Status::Success);
}

#[test]
fn deregister_removes_the_named_device_only_after_a_right_code_in_a_stack_that_passes() {
    let verify = format!("{DEVICE}, {{ action = 'deregister', device = 'loaner' }}");
    let rig = Rig::with_config(&handler(DEVICE, &verify));
    rig.enroll("alice");
    let loaner = rig.enroll_device("alice", "loaner", None);
    let wrong = rig.pam("alice").answers_and_setcred(&["12"]);
    assert_eq!(wrong.status, Status::AuthErr);
    let failing = rig.pam("alice").stack("auth required {tfa}\nauth required pam_deny.so");
    failing.answers(&[&loaner.code()]);
    rig.expect_log("the rest of the login failed");
    assert_eq!(devices(&rig, "alice"), ["phone", "loaner"]);

    let last = rig.pam("alice").answers_and_setcred(&[&loaner.next_code()]);
    assert_eq!(last.status, Status::Success);
    assert_eq!(devices(&rig, "alice"), ["phone"]);
}

#[test]
fn one_login_can_replace_the_devices_of_another_account() {
    let verify = format!(
        "{DEVICE}, {{ action = 'deregister', for_user = '{{ruser}}' }},
         {{ action = 'register', for_user = '{{ruser}}', template = 'long' }}"
    );
    let template = "template = [{ name = 'long', digits = 8 }]\n";
    let config = [template, &handler(DEVICE, &verify), "when.service = 'desk'"].concat();
    let rig = Rig::with_config(&config);
    let (alices, lost) = (rig.enroll("alice"), rig.enroll("bob"));

    let mut login = rig.pam("alice").service("desk").ruser("bob").begin();
    login.prompt();
    login.answer(alices.code());
    let new = Device::from_uri(&scan(&login.prompt(), Theme::Dark).unwrap());
    login.answer(new.code());
    assert_eq!(login.answers(&[""]).status, Status::Success);
    assert_eq!(login.setcred(), Status::Success);

    assert_eq!(new.digits, 8);
    assert_eq!(devices(&rig, "alice"), ["phone"]);
    assert_eq!(rig.login("bob", &lost.code()), Status::AuthErr);
    assert_eq!(rig.login("bob", &new.next_code()), Status::Success);
}
