//! Answers that are not the owner's guesses: they must not count, or must show in the owner's log.

use tfa_tests::{CODE_PROMPT, Host, PASSWORD, Rig, Status};

/// The marker runs only if the password was wrong.
const MARKED: &str = "auth [success=1 default=bad] {password}
                      auth optional {tfa} password_failed
                      auth required {tfa}";

#[test]
fn after_a_wrong_password_nothing_is_asked_and_a_retry_starts_anew() {
    let rig = Rig::new();
    let phone = rig.enroll("alice");
    let mut login =
        rig.pam("alice").stack(&format!("auth optional pam_permit.so\n{MARKED}")).open();
    let before = login.state();
    for _ in 0..7 {
        login.authenticate();
        let outcome = login.answers(&["a guess", &phone.wrong_code()]);
        assert_eq!(outcome.prompts, ["Password: "]);
        assert_ne!(outcome.status, Status::Success);
        assert_eq!(login.state(), before);
    }
    assert_eq!(rig.account("alice").failures, 0);
    login.authenticate();
    assert_eq!(login.answers(&[PASSWORD, &phone.code()]).status, Status::Success);
    assert_eq!(login.setcred(), Status::Success);
}

#[test]
fn the_marker_alone_admits_nobody() {
    let outcome = Rig::new().pam("alice").args("password_failed").answers(&[]);
    assert_eq!(outcome.status, Status::Ignore);
}

#[test]
fn a_wrong_code_for_someone_elses_device_is_in_that_persons_log() {
    let rig = Rig::with_config(
        "[[handler]]\nname = 'h'\nprepare = [{ action = 'device', for_user = 'bob' }]\n\
         verify = [{ action = 'device' }]",
    );
    assert_eq!(rig.login("alice", &rig.enroll("bob").wrong_code()), Status::AuthErr);
    assert_eq!(rig.account("bob").failures, 1);
    rig.tfactl(&["log", "bob"]).ok().says("guess").says("a wrong code at a login as alice");
}

#[test]
#[ignore = "needs root"]
fn what_sshd_makes_of_a_forbidden_roots_code_is_named_and_does_not_count() {
    let host = Host::builder().protect(&["sshd"]).start();
    host.write("/etc/pam.d/sshd", "auth required pam_tfa.so\naccount required pam_permit.so\n");
    host.sh("/usr/sbin/sshd -T | grep -E '^permitrootlogin (without|prohibit)-password'").ok();
    let phone = host.enroll("root");
    let mut ssh = host.ssh("-o NumberOfPasswordPrompts=1 root@localhost true");
    ssh.answer(CODE_PROMPT, &phone.code()).finish().exits(255);
    assert!(host.expect_log("reason=sshd-junk").contains("PermitRootLogin yes"));
    assert_eq!(host.sh("tfactl list root --json").ok().json()["failures"], 0);
}
