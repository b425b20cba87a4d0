//! Which PAM status a login gets. No fault may read as a pass, or as "not enrolled".

use std::fs;

use tfa_tests::{CODE_PROMPT, PASSWORD, Rig, Status};
use tfad_api::admin::SetEnabled;

const ALLOW: &str = "unenrolled = 'allow'";

#[test]
fn a_right_code_passes_over_the_socket_and_over_the_bus() {
    for rig in [Rig::new(), Rig::builder().bus_only().start()] {
        let phone = rig.enroll("alice");
        let mut login = rig.pam("alice").service("sshd").rhost("192.0.2.1").begin();
        assert_eq!((login.prompt().as_str(), login.echo), (CODE_PROMPT, false));
        login.answer(phone.code());
        let outcome = login.finish();
        assert_eq!((outcome.status, outcome.messages), (Status::Success, vec![]));
        assert_eq!(login.setcred(), Status::Success);
        rig.expect_log(
            r#"login pass reason=code rhost="192.0.2.1" user="alice" service="sshd" device="phone""#,
        );
    }
}

#[test]
fn one_users_code_admits_no_other() {
    let rig = Rig::new();
    let phone = rig.enroll("alice");
    rig.enroll("bob");
    assert_eq!(rig.login("bob", &phone.code()), Status::AuthErr);
    assert_eq!(rig.login("bob", &phone.recovery_codes[0]), Status::AuthErr);
}

#[test]
fn an_exempt_login_still_needs_its_password_in_a_sufficient_stack() {
    let rig = Rig::with_config(ALLOW);
    assert_eq!(rig.pam("bob").answers(&[]).status, Status::Ignore);
    let stack = "auth sufficient {tfa}\nauth required {password}";
    let login = |password| rig.pam("bob").stack(stack).answers(&[password]).status;
    assert_ne!(login("a guess"), Status::Success);
    assert_eq!(login(PASSWORD), Status::Success);
}

#[test]
fn nullok_exempts_only_those_without_a_device() {
    let rig = Rig::new();
    let wrong = rig.enroll("alice").wrong_code();
    let login = |user| rig.pam(user).args("nullok").answers(&[&wrong]).status;
    assert_eq!(login("bob"), Status::Ignore);
    assert_eq!(login("alice"), Status::AuthErr);
    assert_eq!(rig.login("bob", &wrong), Status::AuthErr);
}

#[test]
fn a_pass_does_not_carry_over_to_the_next_call_on_the_handle() {
    let rig = Rig::new();
    let phone = rig.enroll("alice");
    let mut login = rig.pam("alice").begin();
    assert_eq!(login.answers(&[&phone.code()]).status, Status::Success);
    login.authenticate();
    assert_eq!(login.answers(&[&phone.wrong_code()]).status, Status::AuthErr);
}

#[test]
fn a_conversation_that_fails_oddly_neither_passes_nor_exempts() {
    let rig = Rig::new();
    rig.enroll("alice");
    // PAM_SUCCESS without an answer, PAM_IGNORE, and a number that is no status.
    for status in [0, 25, -1] {
        let mut login = rig.pam("alice").begin();
        login.prompt();
        login.fail_with(status);
        assert_eq!(login.finish().status, Status::ConvErr, "{status}");
    }
}

#[test]
fn an_unknown_argument_refuses_even_an_exempt_login() {
    let rig = Rig::with_config(ALLOW);
    let outcome = rig.pam("bob").args("nulok").answers(&[]);
    assert_eq!(outcome.status, Status::ServiceErr);
    assert!(outcome.syslog.contains("nulok"), "{outcome:?}");
}

#[test]
fn the_prompt_can_be_reworded_and_shown() {
    let rig = Rig::new();
    let phone = rig.enroll("alice");
    let arguments = "[authtok_prompt=Your token: ] echo_verification_code debug";
    let mut login = rig.pam("alice").args(arguments).begin();
    let code = phone.code();
    let outcome = login.answers(&[&code]);
    assert_eq!(outcome.status, Status::Success);
    assert_eq!((outcome.prompts, login.echo), (vec!["Your token: ".into()], true));
    assert!(outcome.syslog.contains("alice") && !outcome.syslog.contains(&code));
}

#[test]
fn a_disabled_device_neither_passes_nor_counts_as_none() {
    let rig = Rig::with_config(ALLOW);
    let phone = rig.enroll("alice");
    let set = |enabled| {
        let (who, device) = (Rig::who("alice"), "phone".into());
        rig.call(&SetEnabled { who, device, enabled })
    };
    set(false);
    let outcome = rig.pam("alice").args("nullok").answers(&[&phone.code()]);
    assert_eq!(outcome.status, Status::AuthErr);
    set(true);
    assert_eq!(rig.login("alice", &phone.next_code()), Status::Success);
}

