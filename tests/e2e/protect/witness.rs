//! A code and a session that belong to different logins do not confirm a trial.

use tfa_tests::{Attempt, CODE_PROMPT, Host, Status, Terminal};

use super::{give_key, log_in, on_trial};

/// Logs alice in by key, and then bob with a code. The watcher reads the log in order, so it
/// names alice if her login counted.
#[track_caller]
fn assert_a_key_login_does_not_confirm(host: &Host, admin: &mut Terminal) {
    let (alice, bob) = (give_key(host, "alice"), host.enroll("bob"));
    host.sh(&format!("ssh {alice} true")).ok();
    log_in(host, "ssh bob@localhost true", &bob.code()).ok();
    admin.finish().ok().says("since bob logged in to sshd");
}

#[test]
#[ignore = "needs root"]
fn a_code_checked_from_a_users_own_shell_does_not_confirm_a_trial() {
    let (host, phone, _, mut admin) = on_trial("sshd");
    let mut driver = host.command("setpriv");
    driver.args(["--reuid=alice", "--regid=alice", "--clear-groups"]);
    driver.arg("/run/host/tfa-pam-driver");
    let check = Attempt::new(driver, "pam_tfa.so".into(), b"alice");
    let check = check.service("sshd").rhost("127.0.0.1");
    assert_eq!(check.answers(&[&phone.code()]).status, Status::Success);
    assert_a_key_login_does_not_confirm(&host, &mut admin);
}

#[test]
#[ignore = "needs root"]
fn a_code_from_another_address_does_not_confirm_a_trial() {
    let (host, phone, _, mut admin) = on_trial("sshd");
    let check = host.pam("alice").service("sshd").rhost("192.0.2.1");
    assert_eq!(check.answers(&[&phone.code()]).status, Status::Success);
    assert_a_key_login_does_not_confirm(&host, &mut admin);
}

#[test]
#[ignore = "needs root"]
fn a_right_code_after_a_wrong_password_does_not_confirm_a_trial() {
    let (host, phone, _, mut admin) = on_trial("sshd");
    let goes_on = "auth required pam_unix.so nodelay\n";
    host.write("/etc/pam.d/common-auth", goes_on);
    host.sh("sed -i /tfa-wrapper/d /etc/pam.d/sshd").ok();
    let mut ssh = host.ssh("-o NumberOfPasswordPrompts=1 alice@localhost true");
    ssh.answer("Password: ", "a guess");
    ssh.answer(CODE_PROMPT, &phone.code()).finish().exits(255);
    assert_a_key_login_does_not_confirm(&host, &mut admin);
}
