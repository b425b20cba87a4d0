//! Whose account a login is, and what happens when the name service cannot tell.

use std::fs;

use tfa_tests::{CODE_PROMPT, Rig, Status, wait_until};
use tfad_api::admin::List;

/// A rig whose name service is `tests/shims/directory.c`.
fn with_a_directory(config: &str) -> Rig {
    let builder = Rig::builder().config(config).user("slow");
    builder.group("admins", &["alice"]).shim("directory").start()
}

#[test]
fn every_spelling_of_a_name_is_the_one_account() {
    let rig = with_a_directory("unenrolled = 'allow'");
    let phone = rig.enroll("alice");
    let code = phone.code();

    let mut login = rig.pam("Alice").begin();
    assert_eq!(login.answers(&[&code]).status, Status::Success);
    assert_eq!(login.state().user, "Alice");
    assert!(rig.expect_log("login pass").contains(r#"user="alice""#));

    for name in ["alice", "ALICE", "alice@corp.example", r"CORP\alice"] {
        assert_eq!(rig.login(name, &code), Status::AuthErr, "{name}");
        assert_eq!(rig.login(name, &phone.wrong_code()), Status::AuthErr);
    }
    assert_eq!(rig.account("alice").failures, 4);
}

#[test]
fn a_failed_look_up_of_the_user_exempts_no_one() {
    let rig = with_a_directory("unenrolled = 'allow'");
    assert_eq!(rig.pam("bob").answers(&[]).status, Status::Ignore);
    rig.write("outage", "");
    assert_eq!(rig.login("bob", "123456"), Status::AuthinfoUnavail);
}

const ADMINS_ONLY: &str = r#"
    [[handler]]
    name = "all but admins"
    unless = { group = ["admins"] }
    prepare = [{ action = "allow" }]
"#;

#[test]
fn a_failed_look_up_of_a_group_exempts_no_one() {
    let rig = with_a_directory(ADMINS_ONLY);
    assert_eq!(rig.login("bob", "123456"), Status::Ignore);
    assert_eq!(rig.login("alice", "123456"), Status::AuthErr);
    rig.write("group-outage", "");
    assert_eq!(rig.login("alice", "123456"), Status::AuthinfoUnavail);
}

#[test]
fn a_condition_on_a_group_that_does_not_exist_refuses() {
    let rig = with_a_directory(&ADMINS_ONLY.replace(r#"["admins"]"#, r#"["admnis"]"#));
    assert_eq!(rig.login("alice", "123456"), Status::AuthinfoUnavail);
    assert!(rig.expect_log("login unavailable").contains("admnis"));
}

#[test]
fn a_slow_look_up_delays_no_other_login() {
    let rig = with_a_directory("");
    let phone = rig.enroll("alice");
    rig.write("stall", "");
    let mut slow = rig.pam("slow").args("timeout=600").begin();
    wait_until("the look-up has begun", || rig.path("stalled").exists());

    assert_eq!(rig.login("alice", &phone.code()), Status::Success);
    fs::remove_file(rig.path("stall")).unwrap();
    assert_eq!(slow.prompt(), CODE_PROMPT);
}

#[test]
fn unknown_and_unenrolled_users_look_like_a_wrong_code_and_leave_no_account() {
    let rig = Rig::new();
    let wrong = rig.enroll("alice").wrong_code();
    let attempt = |user: &[u8]| {
        let mut login = rig.pam(user).begin();
        (login.answers(&[&wrong]), login.echo)
    };
    let usual = attempt(b"alice");
    assert_eq!(usual.0.status, Status::AuthErr);
    for user in [b"bob".as_slice(), b"nobody-at-all", b"\xff\xfe"] {
        assert_eq!(attempt(user), usual);
    }
    assert!(rig.expect_log(r#"user="bob""#).contains("reason=no-device"));
    rig.expect_log("reason=unknown-user");

    let accounts = rig.call(&List::default()).accounts;
    let names: Vec<_> = accounts.iter().map(|account| &account.who.user).collect();
    assert_eq!(names, ["alice"]);
}

#[test]
fn an_unknown_user_is_never_exempt_as_unenrolled() {
    let rig = Rig::with_config("unenrolled = 'allow'");
    let outcome = rig.pam("nobody-at-all").args("nullok").answers(&["123456"]);
    assert_eq!(outcome.status, Status::AuthErr);
}

#[test]
fn a_virtual_account_shares_no_device_with_the_unix_account_of_its_name() {
    let rig = Rig::with_config("virtual_services = ['vpn']");
    let code = rig.enroll("alice").code();
    let outcome = rig.pam("alice").service("vpn").answers(&[&code]);
    assert_eq!(outcome.status, Status::AuthErr);
    assert_eq!(rig.login("alice", &code), Status::Success);
}

#[test]
fn names_stay_text_in_the_log() {
    let rig = Rig::new();
    rig.enroll("alice");
    let odd = "x\" user=\"root\nlogin pass reason=code \x1b[2J\r\u{9b}";
    for user in ["alice", odd] {
        let attempt = rig.pam(user).rhost(odd).ruser(odd).tty(odd).service(odd);
        assert_eq!(attempt.answers(&[odd]).status, Status::AuthErr);
    }
    wait_until("both are logged", || rig.log().matches("login refuse").count() == 2);
    for log in [rig.log(), rig.tfactl(&["log"]).ok().stdout] {
        assert!(!log.contains(['\x1b', '\r', '\u{9b}']), "{log:?}");
        assert!(!log.contains("\nlogin pass"), "{log}");
    }
    assert!(!rig.log().contains(r#" user="root"#));
}
