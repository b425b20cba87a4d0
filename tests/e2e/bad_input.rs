//! Odd answers, broken-off logins and faulty configuration files.

use tfa_tests::{PASSWORD, Rig, Status, wait_until};
use tfad_api::admin;

#[track_caller]
fn expect_no_connection_left(rig: &Rig) {
    // The one that asks is counted too.
    wait_until("the daemon has let go of the login", || {
        rig.call(&admin::Status {}).connections == 1
    });
}

#[test]
fn an_odd_answer_is_refused_with_its_reason_and_spends_nothing() {
    let rig = Rig::with_config("[throttle]\nfree_attempts = 20");
    let phone = rig.enroll("alice");
    let code = phone.code();
    let padded = format!("{code}{}", " ".repeat(1 << 20));
    let answers = [
        (phone.wrong_code().into_bytes(), "wrong-code"),
        (code[..5].into(), "wrong-code"),
        (format!("{code}0").into(), "wrong-code"),
        (format!("x{code}").into(), "wrong-code"),
        ("１２３４５６".into(), "wrong-code"),
        (Vec::new(), "empty-answer"),
        (padded.into(), "bad-answer"),
        ([code.as_bytes(), b"\xff"].concat(), "bad-answer"),
    ];
    for (number, (answer, reason)) in answers.into_iter().enumerate() {
        let service = format!("case{number}");
        let mut login = rig.pam("alice").service(&service).begin();
        login.prompt();
        login.answer(answer);
        assert_eq!(login.finish().status, Status::AuthErr, "{service}");
        let line = rig.expect_log(&service);
        assert!(line.contains(&format!("login refuse reason={reason} ")), "{line}");
    }
    expect_no_connection_left(&rig);
    assert_eq!(rig.login("alice", &phone.next_code()), Status::Success);
}

#[test]
fn a_name_over_the_limit_is_refused_unasked() {
    let rig = Rig::with_config("unenrolled = 'allow'");
    let long = "a".repeat(1000);
    for attempt in [rig.pam(&long), rig.pam("bob").rhost(&long), rig.pam("bob").tty(&long)] {
        assert_eq!(attempt.answers(&[]).status, Status::AuthErr);
    }
    assert!(rig.expect_log("reason=bad-request").len() < 1000);
}

#[test]
fn a_hang_up_in_mid_prompt_is_logged_and_is_no_guess() {
    for rig in [Rig::new(), Rig::builder().bus_only().start()] {
        rig.enroll("alice");
        assert_eq!(rig.pam("alice").service("polite").answers(&[]).status, Status::ConvErr);
        let mut login = rig.pam("alice").service("killed").begin();
        login.prompt();
        drop(login);

        for service in ["polite", "killed"] {
            assert!(rig.expect_log(service).contains("reason=abandoned"));
        }
        assert_eq!(rig.account("alice").failures, 0);
        expect_no_connection_left(&rig);
    }
}

#[test]
fn without_a_daemon_the_module_says_where_it_looked() {
    let rig = Rig::builder().bus().build();
    let outcome = rig.pam("alice").args("nullok").answers(&[]);
    assert_eq!(outcome.status, Status::AuthinfoUnavail);
    for path in [rig.socket(), rig.bus_socket()] {
        assert!(outcome.syslog.contains(path.to_str().unwrap()), "{outcome:?}");
    }
}

#[test]
fn the_password_given_as_the_code_is_refused_and_is_no_guess() {
    let rig = Rig::new();
    rig.enroll("alice");
    let attempt = rig.pam("alice").stack("auth requisite {password}\nauth required {tfa}");
    assert_eq!(attempt.answers(&[PASSWORD, PASSWORD]).status, Status::AuthErr);
    rig.expect_log("reason=password-repeated");
    assert_eq!(rig.account("alice").failures, 0);
}

#[test]
fn a_configuration_with_a_byte_order_mark_and_crlf_loads() {
    let rig =
        Rig::with_config("\u{feff}unenrolled = 'allow'\r\n\r\n[throttle]\r\nfree_attempts = 3\r\n");
    assert_eq!(rig.pam("bob").answers(&[]).status, Status::Ignore);
}

#[test]
fn a_faulty_configuration_is_reported_and_never_replaced_by_the_defaults() {
    let rig = Rig::new();
    let phone = rig.enroll("alice");
    rig.write_config("issuer = 'web01'\nunenroled = 'allow'\n");
    rig.restart();

    assert_eq!(rig.login("alice", &phone.code()), Status::AuthinfoUnavail);
    assert_eq!(rig.pam("bob").args("nullok").answers(&[]).status, Status::AuthinfoUnavail);
    let line = rig.expect_log("login unavailable");
    for part in ["tfad.toml:2:", "unenroled", "unenrolled"] {
        assert!(line.contains(part), "{line}");
    }

    rig.write_config("");
    rig.tfactl(&["reload"]).ok();
    assert_eq!(rig.login("alice", &phone.code()), Status::Success);
}

#[test]
fn a_configuration_that_cannot_be_read_is_not_an_absent_one() {
    let rig = Rig::new();
    let phone = rig.enroll("alice");
    let config = rig.path("tfad.toml");
    std::fs::remove_file(&config).unwrap();
    std::os::unix::fs::symlink("unmounted/tfad.toml", &config).unwrap();
    rig.restart();
    assert_eq!(rig.login("alice", &phone.code()), Status::AuthinfoUnavail);
}