/// Damages the state of a stopped daemon, and checks that it then refuses everyone and says `cause`.
#[track_caller]
fn after_damage(cause: &str, damage: impl Fn(&Rig)) -> Rig {
    let rig = Rig::with_config(ALLOW);
    let phone = rig.enroll("alice");
    rig.stop();
    damage(&rig);
    let read = |file| fs::read(rig.path(file)).unwrap_or_default();
    let (key, registry) = (read("state/key"), read("state/registry.db"));

    // Twice, in case the first start leaves something that the second takes for a registry.
    for _ in 0..2 {
        rig.start();
        for user in ["alice", "bob"] {
            let outcome = rig.pam(user).args("nullok").answers(&[&phone.code()]);
            assert_eq!(outcome.status, Status::AuthinfoUnavail, "{user}");
        }
        let line = rig.expect_log("login unavailable");
        assert!(line.contains(cause), "{line}");
        assert_ne!(rig.tfactl(&["status"]).says(cause).status, 0);
        rig.tfactl(&["registered", "alice"]).exits(3);
        rig.stop();
        assert!(read("state/key") == key, "the key was replaced");
        let is_kept = registry.is_empty() || read("state/registry.db") == registry;
        assert!(is_kept, "the registry was changed");
    }
    rig
}

fn remove(rig: &Rig, file: &str) {
    fs::remove_file(rig.path(file)).unwrap();
}

#[test]
fn a_database_without_its_key_refuses_and_gets_no_new_key() {
    after_damage("key", |rig| remove(rig, "state/key"));
}

#[test]
fn a_database_with_another_key_refuses() {
    let other = Rig::new();
    after_damage("key", |rig| {
        fs::copy(other.path("state/key"), rig.path("state/key")).unwrap();
    });
}

#[test]
fn a_ruined_database_refuses() {
    after_damage("registry.db", |rig| {
        rig.write("state/registry.db", [0x5a; 8192]);
    });
}

#[test]
fn a_key_whose_registry_is_gone_or_empty_refuses_until_init() {
    let gone = after_damage("tfactl init", |rig| remove(rig, "state/registry.db"));
    let empty = after_damage("tfactl init", |rig| {
        rig.write("state/registry.db", "");
    });
    for rig in [gone, empty] {
        rig.start();
        rig.tfactl(&["init"]).ok();
        let phone = rig.enroll("alice");
        rig.tfactl(&["init"]).exits(3);
        assert_eq!(rig.login("alice", &phone.code()), Status::Success);
    }
}

#[test]
fn a_handler_that_asks_nothing_exempts_no_one() {
    let rig = Rig::with_config(
        r#"unenrolled = "allow"
           [[handler]]
           name = "all talk"
           prepare = [{ action = "say", message = "Welcome" }]"#,
    );
    let status = rig.login("bob", "123456");
    assert!(matches!(status, Status::AuthErr | Status::AuthinfoUnavail), "{status:?}");
    rig.expect_log("all talk");
}

#[test]
fn a_handler_that_fails_on_its_way_to_allow_refuses() {
    let rig = Rig::with_config(
        r#"[[handler]]
           name = "greeting"
           prepare = [{ action = "say", message = "Hello {account.nickname}" }, { action = "allow" }]"#,
    );
    let status = rig.login("bob", "123456");
    assert!(matches!(status, Status::AuthErr | Status::AuthinfoUnavail), "{status:?}");
    assert!(rig.expect_log("reason=handler-failed").contains("nickname"));
}

#[test]
fn a_sealed_record_opens_for_no_other_account() {
    let rig = Rig::with_config(ALLOW);
    rig.enroll("alice");
    let bobs = rig.enroll("bob");
    rig.stop();
    let copy = "UPDATE record SET sealed = (SELECT sealed FROM record WHERE name LIKE '%bob')
                WHERE name LIKE '%alice'";
    let database = rusqlite::Connection::open(rig.path("state/registry.db")).unwrap();
    assert_eq!(database.execute(copy, []).unwrap(), 1);
    drop(database);

    rig.start();
    assert_eq!(rig.login("alice", &bobs.code()), Status::AuthinfoUnavail);
    assert_eq!(rig.login("bob", &bobs.code()), Status::Success);
}

#[test]
fn a_caller_that_asks_for_silence_gets_no_message_and_a_notice_waits_for_one_that_shows_it() {
    let rig = Rig::new();
    let phone = rig.enroll("alice");
    let code = phone.code();
    rig.login("alice", &phone.wrong_code());
    for status in [Status::Success, Status::AuthErr] {
        let outcome = rig.pam("alice").silent().answers(&[&code]);
        assert_eq!((outcome.status, outcome.messages), (status, vec![]));
    }
    let outcome = rig.pam("alice").answers(&[&phone.next_code()]);
    assert!(outcome.told("1 wrong code since"));
}
